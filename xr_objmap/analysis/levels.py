"""Batched levels whose coasts differ.

Depth is then a column of the points, so the target has it as a dimension. Each slice is wanted only at its
own depth, and is mapped nowhere else.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..data.results import Estimate
from ..data.targets import LabelledTarget
from ..numerics.arrays import Bools
from ..solvers.source import NoiseLevels
from ..solvers.target import Target
from .fitted import FittedProblem


def level_dimension(fitted: FittedProblem, targets: LabelledTarget) -> Hashable | None:
    """The dimension of the target along which such levels lie, if there are several."""
    coast = fitted.observed.frame.coast
    if coast is None or coast.depth is None or coast.depth < len(fitted.kernel.space.axes):
        return None
    along = [d for axis, d in enumerate(targets.mapped) if targets.plain.varies(coast.depth, axis)]
    if len(along) != 1 or targets.sizes[along[0]] > len(fitted.table.groups):
        return None  # scattered points, each at a depth of its own
    return along[0]


def at_level(
    fitted: FittedProblem, targets: LabelledTarget, lost: Bools, dimension: Hashable, index: int
) -> tuple[FittedProblem, LabelledTarget, Bools]:
    """The target at one index of a dimension, with only the slices that it shows."""
    level = slice(index, index + 1)

    def cut(variable: xr.Variable) -> xr.Variable:
        return variable.isel({dimension: level}, missing_dims="ignore")

    table = fitted.table
    width = table.counts.shape[1]
    slices = cut(targets.slices)
    group, column = np.divmod(slices.values.clip(0), width)
    groups = np.unique(group)
    kept = (groups[:, None] * width + np.arange(width)).ravel()
    table = replace(
        table,
        groups=[table.groups[one] for one in groups],
        counts=table.counts[groups],
        gaps=table.gaps[groups],
        levels=NoiseLevels(table.noise.nugget[groups], table.noise.signal[groups]),
    )
    block = targets.plain.take([level if d == dimension else slice(None) for d in targets.mapped])
    targets = replace(
        targets,
        sizes={**targets.sizes, dimension: 1},
        plain=Target(block.columns, block.mask, block.shape),
        slices=slices.copy(data=np.searchsorted(groups, group) * width + column).where(slices >= 0, -1),
        mask=None if targets.mask is None else cut(targets.mask),
        coords={name: cut(variable) for name, variable in targets.coords.items()},
    )
    fitted = replace(fitted, table=table, uniform=fitted.uniform[:, groups], nugget=fitted.nugget[:, kept])
    return fitted, targets, lost[kept]


def joined_levels(levels: Sequence[dict[int, Estimate]], dimension: Hashable) -> dict[int, Estimate]:
    """The estimates of each output, from those at each level."""

    def joined(output: int, field: str) -> xr.Variable | None:
        parts = [getattr(level[output], field) for level in levels]
        return None if parts[0] is None else xr.Variable.concat(parts, dimension)

    fields = ("value", "error", "skill", "background")
    return {
        output: replace(first, **{field: joined(output, field) for field in fields})  # type: ignore[arg-type]
        for output, first in levels[0].items()
    }
