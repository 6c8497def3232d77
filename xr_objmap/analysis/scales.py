"""A standard deviation that varies with depth, in time or across a region, for signal and noise alike.

Dividing the data by it leaves a stationary field, so every other step of a fit works as it is. It is found by
smoothing squared standardised residuals, which is a step of the local likelihood's fixed point.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..exceptions import ObjmapError, listed
from ..fitting.data import FittingData, trend_residuals
from ..fitting.groups import horizontal_places
from ..fitting.holdout import WILDEST, mean_square
from ..fitting.reml import likelihood_innovations, relative_noise, share_blocks, signal_is_free
from ..fitting.result import FitResult
from ..fitting.selection import refit
from ..kernels.basis import Basis
from ..kernels.functionals import Functionals
from ..model.amount import Amount
from ..model.covariance import Covariance, components, value_of
from ..model.frame import Frame
from ..model.noise import is_nugget
from ..model.numeric import kernel_of
from ..model.parameters import RATIO, Varying
from ..numerics.arrays import Floats
from ..numerics.geometry import KM_PER_DEGREE, Space, longitude_span, squared_distance
from ..numerics.neighbours import compact_groups

#: For each axis, the name and the attributes of a coordinate that is read back as that axis.
AxisLabels = Mapping[str, tuple[str, Mapping[str, Any]]]
#: The residuals' worth of belief that the scale is right as it is.
_PRIOR = 12.0
_LEVELS = 14
_TIMES = 400
_ROUNDS = 2
_CELLS = 1200
_BLOCKS = 240
#: A regional scale must predict left-out residuals better by this many standard errors.
_SURE = 3.0


def lattice(
    space: Space, labels: AxisLabels, points: Floats, window: float, density: float, most: int
) -> dict[str, xr.Variable]:
    """Horizontal nodes over some points and half a window beyond them, with `density` in each window."""
    coords = {}
    width = window / (KM_PER_DEGREE if space.sphere else 1.0)
    for axis, values in zip(space.horizontal, points.T, strict=False):
        low = float(values.min())
        high = float(values.max())
        limits = (-np.inf, np.inf)
        if space.sphere and axis == "x":
            centre, span = longitude_span(values)
            low = centre - span / 2
            high = centre + span / 2
            limits = (centre - 179, centre + 179)
        elif space.sphere:
            limits = (-90.0, 90.0)
        low, high = np.clip([low - width / 2, high + width / 2], *limits)
        nodes = np.linspace(low, high, int(np.clip(density * (high - low) / width, 4, most)) + 1)
        name, attrs = labels[axis]
        coords[name] = xr.Variable(name, nodes, attrs)
    return coords


def lattice_places(space: Space, coords: Mapping[str, xr.Variable]) -> Floats:
    """The horizontal Cartesian position of each node."""
    meshes = np.meshgrid(*(c.values for c in coords.values()), indexing="ij")
    nodes = np.column_stack([mesh.ravel() for mesh in meshes])
    rest = np.zeros((len(nodes), len(space.axes) - len(coords)))
    return horizontal_places(space, np.hstack([nodes, rest]))


def scale_at(frame: Frame, scale: xr.DataArray | None, points: Floats) -> Floats:
    """As the covariance will interpolate it."""
    if scale is None:
        return np.ones(len(points))
    assert frame.surfaces is not None
    surface = frame.surfaces(Varying(scale), 2)
    assert surface is not None
    return np.sqrt(surface(np.nan_to_num(points)) * float(np.mean(np.square(scale.values))))  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False, kw_only=True)
class _DividedBasis(Basis):
    frame: Frame
    scale: xr.DataArray

    def __call__(self, at: Functionals) -> Floats:
        return super().__call__(at) / scale_at(self.frame, self.scale, at.position)[:, None]


def divided(data: FittingData, scale: xr.DataArray | None, held_nugget: bool = False) -> FittingData:
    """The series and the terms of their mean over a scale. A nugget that is held does not share it."""
    if scale is None:
        return data
    series = []
    for one in data.series:
        own = scale_at(data.frame, scale, one.at.position)
        shares = one.shares / own**2 if held_nugget else one.shares
        series.append(replace(one, values=one.values / own[:, None], noise=one.noise / own**2, shares=shares))
    old = data.basis
    basis = _DividedBasis(old.space, old.trends, old.channels, old.steps, frame=data.frame, scale=scale)
    return replace(data, basis=basis, series=series)


def with_divided_table(data: FittingData, scale: xr.DataArray | None, held_nugget: bool) -> FittingData:
    """The same for the table, from which each slice's variance is found."""
    if scale is None:
        return data
    table = data.table
    own = scale_at(data.frame, scale, table.points)[:, None]
    shares = table.shares
    if held_nugget:
        shares = own**-2 if shares is None else shares / own**2
    errors = None if table.errors is None else table.errors / own**2
    return replace(data, table=replace(table, values=table.values / own, errors=errors, shares=shares))


def times(data: FittingData, scale: xr.DataArray | None, factor: xr.DataArray) -> xr.DataArray:
    """The product of two scales, with a mean square of one over the observations, to four digits."""
    product = factor if scale is None else scale * factor
    coords = {**({} if scale is None else scale.coords), **factor.coords}
    product = product.assign_coords(coords)
    points = np.concatenate([one.at.position for one in data.series])
    values = product.values / np.sqrt(np.mean(np.square(scale_at(data.frame, product, points))))
    return _rounded(product.copy(data=values))


def depth_nodes(data: FittingData, labels: AxisLabels, window: float | None = None) -> xr.DataArray:
    """The levels of a scale in depth: a window apart or, with none, with equal shares of the data between."""
    column = data.frame.space.axes.index("z")
    depths = np.sort(np.concatenate([one.at.position[:, column] for one in data.series]))
    if window is None:
        count = int(np.clip(len(depths) // 60, 3, _LEVELS))
        nodes = np.unique(np.quantile(depths, np.linspace(0, 1, count), method="nearest"))
    else:
        nodes = np.linspace(depths[0], depths[-1], int(np.clip(2 * np.ptp(depths) / window, 1, 200)) + 1)
    name, attrs = labels["z"]
    return xr.DataArray(np.ones(len(nodes)), {name: xr.Variable(name, nodes, attrs)}, [name])


def by_depth(space: Space, nodes: xr.DataArray, points: Floats, z: Floats, prior: float) -> xr.DataArray:
    """The rms of some residuals round each level, over that of them all."""
    levels = nodes[nodes.dims[0]].values
    depth = points[:, space.axes.index("z")]
    weights = np.array([np.interp(depth, levels, hat) for hat in np.eye(len(levels))])
    squares = np.square(z) / mean_square(z)
    found = np.ones(len(levels))
    for limit in (np.inf, WILDEST**2):
        capped = np.minimum(squares, limit * np.interp(depth, levels, found))
        found = (weights @ capped + 1e-9) / (weights.sum(axis=1) + 1e-9)
    counts = weights.sum(axis=1)
    if prior:
        return nodes.copy(data=found.clip(1e-8) ** (counts / (counts + prior) / 2))
    known = counts >= min(3.0, counts.max())
    return nodes.copy(data=np.sqrt(np.interp(levels, levels[known], found[known].clip(1e-6))))


def spread_by_depth(data: FittingData, nodes: xr.DataArray) -> xr.DataArray:
    """A first scale in depth: the spread of the values about their mean."""
    points = []
    anomalies = []
    for one in data.series:
        residuals = trend_residuals(data.basis, one)
        points.append(one.at.position)
        anomalies.append(np.sqrt(np.square(residuals / residuals.std(axis=0)).mean(axis=1)))
    return by_depth(data.frame.space, nodes, np.concatenate(points), np.concatenate(anomalies), 0.0)


def squared_innovations(data: FittingData, model: Covariance) -> tuple[Floats, Floats]:
    """Some observations' positions, and the square of each one's standardised misfit given those before."""
    kernel = kernel_of(data.frame, model)
    positions = []
    squares = []
    for design in share_blocks(data.basis, kernel, data.series, _BLOCKS):
        noise = relative_noise(data.frame, model, frozenset(), design, kernel.variance, 1.0)
        found = likelihood_innovations(kernel.normalised(), design, noise)
        positions.append(design.series.at.position[design.rows])
        squares.append(np.minimum(np.square(found.z) / found.variances, WILDEST**2).mean(axis=1))
    return np.concatenate(positions), np.concatenate(squares)


@dataclass(frozen=True)
class Cells:
    """Squared innovations, summed over small patches."""

    centres: Floats
    counts: Floats
    squares: Floats

    @classmethod
    def of(cls, data: FittingData, model: Covariance, in_time: bool = False) -> "Cells":
        """Those of the horizontal, or else of time."""
        space = data.frame.space
        points, squares = squared_innovations(data, model)
        places = points[:, [space.axes.index("time")]] if in_time else horizontal_places(space, points)
        cells = compact_groups(places, max(2 * len(places) // _CELLS, 8))
        centres = np.array([places[rows].mean(axis=0) for rows in cells])
        sums = np.array([squares[rows].sum() for rows in cells]) / squares.mean()
        counts = np.array([float(len(rows)) for rows in cells])
        if in_time:
            return cls(centres, counts, sums)
        # The cells of one cast or station are one piece of evidence.
        centres, labels = np.unique(centres.round(6), axis=0, return_inverse=True)
        counts, sums = (np.bincount(labels.ravel(), one).astype(float) for one in (counts, sums))
        return cls(centres, counts, sums)

    def variance(self, distances: Floats, window: float) -> Floats:
        """The mean square round some places, given their squared distances from the cells."""
        weights = np.exp(-np.minimum(2 * distances / window**2, 100.0))
        return (weights @ self.squares + _PRIOR) / (weights @ self.counts + _PRIOR)  # type: ignore[no-any-return]

    def best_window(self, in_time: bool = False) -> float | None:
        """That which best predicts each cell from the others, or None if none clearly beats a constant."""
        distances = squared_distance(self.centres, self.centres)
        span = float(np.sqrt(distances.max()))
        np.fill_diagonal(distances, np.inf)
        windows = span / 2 / 1.6 ** np.arange(7)
        if in_time:
            windows = np.geomspace(span / 2, span / min(len(np.unique(self.centres)), _TIMES), 9)
        else:
            # A cell that shares its place with others, as those of a cast do, is not vouched for by them.
            distances[distances <= (span / 200) ** 2] = np.inf
        best = None
        most = 0.0
        for window in windows if span else ():
            variance = self.variance(distances, window)
            gains = self.squares * (1 - 1 / variance) - self.counts * np.log(variance)
            if gains.sum() > max(most, _SURE * gains.std() * np.sqrt(len(gains)), 0.02 * self.counts.sum()):
                best = float(window)
                most = float(gains.sum())
        return best

    def in_time(self, nodes: xr.DataArray, window: float) -> xr.DataArray:
        lags = nodes[nodes.dims[0]].values[:, None] - self.centres[:, 0]
        return nodes.copy(data=np.sqrt(self.variance(np.square(lags), window)))

    def scale(self, space: Space, coords: Mapping[str, xr.Variable], window: float) -> xr.DataArray:
        variance = self.variance(squared_distance(lattice_places(space, coords), self.centres), window)
        return xr.DataArray(
            np.sqrt(variance).reshape([c.size for c in coords.values()]), coords, list(coords)
        )


def time_nodes(data: FittingData, labels: AxisLabels, window: float) -> xr.DataArray:
    """The nodes of a scale in time: those of the data if they are few, and one beyond each end."""
    column = data.frame.space.axes.index("time")
    nodes = np.unique(np.concatenate([one.at.position[:, column] for one in data.series]))
    count = int(min(3 * np.ptp(nodes) / window, _TIMES)) + 1
    if len(nodes) > count:
        nodes = np.linspace(nodes[0], nodes[-1], count)
    nodes = np.r_[nodes[0] - 3 * window, nodes, nodes[-1] + 3 * window]
    name, attrs = labels["time"]
    return xr.DataArray(np.ones(len(nodes)), {name: xr.Variable(name, nodes, attrs)}, [name])


def combined(common: xr.DataArray | None, own: xr.DataArray | None) -> xr.DataArray | None:
    """The product of two scales, without any dimension along which they cancel."""
    if common is None or own is None:
        return own if common is None else common
    product = (common * own).assign_coords({**common.coords, **own.coords})
    for dim in product.dims:
        if (product.max([dim]) < 1.01 * product.min([dim])).all():
            product = product.isel({dim: 0}, drop=True)
    return _rounded(product) if product.ndim else None


def _rounded(scale: xr.DataArray) -> xr.DataArray:
    """To four digits."""
    unit = 10.0 ** (np.floor(np.log10(scale.values)) - 3)
    return scale.copy(data=np.round(scale.values / unit) * unit)


def local_scale(
    data: FittingData, found: FitResult, labels: AxisLabels, local: Mapping[str, Amount]
) -> tuple[FittingData, FitResult, xr.DataArray | None]:
    """A scale over the windows that a user gave, with the data over it and the model fitted to those."""
    frame = data.frame
    space = frame.space
    windows = _windows(frame, local)
    parts = list(components(found.parameters.model))
    held = [part for index, part in enumerate(parts) if index not in found.parameters.scaled]
    if not signal_is_free(found.parameters) or any(part.scale is not None for part in parts):
        raise ObjmapError(
            "local= with a mapping fits the scale of the signal and of the noise. Leave the signal's "
            "variance and scale= out of the covariance."
        )
    held_nugget = any(is_nugget(part) and not value_of(part, RATIO) for part in held)
    scale = None
    own = data
    if "z" in windows:
        nodes = depth_nodes(data, labels, windows["z"])
        scale = times(data, None, spread_by_depth(data, nodes))
    points = np.concatenate([one.at.position for one in data.series])
    for _ in range(_ROUNDS):
        if "z" in windows:
            own = divided(data, scale, held_nugget)
            found = refit(own, found)
            places, squares = squared_innovations(own, found.parameters.at(found.x))
            scale = times(data, scale, by_depth(space, nodes, places, np.sqrt(squares), _PRIOR))
        if "horizontal" in windows:
            coords = lattice(space, labels, points, windows["horizontal"], 2.5, 24 if "z" in windows else 72)
            cells = Cells.of(divided(data, scale, held_nugget), found.parameters.at(found.x))
            scale = times(data, scale, cells.scale(space, coords, windows["horizontal"]))
    own = with_divided_table(divided(data, scale, held_nugget), scale, held_nugget)
    return own, refit(own, found), scale


def _windows(frame: Frame, local: Mapping[str, Amount]) -> dict[str, float]:
    unmapped = [key for key in local if not frame.spanned(key)]
    if unmapped:
        raise ObjmapError(
            f"local= names {listed(unmapped)}, but only {listed(frame.space.axes)} are mapped. Leave it out."
        )
    windows = {key: frame.length(amount, key, "local scale") for key, amount in local.items()}
    if min(windows.values()) <= 0:
        raise ObjmapError(f"local= takes positive lengths, not {dict(local)!r}.")
    return windows
