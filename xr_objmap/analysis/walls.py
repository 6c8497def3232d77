"""No flow through a coast: nearly exact observations of zero normal velocity along it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import scipy
import xarray as xr

from ..cf.axes import Axes
from ..exceptions import ObjmapError, warn
from ..kernels.base import Kernel
from ..kernels.coast import Coast
from ..kernels.functionals import Functionals
from ..model.subjects import Currents
from ..numerics.arrays import Floats, Ints, spaced
from ..numerics.geometry import HORIZONTAL, Space
from ..solvers.source import Table
from .fitted import FittedProblem

#: In lengths: between the observations along the shore, between their times or depths, and the furthest that
#: they are put from the target. A whole length along the shore lets the flow through.
_ALONG = 0.25
_BETWEEN = 0.5
_REACH = 4.0
#: Their error over the typical speed, for a straight stretch of full length.
_LEAK = 0.05
#: The rows from which that speed is taken.
_SPEEDS = 2000
#: The most of them in one slice, beyond which they are spread more thinly.
_MOST = 100_000


def with_walls(fitted: FittedProblem, columns: Sequence[Floats]) -> FittedProblem:
    """Currents with a coast, ready to be predicted at the points with these `columns`, which broadcast.

    The new rows come last. Any other problem is left as it is.
    """
    coast = fitted.observed.frame.coast
    if coast is None or not isinstance(fitted.problem.description, Currents):
        return fitted
    lengths = _velocity_lengths(fitted.kernel)
    if np.isinf(lengths[:2]).any():
        return fitted
    table = fitted.table
    wanted = _wanted_points(columns)
    groups = [group for group, rows in enumerate(table.groups) if len(rows)]
    batched_depth = coast.depth is not None and coast.depth >= len(lengths)
    walls: dict[int, tuple[Floats, Floats]] = {}
    for group in groups:
        example = table.points[table.groups[group][0]]
        if batched_depth or not walls:
            found = _walls(coast, fitted.kernel.space, lengths, wanted, example)
        walls[group] = found
    points = np.vstack([points for points, _ in walls.values()])
    normals = np.vstack([normals for _, normals in walls.values()])
    if not len(points):
        return fitted
    owners = np.repeat(groups, [len(points) for points, _ in walls.values()])
    kernel = fitted.kernel
    at = Functionals(
        points,
        np.full(len(points), len(kernel.channels.observed)),
        np.degrees(np.arctan2(*normals.T)),
        np.full((len(points), table.at.labels.shape[1]), -1),
    )
    plain = _with_normal_flow(fitted, 1.0)
    gain = float(np.median(plain.signal(plain.embed(at[spaced(np.arange(len(at)), 64)])))) ** -0.5
    kernel = _with_normal_flow(fitted, gain)
    basis = replace(fitted.process.trend, channels=kernel.channels)
    size = np.hypot(*normals.T)
    values = -gain * _background_flow(fitted, points, normals / size[:, None])
    leak = _LEAK * _relative_speed(fitted) / np.minimum(size, 1.0) ** 2
    return replace(
        fitted,
        process=replace(fitted.process, kernel=kernel, trend=basis),
        table=_with_rows(table, at, owners, values, np.square(leak)),
    )


def _relative_speed(fitted: FittedProblem) -> float:
    """The observed speeds over those of the signal, if a mean flow makes them greater.

    A mask gives the shore's direction only roughly, so some of any flow along it seems to cross it.
    """
    table = fitted.table
    velocities = [index for index, one in enumerate(fitted.kernel.channels.observed) if one.order]
    used = np.isin(table.at.channel, velocities) & (table.group_of_rows >= 0)
    if not used.any():
        return 1.0
    rows = spaced(np.flatnonzero(used), _SPEEDS)
    squares = np.square(np.asarray(table.values[rows])) / table.noise.signal[table.group_of_rows[rows]]
    return float(np.sqrt(max(np.nanmean(squares), 1.0)))


def _velocity_lengths(kernel: Kernel) -> Floats:
    """The length along each axis of the term that holds most of the velocity's variance."""
    lengths = [np.min([part.metric.lengths for part in term.correlations], axis=0) for term in kernel.terms]
    energies = [term.variance / own[:2].prod() for term, own in zip(kernel.terms, lengths, strict=True)]
    return lengths[int(np.argmax(energies))]  # type: ignore[no-any-return]


def _wanted_points(columns: Sequence[Floats]) -> list[Floats]:
    """The target's horizontal positions, and then its distinct values of each other column."""
    x, y, *others = columns
    flat = np.column_stack([column.ravel() for column in np.broadcast_arrays(x, y)])
    flat = flat[np.isfinite(flat).all(axis=1)]
    return [flat[spaced(np.arange(len(flat)), 200_000)], *(np.unique(c[np.isfinite(c)]) for c in others)]


def _walls(
    coast: Coast, space: Space, lengths: Floats, wanted: list[Floats], example: Floats
) -> tuple[Floats, Floats]:
    """Points on the shore near the target, and their normals in full stretches."""
    length = float(lengths[:2].min())
    others = [_covering(values, own) for values, own in zip(wanted[1:], lengths[2:], strict=False)]
    others += [np.array([value]) for value in example[len(lengths) :]]
    plane = Space(HORIZONTAL, space.sphere)
    tree = scipy.spatial.cKDTree(plane.cartesian(wanted[0]))
    spacing = _ALONG * length
    while True:
        points = []
        normals = []
        for rest in product(*others):
            level = coast.levels[0] if coast.depth is None else max(rest[coast.depth - 2], 0.0)
            shore = coast.shore(length, spacing, level)
            near = tree.query(plane.cartesian(shore.points), distance_upper_bound=_REACH * length)[0] < np.inf
            near &= np.hypot(*shore.normals.T) > 0.2 * min(spacing, coast.spacing.min())
            points.append(np.hstack([shore.points[near], np.tile(rest, (near.sum(), 1))]))
            normals.append(shore.normals[near] / spacing)
        if sum(map(len, points)) <= _MOST:
            break
        spacing *= 2
    if spacing > 2 * _ALONG * length:
        warn(
            f"There is so much shore that the flow is stopped only every {spacing / length:.0f} "
            "lengths along it, and some crosses between. Take fewer times, or a smaller region, in one call."
        )
    return np.vstack(points), np.vstack(normals)


def _covering(values: Floats, length: float) -> Floats:
    """The target's times or depths or, where they crowd, enough of them."""
    if not len(values):
        return values
    return values[np.unique((values - values[0]) // (_BETWEEN * length), return_index=True)[1]]


def _with_normal_flow(fitted: FittedProblem, gain: float) -> Kernel:
    """The kernel with one more channel: the velocity in each observation's direction."""
    kernel = fitted.kernel
    u, v = (output.functional for output in fitted.problem.outputs[1:3])
    normal = u.times(gain, heading=1) + v.times(gain, heading=2)
    return replace(
        kernel,
        channels=replace(kernel.channels, observed=(*kernel.channels.observed, normal)),
        shared=tuple(replace(error, covariance=np.pad(error.covariance, (0, 1))) for error in kernel.shared),
    )


def _background_flow(fitted: FittedProblem, points: Floats, normals: Floats) -> Floats:
    """The normal velocity of a steady background field, which the anomaly must cancel."""
    flow = np.zeros(len(points))
    if not isinstance(fitted.observed.mean.given, xr.DataArray):
        return flow
    coords = {
        column.kind: ("wall", along, {"units": column.units} if column.units else {})
        for column, along in zip(fitted.observed.columns[:2], points.T, strict=False)
    }
    for output, share in zip(fitted.problem.outputs[1:3], normals.T, strict=True):
        assert output.mean is not None
        try:
            background = output.mean.background(Axes(xr.Dataset(coords=coords)), None, None)
        except ObjmapError:
            warn("The background varies in time or depth, so the coast stops only the anomaly from its flow.")
            return 0 * flow
        flow += share * np.nan_to_num(np.asarray(background))
    return flow


def _with_rows(table: Table, at: Functionals, group: Ints, values: Floats, noise: Floats) -> Table:
    """A table with more rows, which have this `noise` over the signal's variance and no nugget."""
    levels = table.noise
    alike = all((array == array[:, :1]).all() for array in (levels.signal, levels.nugget))
    columns = slice(0, 1 if alike else None)
    errors = (levels.nugget * levels.signal)[table.group_of_rows.clip(min=0), columns]
    if table.errors is not None:
        errors = table.errors + errors
    added = np.broadcast_to(noise[:, None] * levels.signal[group, columns], (len(at), errors.shape[1]))
    present = table.counts > 0
    return replace(
        table,
        at=Functionals.join([table.at, at]),
        values=np.concatenate([table.values, np.where(present[group], values[:, None], np.nan)]),
        errors=np.concatenate([errors, added]),
        groups=[
            np.append(rows, len(table.at) + np.flatnonzero(group == i)) for i, rows in enumerate(table.groups)
        ],
        counts=table.counts + present * np.bincount(group, minlength=len(present))[:, None],
        lazy_points=None,
        levels=replace(levels, nugget=0 * levels.nugget),
    )
