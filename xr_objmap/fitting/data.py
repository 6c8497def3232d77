"""The slices that a fit looks at, the separations that they sample, and whether they can bear a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..exceptions import ObjmapError, warn
from ..kernels.basis import Basis
from ..kernels.functionals import Functionals
from ..model.frame import Frame, length_keys
from ..model.noise import POSITION
from ..numerics.arrays import Floats, shuffled, spaced
from ..numerics.geometry import longitude_span, wrap
from ..numerics.neighbours import canonical_order
from ..solvers.source import Series, Table

#: The most observations, and slices, from which the parameters that a batch shares are found.
_OBSERVATIONS = 20_000
_SLICES = 200
_FEW = 20
#: Positions whose breadth is under this share of their length are a section.
_NARROW = 0.05


@dataclass(frozen=True)
class Extent:
    spacing: float  #: the typical distance to the nearest other position
    span: float
    shortest: float = 0.0  #: a bound on lengths, beside that which the spacing sets

    @property
    def middle(self) -> float:
        return float(np.sqrt(self.spacing * self.span))


def sampled_extents(frame: Frame, points: Sequence[Floats]) -> dict[str, Extent]:
    """For each key of a length mapping, over some slices' points."""
    space = frame.space
    found = dict[str, Extent]()
    for key in length_keys(space):
        columns = [i for i, axis in enumerate(space.directions) if axis == key or axis in frame.spanned(key)]
        each = [_extent(space.cartesian(part)[:, columns]) for part in points]
        wide = [extent for extent in each if extent.span > 0] or each
        found[key] = Extent(float(np.median([e.spacing for e in wide])), max(e.span for e in wide))
    for i, axis in enumerate(space.horizontal):
        flat = all(np.ptp(part[:, i]) == 0 for part in points)
        found[axis] = Extent(0.0, 0.0) if flat else found["horizontal"]
    return found


def _extent(places: Floats) -> Extent:
    span = float(np.linalg.norm(np.ptp(places, axis=0)))
    if span <= 1e-12 * np.abs(places).max():
        return Extent(0.0, 0.0)
    ordered = places[canonical_order(places / span)]
    distinct = ordered[np.append(True, np.abs(np.diff(ordered, axis=0)).max(axis=1) > 1e-8 * span)]
    tree = cKDTree(distinct, balanced_tree=False, compact_nodes=False)
    return Extent(
        float(np.median(tree.query(distinct[spaced(np.arange(len(distinct)), 500)], k=2)[0][:, 1])), span
    )


def on_one_line(frame: Frame, points: Floats) -> bool:
    """Whether positions on two horizontal axes lie along a straight line."""
    if len(frame.space.horizontal) < 2:
        return False
    offsets = points[:, :2] - points[:, :2].mean(axis=0)
    small, large = np.linalg.eigvalsh(offsets.T @ offsets)
    return bool(small < 1e-10 * large)


@dataclass(frozen=True)
class FittingData:
    frame: Frame
    basis: Basis
    table: Table
    series: list[Series]
    extents: dict[str, Extent]
    variance: float  #: of the values about a least-squares mean

    @classmethod
    def of(cls, frame: Frame, basis: Basis, table: Table, parameters: int) -> "FittingData":
        counts = table.counts.ravel()
        able = np.flatnonzero(counts > basis.size + 1)
        most = int(np.clip(_OBSERVATIONS // max(np.median(counts[able]) if len(able) else 1, 1), 8, _SLICES))
        chosen = table.marked(spaced(able, most))
        series = []
        squares = 0.0
        freedom = 0
        for one in table.series(chosen):
            residual = np.square(trend_residuals(basis, one)).sum(axis=0)
            varied = (residual > 1e-24 * np.square(one.values).sum(axis=0)) & (np.ptp(one.values, axis=0) > 0)
            if varied.any():
                series.append(one.of_slices(varied))
                squares += residual[varied].sum()
                freedom += (len(one) - basis.size) * int(varied.sum())
        advice = "Give the covariance in full, as in covariance=om.Markov(1.0, '50 km') + om.Noise(0.1)."
        if len(able) and not series:
            raise ObjmapError(
                f"The data can't determine a covariance: {frame.variable!r} is constant, or follows its mean "
                f"exactly. {advice}"
            )
        if freedom <= parameters:
            each = " in a slice" if counts.size > 1 else ""
            raise ObjmapError(
                f"The data can't determine a covariance: {frame.variable!r} has too few observations, "
                f"{counts.max()}{each}, for {parameters} parameters and the mean. {advice}"
            )
        found = sampled_extents(frame, [one.at.position for one in series[:8]])
        if freedom < _FEW:
            warn(
                f"Too few observations of {frame.variable!r} ({counts.sum()}) to determine a covariance "
                "well: its lengths and errors are rough guesses. Hold what you know, as in "
                "om.Markov(length='50 km')."
            )
        elif all(on_one_line(frame, one.at.position) for one in series):
            warn(
                f"The positions of {frame.variable!r} are collinear, so the data can't determine the "
                "covariance across their line. Trust the map only along it."
            )
        return cls(frame, basis, table, series, found, float(squares / freedom))

    @property
    def is_areal(self) -> bool:
        """Whether the positions spread both ways across the horizontal, as those of a section do not."""
        if len(self.frame.space.horizontal) < 2:
            return False
        east, north = max(self.series, key=len).at.position.T[:2]
        if self.frame.space.sphere:
            east = wrap(east, longitude_span(east)[0]) * np.cos(np.radians(north.mean()))
        across, along = np.linalg.eigvalsh(np.cov(east, north))
        return bool(across > _NARROW**2 * along)

    def sampled(self, most: int) -> "FittingData":
        """At most so many rows of each series, in an order that looks random and depends on them alone."""
        series = []
        for one in self.series:
            order = canonical_order(one.at.position, *one.values.T[:2])
            series.append(one.take(order[shuffled(len(one))[:most]]))
        return replace(self, series=series)

    def of_series(self, series: Sequence[Series]) -> "FittingData":
        """Some of the data, with their own variance."""
        squares = sum(float(np.square(trend_residuals(self.basis, one)).sum()) for one in series)
        freedom = sum((len(one) - self.basis.size) * one.values.shape[1] for one in series)
        return replace(self, series=list(series), variance=squares / max(freedom, 1) or self.variance)

    def relabelled(self, frame: Frame, at: Functionals) -> "FittingData":
        """The same data, with the labels that `at` gives the rows of the table."""
        series = [replace(one, at=at[one.rows]) for one in self.series]
        return replace(self, frame=frame, table=replace(self.table, at=at), series=series)

    def between_casts(self) -> "FittingData":
        """Vertical structure far outweighs horizontal in casts, so lengths are kept from shrinking to one."""
        column = self.frame.labels.index(POSITION)
        share = 0.1 / np.sqrt(max(len(np.unique(one.at.labels[:, column])) for one in self.series))
        flat = ("horizontal", "x", "y")
        found = {k: replace(e, shortest=share * e.span) if k in flat else e for k, e in self.extents.items()}
        return replace(self, extents=found)


def trend_residuals(basis: Basis, series: Series) -> Floats:
    """The values about their ordinary least-squares mean."""
    terms = basis(series.at)
    return (
        series.values - terms @ np.linalg.lstsq(terms, series.values, rcond=1e-9)[0]
        if basis.size
        else series.values
    )
