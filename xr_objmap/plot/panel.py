"""One field on one pair of matplotlib axes, with what is drawn over it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..numerics.arrays import Floats
from .canvas import as_text, space_dates
from .directions import Direction

#: Cells with no value: land, the sea floor and whatever else was masked.
_GROUND = "#c9c4b8"
#: About how many arrows there are along each side.
_ARROWS = 24
#: Past this many observations, a panel shows at most one in each cell of a lattice with so many to a side.
_ALL_DOTS = 400
_LATTICE = 50


@dataclass(frozen=True)
class Panel:
    axes: Any
    across: Direction
    up: Direction
    transform: Any = None  #: the cartopy system that the directions are in, on a map projection

    @property
    def _placing(self) -> dict[str, Any]:
        return {} if self.transform is None else {"transform": self.transform}

    def shade(self, field: xr.Variable, style: dict[str, Any]) -> Any:
        """Cells for a grid, a smooth surface for a curvilinear one, and dots for anything else.

        The `style` is as xarray's plotting takes it.
        """
        style = {"ax": self.axes, "x": "x", "y": "y", "add_colorbar": False, **self._placing, **style}
        grid = self._on_grid(field)
        if grid is None:
            x, y = self._at_cells(field)
            points = xr.Dataset(
                {"value": ("point", field.values.ravel())}, {"x": ("point", x), "y": ("point", y)}
            )
            style = {"s": 14, "linewidths": 0, **style}
            return points.plot.scatter(hue="value", add_labels=False, add_title=False, **style)
        if grid["x"].ndim > 1:
            style = {"shading": "gouraud", "infer_intervals": False, **style}
        image = grid.plot.pcolormesh(add_labels=False, **{"rasterized": True, **style})
        if grid.isnull().any():
            self._shade_ground(grid, image.get_zorder() - 0.5)
        return image

    def contour(self, field: xr.Variable, levels: Any) -> None:
        """Labelled lines: about ten of them, or so many, or at these `levels`."""
        levels = 10 if levels is True else levels
        style = {"levels": levels, "colors": "k", "linewidths": 0.5, **self._placing}
        grid = self._on_grid(field)
        if grid is not None:
            lines = self.axes.contour(grid["x"].values, grid["y"].values, grid.values, **style)
        else:
            known = np.isfinite(field.values.ravel())
            x, y = self._at_cells(field)
            lines = self.axes.tricontour(x[known], y[known], field.values.ravel()[known], **style)
        self.axes.clabel(lines, fontsize="x-small", fmt="%g")

    def arrows(self, u: xr.Variable, v: xr.Variable) -> None:
        """Arrows at some of the cells, with a key whose speed few of them exceed."""
        spans = dict.fromkeys(u.dims, _ARROWS ** (2 // u.ndim))
        some = {d: slice(size // spans[d] // 2, None, -(-size // spans[d])) for d, size in u.sizes.items()}
        fields = (self.across.values, self.up.values, u, v)
        columns = [field.set_dims(u.sizes).isel(some).values.ravel() for field in fields]
        speed = np.hypot(columns[2], columns[3])
        moving = speed > 0
        if moving.any():
            key = float(f"{np.quantile(speed[moving], 0.9):.1g}")
            style = {"scale": key * _ARROWS * 0.8, "pivot": "middle", "width": 0.003, **self._placing}
            drawn = self.axes.quiver(*(column[np.isfinite(speed)] for column in columns), **style)
            self.axes.quiverkey(drawn, 0.06, 0.95, key, f"{key:g} m s-1", labelpos="E")

    def dots(self) -> None:
        """The observations, thinned so that they never hide what is under them."""
        x = self.across.dots
        y = self.up.dots
        if x is None or y is None:
            return
        if len(x) > _ALL_DOTS:
            cells = np.column_stack([_lattice_cells(self.across), _lattice_cells(self.up)])
            inside = np.flatnonzero(((cells >= -1) & (cells <= _LATTICE)).all(axis=1))
            kept = inside[np.unique(cells[inside], axis=0, return_index=True)[1]]
            x = x[kept]
            y = y[kept]
        self.axes.plot(x, y, ".", color="k", markersize=2, markeredgewidth=0, **self._placing)

    def frame(self, label_up: bool) -> None:
        """Fix the limits at those of the field, and label the directions."""
        axes = self.axes
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        if self.transform is not None:
            axes.gridlines(draw_labels=["bottom", "left"] if label_up else ["bottom"], linewidth=0.3)
            return
        as_text(axes.set_xlabel(self.across.label))
        if label_up:
            as_text(axes.set_ylabel(self.up.label))
        if self.across.values.dtype.kind == "M":
            space_dates(axes)
        else:
            axes.locator_params(axis="x", nbins=6)
        aspect = self.aspect(self.across, self.up)
        if aspect is not None:
            axes.set_aspect(aspect)
        if self.up.downwards and not axes.yaxis_inverted():
            axes.invert_yaxis()

    @staticmethod
    def aspect(across: Direction, up: Direction) -> float | None:
        """What makes a kilometre as long up a map as across it, or None if the figure is no map."""
        if (across.kind, up.kind) == ("lon", "lat"):
            return 1 / max(float(np.cos(np.radians(float(up.values.mean())))), 0.2)
        alike = across.values.attrs.get("units") == up.values.attrs.get("units")
        return 1.0 if up.kind == "y" and alike else None

    def _at_cells(self, field: xr.Variable) -> list[Any]:
        return [one.values.set_dims(field.sizes).values.ravel() for one in (self.across, self.up)]

    def _on_grid(self, field: xr.Variable) -> xr.DataArray | None:
        """The field with coordinates ``x`` and ``y``, or None if its points make no mesh."""
        if field.ndim != 2:
            return None
        x = self.across.values
        y = self.up.values
        if x.ndim == y.ndim == 1:
            cells = field.transpose(y.dims[0], x.dims[0]).values
            return xr.DataArray(cells, {"y": y.values, "x": x.values}, ("y", "x")).sortby(["y", "x"])
        nodes = {name: one.set_dims(field.sizes).values for name, one in (("x", x), ("y", y))}
        # A projection mends the seam at the dateline.
        if not all(
            np.isfinite(one).all() and (self.transform or _is_seamless(one)) for one in nodes.values()
        ):
            return None
        return xr.DataArray(
            field.values, {name: (("j", "i"), one) for name, one in nodes.items()}, ("j", "i")
        )

    def _shade_ground(self, grid: xr.DataArray, zorder: float) -> None:
        from matplotlib.colors import ListedColormap

        curvilinear = grid["x"].ndim > 1
        # A smooth surface ends at its last node, so the ground goes under all of it.
        ground = np.where(grid.isnull().values | curvilinear, 1.0, np.nan)
        self.axes.pcolormesh(
            grid["x"].values,
            grid["y"].values,
            ground,
            shading="gouraud" if curvilinear else "nearest",
            cmap=ListedColormap([_GROUND]),
            zorder=zorder,
            rasterized=True,
            **self._placing,
        )


def _is_seamless(nodes: Floats) -> bool:
    """Whether a 2-D coordinate has no jump for cells to be smeared across."""
    steps = [np.abs(np.diff(nodes, axis=axis)).max() for axis in (0, 1)]
    return bool(max(steps) <= 0.9 * np.ptp(nodes))


def _lattice_cells(direction: Direction) -> Floats:
    low = np.nanmin(direction.values.values)
    high = np.nanmax(direction.values.values)
    return np.floor((direction.dots - low) / (high - low) * _LATTICE)  # type: ignore[no-any-return]
