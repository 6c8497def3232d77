"""A target as plain arrays, the weights of its cells, and the way back from a map to its dimensions."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.axes import Axes, kind_of
from ..cf.coordinates import Coordinate, read_coordinate
from ..cf.masks import wanted_cells
from ..cf.missing import as_floats
from ..cf.variables import Variables, cell_bounds, declared, dequantified, is_stacked, require
from ..exceptions import ObjmapError, listed, warn
from ..formats.fit import FIT_PREFIX
from ..numerics import limits
from ..numerics.arrays import Bools, Floats
from ..numerics.geometry import HORIZONTAL, Space
from ..solvers.source import Array
from ..solvers.target import Target
from .observations import ObservedVariable


@dataclass(frozen=True)
class LabelledTarget:
    axes: Axes
    sizes: Mapping[Hashable, int]  #: of the result: the dimensions that it gains, then the target's
    mapped: tuple[Hashable, ...]  #: the dimensions of `plain`
    plain: Target
    slices: xr.Variable  #: the slice that each point of the result shows, or -1
    mask: xr.Variable | None  #: if it varies along dimensions that `plain` lacks
    coords: Variables  #: of the result

    def arrange(self, layer: Array, missing: Bools) -> xr.Variable:
        """A layer of (slice, *plain) on the result's dimensions, NaN in the `missing` slices."""
        slices = self.slices
        shape = tuple(self.sizes[d] for d in self.mapped)
        index = slices.values.clip(0)
        layer = layer if self.mapped else layer[:, 0]
        if set(slices.dims) & set(self.mapped):
            result = xr.Variable(("objmap_slice", *self.mapped), layer).isel(
                objmap_slice=slices.copy(data=index)
            )
        else:
            if not np.array_equal(index.ravel(), np.arange(len(layer))):
                layer = layer[index.ravel()]
            if index.ndim != 1:
                layer = layer.reshape(index.shape + shape) if index.ndim else layer[0]
            result = xr.Variable((*slices.dims, *self.mapped), layer)
        gone = (slices.values < 0) | missing[index]
        if gone.any():
            result = result.where(slices.copy(data=~gone))
        return (result if self.mask is None else result.where(self.mask)).set_dims(self.sizes)  # type: ignore[no-any-return]


def read_targets(axes: Axes, observed: ObservedVariable, mask: Any = None) -> LabelledTarget:
    columns = [_column(axes, observed, column) for column in observed.columns]
    selections = [batch.select(axes) for batch in observed.roles.batches]
    sizes = _sizes(axes, [c.values for c in columns] + [s for s in selections if s is not None], observed)
    limits.CELLS.check(prod(sizes.values()), "The target")
    mapped = tuple(d for d in sizes if any(d in c.dims for c in columns))

    coords = {k: v for k, v in axes.variables.items() if _is_kept(axes, k) and set(v.dims) <= sizes.keys()}
    slices = xr.Variable((), 0)
    gained = {}
    for batch, chosen in zip(observed.roles.batches, selections, strict=True):
        if chosen is None:
            if batch.name in mapped or sizes.get(batch.name, batch.size) != batch.size:
                raise ObjmapError(
                    f"The data are batched along {batch.name!r}, which the target uses too. Rename one."
                )
            chosen = xr.Variable((batch.name,), np.arange(batch.size))
            gained[batch.name] = batch.size
            coords |= {name: v for name, v in batch.coords.items() if name not in coords}
        slices = (slices * batch.size + chosen).where((slices >= 0) & (chosen >= 0), -1)
    for kind in ("z", "time"):
        # The one depth or time of the data is that of the map.
        for name in observed.axes.scores[kind] if not axes.has(kind) else ():
            if name in observed.axes.source.coords and not observed.axes.variables[name].ndim:
                coords.setdefault(name, observed.axes.variables[name])

    sizes = {**gained, **sizes}
    wanted = read_mask(mask, axes, sizes)
    others = [d for d in wanted.dims if d not in mapped]

    def plain(variable: xr.Variable) -> Any:
        return variable.set_dims(mapped).values if mapped else variable.values.reshape(1)

    shape = tuple(sizes[d] for d in mapped) or (1,)
    target = Target(tuple(plain(c.values) for c in columns), plain(wanted.any(others)), shape)
    return LabelledTarget(axes, sizes, mapped, target, slices, wanted if others else None, coords)


def _is_kept(axes: Axes, name: Hashable) -> bool:
    if name in axes.foreign and name not in map(axes.likeliest, filter(axes.has, axes.scores)):
        return False
    if name in axes.names() or name in axes.unmoved.names() or name in axes.source.dims:
        return True
    is_field = isinstance(axes.source, xr.DataArray) and name == axes.source.name
    return name in axes.source.coords and not is_field and not str(name).startswith(FIT_PREFIX)


def _column(axes: Axes, observed: ObservedVariable, ours: Coordinate) -> Coordinate:
    if ours.kind == "covariate":
        return _reported(axes.covariate(str(ours.name))).like(ours)
    if not axes.has(ours.kind):
        raise ObjmapError(f"The mean depends on {ours.name!r}, so the target needs that axis too.")
    latitude: xr.Variable | float = 45.0
    if ours.kind == "z" and observed.axes.has("lat"):
        latitude = float(np.mean(observed.axes["lat"].ends))
    theirs = axes[ours.kind]
    if ours.kind == "lon" and theirs.name not in axes.source.dims:
        theirs = _reported(read_coordinate("lon", theirs.name, axes.variables[theirs.name], screened=True))
    return replace(theirs.like(ours, latitude), lazy=None)


def _reported(column: Coordinate) -> Coordinate:
    if column.removed:
        warn(f"The target's {column.name!r} holds {column.removed}. The map is NaN there.")
    return column


def _sizes(axes: Axes, used: list[xr.Variable], observed: ObservedVariable) -> dict[Hashable, int]:
    """The target's dimensions, in its own order. Each must be of some use, or have one value."""
    source = axes.source
    needed = {d for variable in used for d in variable.dims}
    dims = list(source.dims)
    if isinstance(source, xr.Dataset):
        vertices = {axes.variables[name].dims[-1] for name in cell_bounds(axes.variables)} - needed
        # The nodes of another grid in the same file, such as a staggered one, are no part of this target.
        rivals = {
            d for c in observed.columns for n in axes.scores.get(c.kind, ()) for d in axes.variables[n].dims
        }
        labelled = {d for c in source.coords.values() for d in c.dims} - vertices - rivals
        dims = [d for d in dims if d in needed | labelled]
        dims = next((list(v.dims) for v in axes.variables.values() if set(v.dims) == set(dims)), dims)
    allowed = needed | {batch.name for batch in observed.roles.batches}
    idle = [d for d in dims if d not in allowed and source.sizes[d] != 1]
    if idle:
        raise ObjmapError(
            f"The target's dimension {listed(idle)} is neither a mapped axis (those are "
            f"{listed(observed.roles.mapped)}) nor a batch of the observations. Select one value of it, or "
            "drop it."
        )
    empty = [d for d in dims if not source.sizes[d]]
    if empty:
        raise ObjmapError(f"The target is empty along {listed(empty)}. Check the selection that made it.")
    return {d: source.sizes[d] for d in dims}


def _renamed(mask: xr.DataArray, axes: Axes, sizes: Mapping[Hashable, int]) -> xr.DataArray:
    """A mask with the target's names for the dimensions that are its axes."""
    own = Axes(mask)
    names = {}
    for dimension in set(mask.dims) - sizes.keys():
        kind = own.kind_named(dimension)
        if kind and axes.has(kind) and (name := axes[kind].name) in sizes and name not in mask.coords:
            names[dimension] = name
    return mask.rename(names) if names else mask


def _labels(source: xr.Dataset | xr.DataArray, dimension: Hashable) -> Any:
    """The values along a dimension as a pandas index, which not every index of xarray's can give."""
    if is_stacked(index := source.xindexes[dimension]):
        return index.to_pandas_index()
    return pd.Index(dequantified(source[dimension].variable)[0].values)


def read_mask(mask: Any, axes: Axes, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """The `mask=` argument as booleans, on some of the dimensions in `sizes`."""
    if mask is None:
        return xr.Variable((), True)
    return wanted_cells(on_target(mask, "mask", axes, sizes))


def on_target(given: Any, argument: str, axes: Axes, sizes: Mapping[Hashable, int]) -> xr.Variable:
    """An array, a DataArray or a name in the target, lined up with some of the dimensions in `sizes`."""
    axes = axes.unmoved
    if isinstance(given, str):
        given = axes.source[require(axes.variables, given, f"in the target for {argument}=")]
    if isinstance(given, xr.Dataset):
        raise ObjmapError(f"{argument}= takes a DataArray, not a Dataset. Choose among {listed(given)}.")
    if not isinstance(given, xr.DataArray):
        dims = list(sizes)[len(sizes) - np.ndim(given) :]
        if np.shape(given) != tuple(sizes[d] for d in dims):
            raise ObjmapError(
                f"{argument}= has shape {np.shape(given)}, but the map has {dict(sizes)}. Give a DataArray."
            )
        given = xr.DataArray(np.ma.filled(given, 0), dims=dims)
    given = _renamed(given, axes, sizes)
    given = given.squeeze([d for d in given.dims if d not in sizes and given.sizes[d] == 1])
    for d in given.xindexes.keys() & axes.source.xindexes.keys() & set(given.dims):
        ours = _labels(given, d)
        theirs = _labels(axes.source, d)
        if not ours.equals(theirs):
            if ours.is_unique and theirs.isin(ours).all():
                given = given.isel({d: ours.get_indexer(theirs)})
            elif (
                len(ours) != len(theirs) or ours.dtype.kind != "f" or not np.allclose(ours, theirs, rtol=1e-6)
            ):
                raise ObjmapError(
                    f"{argument}= and the target differ in {d!r}. Put it on the target's coordinates."
                )
    if any(sizes.get(d) != size for d, size in given.sizes.items()):
        raise ObjmapError(f"{argument}= has dimensions {dict(given.sizes)}, but the map has {dict(sizes)}.")
    _check_positions(Axes(given), axes, argument)
    return dequantified(given.variable)[0]


def _check_positions(own: Axes, target: Axes, argument: str) -> None:
    """Positions that are no indexes cannot line two arrays up, but they can show that they differ."""
    for kind in ("lon", "lat", "x", "y"):
        if not (own.has(kind) and target.has(kind)) or own.likeliest(kind) in own.source.dims:
            continue
        if own.dims(kind) and set(own.dims(kind)) == set(target.dims(kind)):
            ours = own[kind].like(target[kind]).values
            theirs = target[kind].values
            gap = abs((ours - theirs + 180) % 360 - 180 if kind == "lon" else ours - theirs)
            if (gap > 1e-4 + 1e-6 * abs(theirs)).any():
                raise ObjmapError(
                    f"{argument}= and the target differ in {own[kind].name!r}. Put it on the target's "
                    "coordinates."
                )


def given_weights(weights: Any, targets: LabelledTarget) -> xr.Variable:
    """The user's weights, with NaN as zero."""
    return (  # type: ignore[no-any-return]
        as_floats("weights", on_target(weights, "weights", targets.axes, targets.sizes)).compute().fillna(0.0)
    )


def cell_sizes(targets: LabelledTarget, space: Space) -> xr.Variable:
    """Relative areas, volumes or durations, to the cells' bounds or else half way to their neighbours.

    Scattered points are equal.
    """
    plain = targets.plain
    sizes = np.ones(targets.plain.shape)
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
            widths = _bounded_widths(targets.axes, kind_of(axis, space.sphere))
            if widths is None:
                widths = _widths(column.ravel(), axis if space.sphere else "")
            sizes = sizes * widths.reshape(column.shape)
    return xr.Variable(
        targets.mapped, np.nan_to_num(sizes).reshape([targets.sizes[d] for d in targets.mapped])
    )


def _bounded_widths(axes: Axes, kind: str) -> Floats | None:
    """Those that an axis's CF bounds give, if it has any."""
    centres = axes.variables[axes[kind].name]
    key = declared(centres, "bounds")
    if key not in axes.variables or axes.variables[key].shape != (centres.size, 2):
        return None
    stored = dequantified(axes.variables[key])[0]
    inherited = {k: centres.attrs[k] for k in ("units", "calendar") if k in centres.attrs}
    bounds = xr.Variable(stored.dims, stored.data, inherited | stored.attrs)
    edges = read_coordinate(kind, key, bounds, screened=False).values.values
    widths: Floats = np.abs(np.diff(np.sin(np.radians(edges)) if kind == "lat" else edges)).ravel()
    if kind == "lon":
        widths = np.minimum(widths, 360 - widths)
    return widths if (widths > 0).all() else None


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
