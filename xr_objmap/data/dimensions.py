"""Which axes of the data are mapped, which are batched and which are pooled."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.axes import Axes, kind_of
from ..cf.coordinates import Coordinate
from ..cf.missing import text_of
from ..cf.reprojection import geographic, located
from ..cf.times import REAL, calendar_fields, holds_dates
from ..cf.variables import Variables, dequantified, lookup, require
from ..cf.vectors import bearings_from_y, turned
from ..exceptions import ObjmapError, listed, warn
from ..model.covariance import Covariance
from ..model.noise import error_names
from ..model.subjects import Currents, Description
from ..numerics.arrays import Ints
from ..numerics.geometry import AXES, HORIZONTAL


@dataclass(frozen=True, eq=False)
class BatchDimension:
    """One dimension of the slices."""

    name: Hashable  #: of the dimension that the result gains
    size: int
    codes: xr.Variable  #: the slice of each observation, or -1
    coords: Variables  #: along that dimension, the one that labels it first
    dimension: Hashable | None = None  #: of the data, if each index along it is a slice
    axis: Coordinate | None = None  #: its values along `name`, if it is a depth or time
    field: str | None = None  #: the part of a date that it is
    required: bool = False  #: whether a target may ask for no other value

    @property
    def labels(self) -> Any:
        return next(iter(self.coords.values())).values if self.coords else None

    def takes(self, kind: str) -> bool:
        """Whether this batch uses up an axis."""
        return kind == ("time" if self.field else self.axis and self.axis.kind)

    def as_rows(self) -> "BatchDimension":
        return replace(self, dimension=None)

    def select(self, target: Axes) -> xr.Variable | None:
        """The slice that each point of the target asks for, or -1. None if it has no such coordinate."""
        named = [found for key in self.coords if (found := lookup(target.variables, key)) is not None]
        if self.axis is not None and target.has(self.axis.kind):
            theirs = target[self.axis.kind]
            name = theirs.name
            wanted = theirs.like(self.axis).values
            index = _nearest(self.axis, wanted.values)
        elif named or (self.field and target.has("time")):
            if named:
                name = named[0]
                wanted = dequantified(target.variables[named[0]])[0]
            else:
                name = f"time.{self.field}"
                wanted = _field(target["time"], self.field or "")
            ours = self.coords[require(self.coords, name, "in the batch")].values if named else self.labels
            if not _comparable(ours).is_unique:
                raise ObjmapError(
                    f"The target's {name!r} cannot select slices, as the data's values of it repeat."
                )
            index = _comparable(ours).get_indexer(_comparable(wanted.values)).reshape(wanted.shape)
        else:
            return None
        self._report(name, index)
        return xr.Variable(wanted.dims, index)

    def _report(self, name: Hashable, index: Ints) -> None:
        missing = int((index < 0).sum())
        if missing and self.required and self.axis is not None:
            raise ObjmapError(
                f"The observations are all at {self.axis.name} = {self.labels[0]}, and the target's "
                f"{name!r} is not. Put the target there, leave {name!r} out of it, or give the covariance a "
                f"length along {self.axis.kind!r}."
            )
        if missing == index.size:
            raise ObjmapError(
                f"No value of the target's {name!r} is among the batch's: {listed(self.labels, 6)}. Ask for "
                "some of those, or map along that axis instead."
            )
        if missing:
            warn(
                f"{missing} of the target's {index.size} values of {name!r} have no observations. The map "
                "is NaN there."
            )


def by_label(data: Axes, variable: Hashable, key: Hashable, only: str | None = None) -> BatchDimension:
    """The batch that an entry of `batch=` names. `only` is an axis along which the data have one value."""
    dims = data.variables[variable].dims
    if key in dims and key not in data.variables:
        return along_dimension(data, key)
    base, _, field = str(key).rpartition(".")
    name = lookup(data.variables, key)
    if name is None and (base == "time" or lookup(data.variables, base) is not None):
        source = lookup(data.variables, base)
        time = (
            data["time"] if source is None and data.has("time") else data.coordinate("time", source or base)
        )
        values = _field(time, field)
        return replace(_grouped(field, values, values), field=field)
    if name is None and key == "time" and data.has("time"):
        name = data["time"].name
    name = require(data.variables, key if name is None else name, "to batch by")
    raw = dequantified(data.variables[name])[0]
    kind = only or data.kind_named(name)
    if not set(raw.dims) <= set(dims):
        raise ObjmapError(f"Cannot batch {variable!r}, on {listed(dims)}, by {key!r}, on {listed(raw.dims)}.")
    if kind is None:
        batch = _grouped(name, raw, raw)
    else:
        axis = data[kind] if only else data.coordinate(kind, name)
        batch = _grouped(name, axis.values, as_label(axis, raw))
        values = xr.Variable((name,), np.unique(axis.values.values[np.isfinite(axis.values.values)]))
        batch = replace(batch, axis=replace(axis, values=values))
    if batch.codes.ndim == 1 and batch.size == batch.codes.size:
        along = along_dimension(data, batch.codes.dims[0], first=name)
        batch = along if kind is None else replace(along, axis=axis)
    return replace(batch, required=only is not None)


def along_dimension(data: Axes, dimension: Hashable, first: Hashable | None = None) -> BatchDimension:
    """The batch of the indices along a dimension."""
    size = next(v.sizes[dimension] for v in data.variables.values() if dimension in v.dims)
    names = [first, dimension, *data.source.coords]
    coords = {
        k: dequantified(v)[0]
        for k in names
        if (v := data.variables.get(k)) is not None and v.dims == (dimension,)
    }
    axis = next(
        (data[kind] for kind in ("z", "time") if data.has(kind) and data.dims(kind) == (dimension,)), None
    )
    if axis is not None and axis.name not in coords:
        coords[axis.name] = as_label(axis, dequantified(data.variables[axis.name])[0])
    return BatchDimension(
        dimension, size, xr.Variable((dimension,), np.arange(size)), coords, dimension, axis
    )


def as_label(axis: Coordinate, raw: xr.Variable) -> xr.Variable:
    """An axis as a result should show it: as the file has it, but with dates as dates."""
    if raw.dims == axis.dims and (axis.calendar not in REAL or holds_dates(raw)):
        return raw
    if axis.calendar is None:
        return xr.Variable(axis.dims, -axis.values.values if axis.flipped else axis.values.values, raw.attrs)
    if axis.calendar not in REAL:
        return raw.isel({d: 0 for d in raw.dims if d not in axis.dims})
    ticks = np.round(axis.values.values * 86400e3).astype("timedelta64[ms]")
    return xr.Variable(axis.dims, (np.datetime64(axis.origin, "D") + ticks).astype("datetime64[us]"))


def _field(time: Coordinate, field: str) -> xr.Variable:
    return xr.Variable(time.dims, calendar_fields(time.dates, field), {"long_name": field})


def _grouped(name: Hashable, keys: xr.Variable, shown: xr.Variable) -> BatchDimension:
    codes, uniques = pd.factorize(_comparable(np.asarray(keys.values)), sort=True)
    first = np.unique(codes, return_index=True)[1][-len(uniques) :] if len(uniques) else codes[:0]
    labels = xr.Variable((name,), np.asarray(shown.values).ravel()[first], shown.attrs)
    return BatchDimension(
        name, len(uniques), xr.Variable(keys.dims, codes.reshape(keys.shape)), {name: labels}
    )


def _comparable(labels: Any) -> Any:
    """Labels as an index, with text decoded and stripped, as netCDF's characters need."""
    flat = labels.ravel()
    return pd.Index(text_of(flat) if flat.size and isinstance(flat[0], bytes | str) else flat)


def _nearest(axis: Coordinate, wanted: Any) -> Ints:
    """Indices of equal values, allowing for the rounding of single precision, and of dates to a second."""
    ours = axis.values.values
    order = np.argsort(np.nan_to_num(ours, nan=np.inf))[: int(np.isfinite(ours).sum())]
    index = order[np.searchsorted((ours[order][1:] + ours[order][:-1]) / 2, wanted)]
    slack = 1e-5 if axis.calendar else 1e-4 * np.abs(ours[index]).clip(max=10) + 1e-7 * np.abs(ours[index])
    return np.where(np.abs(ours[index] - wanted) <= slack, index, -1)


@dataclass(frozen=True)
class Roles:
    sphere: bool
    mapped: tuple[str, ...]
    batches: tuple[BatchDimension, ...]  #: those that group rows, and then those that are dimensions
    pooled: tuple[str, ...]


def assign_roles(
    data: Axes,
    name: Hashable,
    target: Axes | None,
    axes: tuple[str, ...] | None,
    batch: Sequence[Hashable],
    with_length: Mapping[str, bool],
    trend: Collection[str],
) -> Roles:
    """Apply the rules of docs/input.md to a variable.

    `with_length` is from `axes_with_length`, and `trend` the axes and variables that the model reads beside
    each value. The axes must be `matched`.
    """
    sphere = _on_sphere(data, target)
    held = [axis for axis in AXES if data.has(kind_of(axis, sphere))]
    labels = [by_label(data, name, key) for key in batch]
    free = [axis for axis in held if not any(label.takes(kind_of(axis, sphere)) for label in labels)]
    if axes is not None:
        for one, who in ((data, "observations lack"), (target, "target lacks")):
            if one is not None and (lacking := [a for a in axes if not one.has(kind_of(a, sphere))]):
                raise ObjmapError(f"axes= asks for {listed(lacking)}, which the {who}. {_hint(one)}")
        mapped = [axis for axis in free if axis in axes]
    elif target is not None:
        mapped = [axis for axis in free if target.has(kind_of(axis, sphere))]
    else:
        mapped = _natural(data, free, sphere, with_length)
    lengthless = [axis for axis in mapped if axis not in HORIZONTAL and not with_length.get(axis)]
    single = [axis for axis in lengthless if len(mapped) > 1 and not data[axis].varies]
    mapped = [axis for axis in mapped if axis not in single]
    if not mapped:
        raise ObjmapError(_nothing_to_map(data, name, target))
    if target is not None:
        labels += [by_label(data, name, data[axis].name, only=axis) for axis in single]

    needed = [data[kind_of(a, sphere)].dims for a in (*mapped, *trend) if a in AXES and a in held]
    rows = {dimension for dims in needed for dimension in dims}
    ragged = {d for a in {"z", "time"} & set(held) if len(data.dims(a)) > 1 for d in data.dims(a)}
    beside = [set(data.variables[key].dims) for key in trend if key in data.variables and key not in AXES]
    # What differs within a slice, and between slices, leaves them batched though they cannot share rows.
    apart = {d for dims in beside if dims & rows for d in dims} - rows - ragged
    apart -= {d for label in labels for d in label.codes.dims}
    labels += [along_dimension(data, d) for d in data.variables[name].dims if d in apart]
    rows = rows.union(*beside)
    groups = [label for label in labels if label.dimension is None or label.dimension in rows]
    rows |= {dimension for label in groups for dimension in label.codes.dims}
    rows |= ragged
    asked = {label.dimension: label for label in labels if label not in groups}
    groups += [label for dimension, label in asked.items() if dimension in rows]
    columns = [d for d in data.variables[name].dims if d not in rows]
    batches = [
        *(label.as_rows() for label in groups),
        *(asked.get(d) or along_dimension(data, d) for d in columns),
    ]
    # A batch such as "time.month" pools the years on purpose.
    spare = [axis for axis in free if axis not in (*mapped, *trend, *HORIZONTAL)]
    pooled = [axis for axis in spare if set(data.dims(axis)) & (rows - apart)]
    return Roles(sphere, tuple(mapped), tuple(batches), tuple(pooled))


def matched(
    data: Axes,
    target: Axes | None,
    spare: Collection[Hashable],
    description: Description,
    model: Covariance | None,
) -> tuple[Axes, Axes | None]:
    """The axes of observations and a target, each read in the light of the other.

    The target is brought into the observations' coordinate system, so that a map does not depend on how its
    places are written. Currents go to the sphere instead, where their components mean the same to both.
    """
    moved = None if target is None else located(target, data)
    is_rotated = data.system is not None and data.system.is_rotated
    if isinstance(description, Currents) and (moved is not target or is_rotated):
        data = geographic(data)
        moved = None if target is None else geographic(target)
    if moved is not None:
        if _named_flat([data, moved]) and not (_is_flat(data) and _is_flat(moved)):
            data = data.in_degrees()
            moved = moved.in_degrees()
        data = data.following(moved, spare)
    return _in_frame(data, description, model, _on_sphere(data, moved)), moved


def in_system_of(data: Axes, first: Axes, description: Description, sphere: bool) -> Axes:
    """The axes of more observations, in the coordinate system of the `first`."""
    moved = located(data.in_degrees() if sphere and data.system is None else data, first)
    if sphere and first.is_geographic:
        moved = geographic(moved)
    is_velocity = isinstance(description, Currents) and data.variable != description.height
    if is_velocity and not sphere and moved.unmoved is not moved:
        raise ObjmapError(
            f"The currents in {data.variable!r} are in another coordinate system than the other "
            f"observations, of {first.variable!r}. Give all of them longitude and latitude."
        )
    return moved


def matched_withheld(
    withheld: Axes, known: Axes, description: Description, model: Covariance | None, sphere: bool
) -> Axes:
    """The axes of withheld observations, in the system and the frame of the known ones."""
    return _in_frame(in_system_of(withheld, known, description, sphere), description, model, sphere)


def _in_frame(data: Axes, description: Description, model: Covariance | None, sphere: bool) -> Axes:
    """With an observed velocity or bearing turned to east and north on the sphere, or to x and y."""
    if not isinstance(description, Currents):
        return data
    if data.variable in (description.u, description.v):
        pair = (description.u, description.v)
        errors = [error_names(model, str(key)) if model else [] for key in pair]
        return turned(data, data.variable, pair, sphere, errors)
    if data.variable == description.radial and not sphere:
        return bearings_from_y(data, description.direction)
    return data


def _is_angular(axes: Axes) -> bool:
    return axes.has("lon") or axes.has("lat")


def _is_flat(axes: Axes) -> bool:
    return axes.has("x") or axes.has("y")


def _named_flat(sides: list[Axes]) -> bool:
    """Whether `coords=` named a horizontal axis that is not known as a longitude or a latitude."""
    return any(axes.named & {"x", "y"} and _is_flat(axes) for axes in sides)


def _on_sphere(data: Axes, target: Axes | None) -> bool:
    sides = [data] if target is None else [data, target]
    if _named_flat(sides) and all(map(_is_flat, sides)):
        return False
    if target is None:
        return (data.has("lon") and data.has("lat")) or (_is_angular(data) and not _is_flat(data))
    shared = [kind for kind in ("lon", "lat", "x", "y") if data.has(kind) and target.has(kind)]
    if (
        not shared
        and all(_is_angular(axes) or _is_flat(axes) for axes in sides)
        and _is_angular(data) != _is_angular(target)
    ):
        ours, theirs = ("on the sphere" if _is_angular(axes) else "on a plane" for axes in sides)
        raise ObjmapError(
            f"The observations are {ours} but the target is {theirs}. Give one of them both longitude and "
            "latitude and projected x and y, give x and y their grid mapping, or name the axes with coords=."
        )
    if shared == ["lon", "x", "y"] or shared == ["lat", "x", "y"]:
        return False
    return bool({"lon", "lat"} & set(shared)) or (not shared and _is_angular(data))


def _natural(data: Axes, free: list[str], sphere: bool, with_length: Collection[str]) -> list[str]:
    """With no target: what varies, but for a depth or time that is a dimension beside horizontal ones."""
    horizontal = [axis for axis in free if axis in HORIZONTAL]
    if not any(data[kind_of(axis, sphere)].varies for axis in horizontal) and len(horizontal) < len(free):
        horizontal = []
    across = {d for axis in horizontal for d in data.dims(kind_of(axis, sphere))}
    others = [axis for axis in free if axis not in HORIZONTAL and (data[axis].varies or len(free) == 1)]
    own = [a for a in others if across and len(data.dims(a)) == 1 and data.dims(a)[0] not in across]
    return horizontal + [axis for axis in others if axis not in own or axis in with_length]


def _hint(axes: Axes) -> str:
    has_shapes = any(str(variable.dtype) == "geometry" for variable in axes.variables.values())
    shapes = " A geometry must hold points, such as its centroids." if has_shapes else ""
    return (
        "Axes are known by CF attributes or common names, and the variables are: "
        f"{listed(axes.variables, 20)}. Name the axes with coords={{'x': ..., 'y': ...}}.{shapes}"
    )


def _nothing_to_map(data: Axes, name: Hashable, target: Axes | None) -> str:
    if not data.names():
        return f"Found no coordinates for {name!r}: no position, depth or time. {_hint(data)}"
    if target is None:
        return f"No axis of {name!r} is left to map: {listed(data.names())} must vary and not be batched."
    if not target.names():
        return f"Found no coordinates in the target. {_hint(target)} Or build one with om.grid."
    return (
        f"The observations, with {listed(data.names())}, and the target, with {listed(target.names())}, "
        "share no axis to map along. Name the axes with coords=."
    )
