"""Which axes of the data are mapped, which are batched and which are pooled."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

from ..numerics.geometry import AXES, HORIZONTAL
from ..problems import ObjmapError, listed
from .batches import Batch, along_dimension, by_label
from .side import Side, kind_of


@dataclass(frozen=True)
class Roles:
    sphere: bool
    mapped: tuple[str, ...]
    batches: tuple[Batch, ...]  #: those that group rows, and then those that are dimensions
    pooled: tuple[str, ...]


def assign_roles(
    data: Side,
    name: Hashable,
    target: Side | None,
    axes: tuple[str, ...] | None,
    batch: Sequence[Hashable],
    with_length: Mapping[str, bool],
    trend: Collection[str],
) -> Roles:
    """Apply the rules of docs/input.md to a variable.

    `with_length` is from `axes_with_length`, and `trend` the axes and variables that the model reads beside
    each value.
    """
    sphere = _on_sphere(data, target)
    if target is not None:
        data.follow(target, spare=trend)
    held = [axis for axis in AXES if data.has(kind_of(axis, sphere))]
    labels = [by_label(data, name, key) for key in batch]
    free = [axis for axis in held if not any(label.takes(kind_of(axis, sphere)) for label in labels)]
    if axes is not None:
        for side, who in ((data, "observations lack"), (target, "target lacks")):
            if side is not None and (lacking := [a for a in axes if not side.has(kind_of(a, sphere))]):
                raise ObjmapError(f"axes= asks for {listed(lacking)}, which the {who}. {_hint(side)}")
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


def _on_sphere(data: Side, target: Side | None) -> bool:
    def angular(side: Side) -> bool:
        return side.has("lon") or side.has("lat")

    def flat(side: Side) -> bool:
        return side.has("x") or side.has("y")

    sides = [data] if target is None else [data, target]
    if any(side.named & {"x", "y"} and flat(side) for side in sides):
        if all(map(flat, sides)):
            return False
        for side in sides:
            side.take_as_degrees()
    if target is None:
        return (data.has("lon") and data.has("lat")) or (angular(data) and not flat(data))
    shared = [kind for kind in ("lon", "lat", "x", "y") if data.has(kind) and target.has(kind)]
    if not shared and all(angular(side) or flat(side) for side in sides) and angular(data) != angular(target):
        ours, theirs = ("on the sphere" if angular(side) else "on a plane" for side in sides)
        raise ObjmapError(
            f"The observations are {ours} but the target is {theirs}. Give one of them both longitude and "
            "latitude and projected x and y, or name the axes with coords=."
        )
    if shared == ["lon", "x", "y"] or shared == ["lat", "x", "y"]:
        return False
    return bool({"lon", "lat"} & set(shared)) or (not shared and angular(data))


def _natural(data: Side, free: list[str], sphere: bool, with_length: Collection[str]) -> list[str]:
    """With no target: what varies, but for a depth or time that is a dimension beside horizontal ones."""
    horizontal = [axis for axis in free if axis in HORIZONTAL]
    if not any(data[kind_of(axis, sphere)].varies for axis in horizontal) and len(horizontal) < len(free):
        horizontal = []
    across = {d for axis in horizontal for d in data.dims(kind_of(axis, sphere))}
    others = [axis for axis in free if axis not in HORIZONTAL and (data[axis].varies or len(free) == 1)]
    own = [a for a in others if across and len(data.dims(a)) == 1 and data.dims(a)[0] not in across]
    return horizontal + [axis for axis in others if axis not in own or axis in with_length]


def _hint(side: Side) -> str:
    return (
        "Axes are known by CF attributes or common names, and the variables are: "
        f"{listed(side.variables, 20)}. Name the axes with coords={{'x': ..., 'y': ...}}."
    )


def _nothing_to_map(data: Side, name: Hashable, target: Side | None) -> str:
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
