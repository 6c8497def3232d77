"""A result's estimate and error."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..labelled import stored
from ..labelled.coordinates import Coordinate
from ..labelled.positions import Positions
from ..labelled.side import Side
from ..labelled.variables import dequantified, require
from ..numerics.geometry import wrap
from ..problems import ObjmapError, listed
from .canvas import caption, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_map(ds: xr.Dataset, var: Hashable | None, data: xr.Dataset | None) -> "Figure":
    mapped = [name for name in ds.data_vars if f"{name}_error" in ds or str(name) in stored.fitted_names(ds)]
    if var is None and not mapped:
        raise ObjmapError("plot.map draws a result. Call interpolate first, or name a variable.")
    name = mapped[0] if var is None else require(ds.data_vars, var, "to plot")
    ds = ds[[key for key in (name, f"{name}_error") if key in ds]]
    kinds = _kinds(Side(ds[name]))
    shown = {d for kind in kinds for d in Side(ds[name])[kind].dims}
    ds = ds.isel({d: 0 for d in ds[name].dims if d not in shown}).compute()
    side = Side(ds[name])
    positions = Positions.recall(ds, name) if data is None else Positions.of(Side(data, variable=name), name)
    fields = {key: dequantified(ds[key].variable)[0] for key in ds.data_vars}
    drawn = [_raw(side, side[kind]) for kind in kinds]
    dots = [
        None if positions is None else _dots(positions, side, kind, raw)
        for kind, raw in zip(kinds, drawn, strict=True)
    ]
    labels = [caption(side[kind].name, raw.attrs) for kind, raw in zip(kinds, drawn, strict=True)]
    draw = _line if len(kinds) == 1 else _panels
    figure: Figure = draw(
        fields, drawn, labels, None if any(d is None for d in dots) else dots, [side[kind] for kind in kinds]
    )
    scalars = [key for key, v in ds.coords.items() if not v.ndim and not str(key).startswith(stored.PREFIX)]
    where = [f"{key} = {str(ds[key].values)[:16].removesuffix('T00:00')}" for key in scalars]
    figure.suptitle(", ".join([str(fields[name].attrs.get("long_name", name)), *where]))
    return figure


def _kinds(side: Side) -> list[str]:
    """The one or two axes to draw along."""
    kinds = [kind for kind in ("lon", "lat", "x", "y", "time", "z") if side.has(kind) and side[kind].varies]
    if not kinds:
        raise ObjmapError(
            f"There is nothing to draw: none of {listed(side.variables)} is an axis that varies."
        )
    if "x" in kinds and "y" not in kinds:
        kinds = [kind for kind in kinds if kind not in ("lon", "lat")]  # a track
    gridded = [
        kind for kind in kinds[1:] if side[kind].dims != side[kinds[0]].dims or len(side[kind].dims) > 1
    ]
    return [kinds[0], *(gridded[:1] if "z" in gridded[:1] or gridded[:1] == kinds[1:2] else kinds[1:2])]


def _raw(side: Side, coordinate: Coordinate) -> xr.Variable:
    """An axis as the user wrote it, if matplotlib can draw that."""
    raw = dequantified(side.variables[coordinate.name])[0]
    return (
        raw
        if raw.dtype.kind in "fiuM"
        else xr.Variable(raw.dims, coordinate.values.values, {"units": coordinate.units})
    )


def _dots(positions: Positions, side: Side, kind: str, raw: xr.Variable) -> Any:
    if kind not in positions.axes:
        return None
    values = positions.axes[kind].like(side[kind]).values.values
    if raw.dtype.kind == "M":
        return np.datetime64(side[kind].origin, "D") + (values * 86400).astype("timedelta64[s]")
    return wrap(values, float(raw.mean())) if kind == "lon" else -values if side[kind].flipped else values


def _line(
    fields: dict[Hashable, xr.Variable], drawn: list[xr.Variable], labels: list[str], dots: Any, _: Any
) -> Any:
    figure, (axes,) = subplots(1, 1, (8, 3.6))
    (name, estimate), *errors = fields.items()
    axes.plot(drawn[0].values, estimate.values, label="estimate")
    for _, error in errors:
        band = (estimate - error).values, (estimate + error).values
        axes.fill_between(drawn[0].values, *band, alpha=0.25, label="one standard error")
    limits = axes.get_xlim()
    if dots is not None:
        axes.plot(
            dots[0],
            np.full(len(dots[0]), 0.02),
            "k|",
            transform=axes.get_xaxis_transform(),
            label="observations",
        )
    axes.set(xlabel=labels[0], ylabel=caption(name, estimate.attrs), xlim=limits)
    axes.legend()
    return figure


def _panels(
    fields: dict[Hashable, xr.Variable],
    drawn: list[xr.Variable],
    labels: list[str],
    dots: Any,
    along: list[Coordinate],
) -> Any:
    figure, panels = subplots(1, len(fields), (5.5 * len(fields), 4.2), sharex=True, sharey=True)
    for axes, (name, field), colours in zip(panels, fields.items(), ("viridis", "magma_r"), strict=False):
        x, y = (axis.set_dims(field.sizes).values for axis in drawn)
        low, high = (float(end) for end in (field.min(), field.max()))
        options: dict[str, Any] = {"cmap": colours}
        if low < 0 < high and min(-low, high) > 0.3 * max(-low, high):
            options = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
        if field.ndim == 2:
            image = axes.pcolormesh(
                x, y, field.values, shading="gouraud" if drawn[0].ndim > 1 else "nearest", **options
            )
        else:
            image = axes.scatter(x, y, c=field.values, s=14, **options)
        figure.colorbar(image, ax=axes, label=caption(name, field.attrs), shrink=0.8)
        axes.set(xlabel=labels[0], xlim=axes.get_xlim(), ylim=axes.get_ylim())
        if along[0].kind == "lon" and along[1].kind == "lat":
            axes.set_aspect(1 / max(np.cos(np.radians(np.nanmean(y))), 0.2))
    if dots is not None:
        panels[-1].plot(*dots, ".", color="k", markersize=1.5)
    panels[0].set_ylabel(labels[1])
    if along[1].kind == "z" and not along[1].flipped:
        panels[0].invert_yaxis()
    return figure
