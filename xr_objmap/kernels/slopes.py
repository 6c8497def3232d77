"""The slopes of warped coordinates, kept among a kernel's features.

A coast or a followed field is looked up point by point, which would cost far more than a small matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ..numerics.arrays import Floats
from .anisotropy import Metric
from .correlations import Correlation
from .derivatives import EmbeddingDerivatives, embedding_derivatives
from .functionals import Channels


@dataclass(frozen=True, eq=False)
class StoredSlopes:
    """The first derivatives of each metric that has warps, along each axis that a functional needs."""

    columns: dict[Metric, dict[tuple[int, ...], slice]]  #: of the features; the embedding's own are at ()
    stop: int  #: the column after the last

    @classmethod
    def of(
        cls, correlations: Sequence[Correlation], own: Sequence[slice], channels: Channels
    ) -> "StoredSlopes":
        """They follow the columns that are each correlation's `own`."""
        at_points = [one for one in channels.every if one.offsets == ((),)]
        axes = sorted({axis for one in at_points for deriv, _ in one.derivatives for axis in deriv.partial})
        columns: dict[Metric, dict[tuple[int, ...], slice]] = {}
        stop = own[-1].stop
        for part, embedded in zip(correlations, own, strict=True):
            metric = part.metric
            if not metric.warps or not axes or metric in columns:
                continue
            columns[metric] = {(): embedded}
            for axis in axes:
                columns[metric][axis,] = slice(stop, stop + metric.width)
                stop += metric.width
        return cls(columns, stop)

    def embed(self, position: Floats) -> list[Floats]:
        slopes = []
        for metric, columns in self.columns.items():
            derivative = embedding_derivatives(metric, position)
            slopes += [derivative(partial) for partial in columns if partial]
        return slopes  # type: ignore[return-value]

    def derivatives(self, features: Floats, metric: Metric, position: Floats) -> EmbeddingDerivatives:
        """As `embedding_derivatives`, of points that have been embedded."""
        stored = self.columns.get(metric, {})
        anew = embedding_derivatives(metric, position)
        return lambda partial: features[:, stored[partial]] if partial in stored else anew(partial)
