"""The weights of a target's cells in a mean over it."""

from typing import Any

import numpy as np
import xarray as xr

from ..numerics.arrays import Floats
from ..numerics.geometry import HORIZONTAL, Space
from .numbers import as_floats
from .targets import Targets, on_target


def given_weights(weights: Any, targets: Targets) -> xr.Variable:
    """The user's weights, with NaN as zero."""
    return (  # type: ignore[no-any-return]
        as_floats("weights", on_target(weights, "weights", targets.side, targets.sizes)).compute().fillna(0.0)
    )


def cell_sizes(targets: Targets, space: Space) -> xr.Variable:
    """Areas, volumes or durations. Cells reach half way to their neighbours; scattered points are equal."""
    plain, sizes = targets.plain, np.ones(targets.plain.shape)
    along = [[d for d in range(len(plain.shape)) if plain.varies(c, d)] for c in range(len(space.axes))]
    if (
        space.horizontal == HORIZONTAL
        and len(mesh := sorted({*along[0], *along[1]})) == 2
        and len(along[0] + along[1]) > 2
    ):
        x, y = np.broadcast_arrays(*plain.columns[:2])
        places = (
            Space(HORIZONTAL, space.sphere)
            .cartesian(np.column_stack([x.ravel(), y.ravel()]))
            .reshape(*x.shape, -1)
        )
        a, b = (np.gradient(places, axis=d) for d in mesh)
        sizes = sizes * np.sqrt(
            ((a * a).sum(axis=-1) * (b * b).sum(axis=-1) - (a * b).sum(axis=-1) ** 2).clip(0)
        )
    for axis, column, dims in zip(space.axes, plain.columns, along, strict=False):
        if len(dims) == 1 and sum(dims[0] in others for others in along) == 1:
            sizes = sizes * _widths(column.ravel(), axis if space.sphere else "").reshape(column.shape)
    return xr.Variable(
        targets.mapped, np.nan_to_num(sizes).reshape([targets.sizes[d] for d in targets.mapped])
    )


def _widths(values: Floats, angle: str) -> Floats:
    nodes, back, count = np.unique(
        np.unwrap(values, period=360) if angle == "x" else values, return_inverse=True, return_counts=True
    )
    if len(nodes) < 2:
        return np.ones(len(values))
    edges = np.r_[
        1.5 * nodes[0] - nodes[1] / 2, (nodes[1:] + nodes[:-1]) / 2, 1.5 * nodes[-1] - nodes[-2] / 2
    ]
    if angle == "x" and nodes[-1] - nodes[0] > 360 - 1e-6:
        edges[[0, -1]] = nodes[[0, -1]]  # the two ends are one meridian
    return (np.diff(np.sin(np.radians(edges.clip(-90, 90))) if angle == "y" else edges) / count)[back]  # type: ignore[no-any-return]
