"""A result's estimate and error."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes
from ..cf.variables import dequantified, require
from ..data.results import Positions
from ..exceptions import ObjmapError, listed
from ..formats.fit import FIT_PREFIX, fitted_names, load_fit
from ..model.subjects import Currents
from ..numerics.geometry import longitude_span, wrap
from .canvas import caption, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure
Panels = Mapping[Hashable, xr.Variable]
#: About how many arrows there are along each side.
_ACROSS = 24


@dataclass(frozen=True)
class _Axis:
    """One direction of the figure."""

    kind: str
    values: xr.Variable
    label: str
    downwards: bool
    dots: Any  #: the observations' positions along it, or None

    @classmethod
    def of(cls, axes: Axes, kind: str, positions: Positions | None) -> "_Axis":
        """The axis as the user wrote it, if matplotlib can draw that."""
        read = axes[kind]
        values = dequantified(axes.variables[read.name])[0]
        label = caption(read.name, values.attrs)
        dots = positions.axes[kind].like(read).values.values if positions and kind in positions.axes else None
        if values.dtype.kind == "M":
            origin = np.datetime64(read.origin, "D")
            dots = None if dots is None else origin + (dots * 86400).astype("timedelta64[s]")
        elif read.calendar or values.dtype.kind not in "fiu":
            values = read.values
            label = caption(read.name, {"units": read.units})
        elif kind == "lon":
            values = _unbroken(values)
            dots = None if dots is None else wrap(dots, float(values.min() + values.max()) / 2)
        elif read.flipped and dots is not None:
            dots = -dots
        return cls(kind, values, label, kind == "z" and not read.flipped, dots)


def plot_map(ds: xr.Dataset, var: Any, data: xr.Dataset | None) -> "Figure":
    mapped = [name for name in ds.data_vars if f"{name}_error" in ds or str(name) in fitted_names(ds)]
    if var is None and not mapped:
        raise ObjmapError("plot.map draws a result. Call interpolate first, or name a variable.")
    name = mapped[0] if var is None else require(ds.data_vars, getattr(var, "name", var), "to plot")
    flows = any(isinstance(getattr(load_fit(ds, key), "subject", None), Currents) for key in fitted_names(ds))
    keys = [key for key in (name, f"{name}_error") if key in ds]
    arrows = ["u", "v"] if flows and "u" in ds and "v" in ds else []
    ds = ds.set_coords(Axes(ds).names() - {name})[list(dict.fromkeys([*keys, *arrows]))]
    kinds = _kinds(axes := Axes(ds[name]))
    shown = {d for kind in kinds for d in axes[kind].dims}
    ds = ds.isel({d: 0 for d in ds[name].dims if d not in shown}).compute()
    positions = Positions.recall(ds, name) if data is None else Positions.of(Axes(data, variable=name), name)
    fields = {key: dequantified(ds[key].variable)[0] for key in keys}
    along = [_Axis.of(Axes(ds[name]), kind, positions) for kind in kinds]
    figure = _line(fields, along[0]) if len(along) == 1 else _panels(fields, along[0], along[1])
    if arrows and [axis.kind for axis in along] in (["lon", "lat"], ["x", "y"]):
        draw_arrows(
            figure.axes[0],
            along[0].values,
            along[1].values,
            *(dequantified(ds[k].variable)[0] for k in arrows),
        )
    scalars = [key for key, v in ds.coords.items() if not v.ndim and not str(key).startswith(FIT_PREFIX)]
    where = [f"{key} = {_short(ds[key].variable)}" for key in scalars]
    figure.suptitle(", ".join([str(fields[name].attrs.get("long_name", name)), *where]))
    return figure


def _kinds(axes: Axes) -> list[str]:
    """The one or two axes to draw along: a map if there is one, else a section or a line."""
    kinds = [kind for kind in ("lon", "lat", "x", "y", "time", "z") if axes.has(kind) and axes[kind].varies]
    if not kinds:
        raise ObjmapError(
            f"There is nothing to draw: none of {listed(axes.variables)} is an axis that varies."
        )
    if "x" in kinds and "y" not in kinds:
        kinds = [kind for kind in kinds if kind not in ("lon", "lat")]  # a track, with its distance
    if {"x", "y"} <= set(kinds) and ("lon" not in kinds or np.ptp(axes["lon"].ends) > 270):
        return ["x", "y"]  # round a pole or across the dateline, a grid's own projection suits it best
    if kinds[:2] == ["lon", "lat"]:
        return kinds[:2]
    crossing = [kind for kind in kinds[1:] if axes[kind].dims != axes[kinds[0]].dims] or kinds[1:]
    return [kinds[0], "z"] if "z" in crossing else [kinds[0], *crossing[:1]]


def _unbroken(longitude: xr.Variable) -> xr.Variable:
    """Longitudes with no jump at Greenwich or the dateline, unless they go round the globe."""
    known = longitude.values[np.isfinite(longitude.values)]
    centre, width = longitude_span(known)
    if width > 270 or np.ptp(known) < width + 1e-3:
        return longitude
    return longitude.copy(data=wrap(longitude.values, centre + 360 * (centre < -90)))


def _short(scalar: xr.Variable) -> str:
    values = dequantified(scalar)[0].values
    return f"{values:.6g}" if values.dtype.kind == "f" else str(values)[:16].removesuffix("T00:00")


def _line(fields: Panels, along: _Axis) -> "Figure":
    figure, (axes,) = subplots(1, 1, (8, 3.6))
    (name, estimate), *errors = fields.items()
    order = np.argsort(along.values.values)
    x = along.values.values[order]
    y = estimate.values[order]
    axes.plot(x, y, label="estimate")
    for _, error in errors:
        spread = error.values[order]
        axes.fill_between(x, y - spread, y + spread, alpha=0.25, label="one standard error")
    axes.set(xlabel=along.label, ylabel=caption(name, estimate.attrs), xlim=axes.get_xlim())
    if along.dots is not None:
        foot = np.full(len(along.dots), 0.02)
        axes.plot(along.dots, foot, "k|", transform=axes.get_xaxis_transform(), label="observations")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    _space_dates(axes, along)
    return figure


def _space_dates(axes: Any, along: _Axis) -> None:
    if along.values.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]


def _panels(fields: Panels, across: _Axis, up: _Axis) -> "Figure":
    figure, panels = subplots(1, len(fields), (5.5 * len(fields), 4.2), sharex=True, sharey=True)
    for axes, (name, field), colours in zip(panels, fields.items(), ("viridis", "magma_r"), strict=False):
        image = _draw(axes, across.values, up.values, field, _colours(field, colours))
        figure.colorbar(image, ax=axes, label=caption(name, field.attrs), shrink=0.8)
        axes.set(xlabel=across.label, xlim=axes.get_xlim(), ylim=axes.get_ylim())
        _space_dates(axes, across)
        if across.values.dtype.kind != "M":
            axes.locator_params(axis="x", nbins=6)
        if (across.kind, up.kind) == ("lon", "lat"):
            axes.set_aspect(1 / max(np.cos(np.radians(float(up.values.mean()))), 0.2))
        elif up.kind == "y" and across.values.attrs.get("units") == up.values.attrs.get("units"):
            axes.set_aspect(1)
    if across.dots is not None and up.dots is not None:
        panels[-1].plot(across.dots, up.dots, ".", color="k", markersize=1.5)
    panels[0].set_ylabel(up.label)
    if up.downwards:
        panels[0].invert_yaxis()
    return figure


def _draw(axes: Any, across: xr.Variable, up: xr.Variable, field: xr.Variable, style: dict[str, Any]) -> Any:
    """Cells for a grid, a smooth surface for a curvilinear one, and dots for anything else."""
    if field.ndim == 2 and across.ndim == up.ndim == 1:
        order = {axis.dims[0]: np.argsort(axis.values) for axis in (across, up)}
        cells = field.isel(order).transpose(up.dims[0], across.dims[0]).values
        return axes.pcolormesh(np.sort(across.values), np.sort(up.values), cells, shading="nearest", **style)
    x = across.set_dims(field.sizes).values
    y = up.set_dims(field.sizes).values
    if field.ndim == 2 and _is_smooth(x) and _is_smooth(y):
        return axes.pcolormesh(x, y, field.values, shading="gouraud", **style)
    return axes.scatter(x, y, c=field.values, s=14, **style)


def _is_smooth(nodes: Any) -> bool:
    """Whether a 2-D coordinate has no gap, and no seam for cells to be smeared across."""
    steps = [np.abs(np.diff(nodes, axis=axis)).max() for axis in (0, 1)]
    return bool(np.isfinite(nodes).all() and max(steps) <= 0.9 * np.ptp(nodes))


def _colours(field: xr.Variable, sequential: str) -> dict[str, Any]:
    """A diverging scale about zero for a field that has much of both signs."""
    low = float(field.min())
    high = float(field.max())
    if low < 0 < high and min(-low, high) > 0.3 * max(-low, high):
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": sequential}


def draw_arrows(axes: Any, x: xr.Variable, y: xr.Variable, u: xr.Variable, v: xr.Variable) -> None:
    """Arrows at some of the cells, with a key whose speed few of them exceed."""
    most = _ACROSS ** (2 // u.ndim)
    some = {d: slice(size // most // 2, None, -(-size // most)) for d, size in u.sizes.items()}
    columns = [field.set_dims(u.sizes).isel(some).values.ravel() for field in (x, y, u, v)]
    speed = np.hypot(columns[2], columns[3])
    moving = speed > 0
    if moving.any():
        key = float(f"{np.quantile(speed[moving], 0.9):.1g}")
        arrows = axes.quiver(*columns, scale=key * _ACROSS * 0.8, pivot="middle", width=0.003)
        axes.quiverkey(arrows, 0.05, 1.03, key, f"{key:g} m s-1", labelpos="E")
