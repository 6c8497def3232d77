"""A result's estimate and error, as a map, a section or a line."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes
from ..cf.systems import is_grid_mapping
from ..cf.variables import dequantified, holds_differences, require
from ..data.results import Positions
from ..exceptions import ObjmapError
from ..formats.fit import FIT_PREFIX, fitted_names, load_fit
from ..model.subjects import Currents
from .canvas import as_text, caption, space_dates, subplots
from .directions import Direction, in_plane_of, kinds_to_draw
from .globe import cartopy_system
from .panel import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The options that set a colour scale. With any of them, the scale is the user's.
_SCALE = {"vmin", "vmax", "norm", "levels"}
#: The width of a panel with its colour bar, and the least and the most height of a row, in inches.
_WIDTH = 5.5
_HEIGHTS = (2.4, 4.4)


@dataclass(frozen=True)
class MapStyle:
    """The keywords of ``plot.map``."""

    ax: Any = None
    contours: Any = False
    projection: Any = None
    figsize: tuple[float, float] | None = None
    add_colorbar: bool = True
    cbar_kwargs: dict[str, Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)  #: for drawing the estimate

    @property
    def given_axes(self) -> list[Any]:
        return [] if self.ax is None else list(np.ravel(np.asarray(self.ax, dtype=object)))

    @property
    def on_globe(self) -> bool:
        return self.projection is not None or any(hasattr(axes, "projection") for axes in self.given_axes)


def plot_map(ds: xr.Dataset, var: Any, data: xr.Dataset | None, style: MapStyle) -> "Figure":
    name = _chosen(ds, var)
    keys = [key for key in (name, f"{name}_error") if key in ds]
    flow = [key for key in ("u", "v", "u_error", "v_error") if key in ds] if _is_flow(ds) else []
    ds = ds.set_coords(Axes(ds).names() - {name})[list(dict.fromkeys([*keys, *flow]))]
    axes = Axes(ds[name])
    kinds = kinds_to_draw(axes, style.on_globe)
    shown = {d for kind in kinds for d in axes[kind].dims}
    ds = ds.isel({d: 0 for d in ds[name].dims if d not in shown}).compute()
    positions = Positions.recall(ds, name) if data is None else Positions.of(Axes(data, variable=name), name)
    axes = Axes(ds[name])
    if kinds == ["x", "y"]:
        positions = in_plane_of(axes, positions)
    directions = [Direction.of(axes, kind, positions) for kind in kinds]
    fields = {key: dequantified(ds[key].variable)[0] for key in keys}
    if len(directions) == 1:
        first = _line(fields, directions[0], style)
    else:
        is_map = kinds in (["lon", "lat"], ["x", "y"])
        velocity = [dequantified(ds[key].variable)[0] for key in flow if is_map]
        if len(velocity) == 4:
            error = np.hypot(velocity[2].values, velocity[3].values)
            fields["velocity error"] = velocity[2].copy(data=error)
        transform = cartopy_system(axes, directions) if style.on_globe else None
        panels = _panels(fields, directions, transform, style)
        if velocity:
            panels[0].arrows(velocity[0], velocity[1])
        first = panels[0].axes
    title = ", ".join([str(fields[name].attrs.get("long_name", name)), *_selection(ds)])
    as_text(first.figure.suptitle(title) if style.ax is None else first.set_title(title))
    return first.get_figure(root=True)  # type: ignore[no-any-return]


def _chosen(ds: xr.Dataset, var: Any) -> Hashable:
    if var is not None:
        return require(ds.data_vars, getattr(var, "name", var), "to plot")
    mapped = [name for name in ds.data_vars if f"{name}_error" in ds or str(name) in fitted_names(ds)]
    if not mapped:
        raise ObjmapError("plot.map draws a result. Call interpolate first, or name a variable.")
    return mapped[0]


def _is_flow(ds: xr.Dataset) -> bool:
    fits = (load_fit(ds, key) for key in fitted_names(ds))
    return "u" in ds and "v" in ds and any(fit and isinstance(fit.subject, Currents) for fit in fits)


def _selection(ds: xr.Dataset) -> list[str]:
    """Where and when the figure is, from the scalar coordinates that say anything."""
    found = []
    for name, scalar in ds.coords.items():
        is_system = is_grid_mapping(scalar.variable)
        if scalar.ndim or is_system or str(name).startswith(FIT_PREFIX) or scalar.isnull():
            continue
        values = dequantified(scalar.variable)[0].values
        if values.dtype.kind == "f":
            text = f"{values:.6g}"
        elif values.dtype.kind == "M" or hasattr(values.item(), "calendar"):
            text = str(values)[:16].replace("T", " ").removesuffix(" 00:00")
        else:
            item = values.item()
            text = (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()
        if text:
            found.append(f"{name} = {text}")
    return found


def _line(fields: dict[Hashable, xr.Variable], along: Direction, style: MapStyle) -> Any:
    """The estimate within a band of one standard error."""
    if style.on_globe:
        raise ObjmapError(f"A projection needs a map, but this result varies only along {along.label}.")
    axes = style.given_axes[0] if style.given_axes else subplots(1, 1, style.figsize or (8, 3.6))[1][0]
    (name, estimate), *errors = fields.items()
    order = np.argsort(along.values.values)
    x = along.values.values[order]
    y = estimate.values[order]
    (line,) = axes.plot(x, y, **{"label": "estimate", **style.options})
    for _, error in errors:
        spread = error.values[order]
        band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0, "label": "one standard error"}
        axes.fill_between(x, y - spread, y + spread, **band)
    axes.set_xlim(axes.get_xlim())
    as_text(axes.set_xlabel(along.label))
    as_text(axes.set_ylabel(caption(name, estimate.attrs)))
    if along.dots is not None:
        foot = np.full(len(along.dots), 0.02)
        axes.plot(along.dots, foot, "k|", transform=axes.get_xaxis_transform(), label="observations")
    if style.ax is None:
        axes.figure.legend(loc="outside lower center", ncols=3, frameon=False)
    if along.values.dtype.kind == "M":
        space_dates(axes)
    return axes


def _panels(
    fields: dict[Hashable, xr.Variable], directions: list[Direction], transform: Any, style: MapStyle
) -> list[Panel]:
    """One for each field, or for as many of them as the user gave axes."""
    across, up = directions
    own = [] if style.given_axes else _new_axes(len(fields), across, up, style)
    panels = [Panel(axes, across, up, transform) for axes in style.given_axes or own][: len(fields)]
    # No error is negative, so a result that has one is the difference of two.
    subtracted = any(bool((error < 0).any()) for error in list(fields.values())[1:])
    for index, (panel, (name, values)) in enumerate(zip(panels, fields.items(), strict=False)):
        if index:
            colours = _colours(values, "magma_r", subtracted, {})
        else:
            colours = _colours(
                values, "viridis", subtracted or holds_differences(values.attrs), style.options
            )
        image = panel.shade(values, colours)
        if style.add_colorbar:
            bar: dict[str, Any] = {"label": caption(name, values.attrs), "shrink": 0.8}
            if "extend" in colours or colours.get("robust"):
                bar["extend"] = colours.get("extend", "both")
            bar |= style.cbar_kwargs or {}
            drawn = panel.axes.figure.colorbar(image, ax=panel.axes, **bar)
            if "label" not in (style.cbar_kwargs or {}):
                as_text(drawn.long_axis.label)
        panel.frame(label_up=not own or not index or not panel.axes.get_subplotspec().colspan.start)
    if style.contours is not False and style.contours is not None:
        panels[0].contour(next(iter(fields.values())), style.contours)
    panels[min(1, len(panels) - 1)].dots()
    return panels


def _new_axes(count: int, across: Direction, up: Direction, style: MapStyle) -> list[Any]:
    """Panels side by side, or one above the other if they are wide and low."""
    aspect = Panel.aspect(across, up)
    shape = 0.7
    if aspect is not None and style.projection is None:
        spans = [float(one.values.max() - one.values.min()) for one in (across, up)]
        shape = aspect * spans[1] / spans[0]
    stacked = shape < 0.5
    width = 1.5 * _WIDTH if stacked else _WIDTH
    height = float(np.clip(0.75 * width * shape + 0.9, *_HEIGHTS))
    rows = count if stacked else 1
    size = style.figsize or (width * (count // rows), height * rows)
    options = {"sharex": True, "sharey": True} if style.projection is None else {}
    return list(
        subplots(rows, count // rows, size, subplot_kw={"projection": style.projection}, **options)[1]
    )


def _colours(
    values: xr.Variable, sequential: str, is_difference: bool, given: dict[str, Any]
) -> dict[str, Any]:
    """The `given` options, over a scale that diverges for a difference or a field with much of both signs."""
    known = values.values[np.isfinite(values.values)]
    if given.keys() & _SCALE or not known.size:
        return given
    options = dict(given)
    low, high = np.percentile(known, [2, 98] if options.get("robust") else [0, 100])
    centre = options.pop("center", None)
    if centre is None and (is_difference or (low < 0 < high and min(-low, high) > 0.3 * max(-low, high))):
        centre = 0.0
    if centre is None or centre is False:
        return {"cmap": sequential, "vmin": low, "vmax": high, **options}
    half = max(high - centre, centre - low)
    return {"cmap": "RdBu_r", "vmin": centre - half, "vmax": centre + half, **options}
