"""The slices that a fit looks at, and whether they can bear one."""

from dataclasses import dataclass, replace

import numpy as np

from ..model.frame import Frame
from ..numerics.arrays import Floats, spaced
from ..numerics.basis import Basis
from ..problems import ObjmapError, warn
from ..tiles.table import Series, Table
from .extents import Extent, extents, on_one_line

#: The most observations, and slices, from which the parameters that a batch shares are found.
_OBSERVATIONS, _SLICES = 20_000, 200
_FEW = 20


@dataclass(frozen=True)
class Evidence:
    frame: Frame
    basis: Basis
    table: Table
    series: list[Series]
    extents: dict[str, Extent]
    variance: float  #: of the values about a least-squares mean

    @classmethod
    def of(cls, frame: Frame, basis: Basis, table: Table, unknowns: int) -> "Evidence":
        counts = table.counts.ravel()
        able = np.flatnonzero(counts > basis.size + 1)
        most = int(np.clip(_OBSERVATIONS // max(np.median(counts[able]) if len(able) else 1, 1), 8, _SLICES))
        chosen = table.marked(spaced(able, most))
        series, squares, freedom = [], 0.0, 0
        for one in table.series(chosen):
            residual = np.square(residuals(basis, one)).sum(axis=0)
            varied = (residual > 1e-24 * np.square(one.values).sum(axis=0)) & (np.ptp(one.values, axis=0) > 0)
            if varied.any():
                series.append(one.take(varied))
                squares += residual[varied].sum()
                freedom += (len(one.points) - basis.size) * int(varied.sum())
        advice = "Give the covariance in full, as in covariance=om.Markov(1.0, '50 km') + om.Noise(0.1)."
        if len(able) and not series:
            raise ObjmapError(
                f"The data can't determine a covariance: {frame.variable!r} is constant, or follows its mean "
                f"exactly. {advice}"
            )
        if freedom <= unknowns:
            each = " in a slice" if counts.size > 1 else ""
            raise ObjmapError(
                f"The data can't determine a covariance: {frame.variable!r} has too few observations, "
                f"{counts.max()}{each}, for {unknowns} parameters and the mean. {advice}"
            )
        found = extents(frame, [one.points for one in series[:8]])
        if freedom < _FEW:
            warn(
                f"Too few observations of {frame.variable!r} ({counts.sum()}) to determine a covariance "
                "well: its lengths and errors are rough guesses. Hold what you know, as in "
                "om.Markov(length='50 km')."
            )
        elif all(on_one_line(frame, one.points) for one in series):
            warn(
                f"The positions of {frame.variable!r} are collinear, so the data can't determine the "
                "covariance across their line. Trust the map only along it."
            )
        return cls(frame, basis, table, series, found, float(squares / freedom))

    def of_casts(self, frame: Frame, basis: Basis, table: Table) -> "Evidence":
        """The same slices, from a table whose last column labels casts.

        Vertical structure far outweighs horizontal in such data, so lengths are kept from shrinking to one
        cast.
        """
        chosen = table.marked(np.concatenate([one.slices for one in self.series]))
        series = list(table.series(chosen))
        share = 0.1 / np.sqrt(max(len(np.unique(one.points[:, -1])) for one in series))
        flat = ("horizontal", "x", "y")
        found = {k: replace(e, shortest=share * e.span) if k in flat else e for k, e in self.extents.items()}
        return Evidence(frame, basis, table, series, found, self.variance)


def residuals(basis: Basis, series: Series) -> Floats:
    """The values about their ordinary least-squares mean."""
    terms = basis(series.points)
    return (
        series.values - terms @ np.linalg.lstsq(terms, series.values, rcond=1e-9)[0]
        if basis.size
        else series.values
    )
