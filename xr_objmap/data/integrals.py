"""The quadrature of an `om.Integral`: a target whose nodes span the limits, and the weight of each."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.attributes import Attributes, title_of
from ..cf.axes import Axes, kind_of
from ..cf.coordinates import Coordinate, read_coordinate
from ..cf.times import holds_dates
from ..cf.variables import dequantified
from ..exceptions import ObjmapError, listed
from ..kernels.functionals import LinearFunctional
from ..model import units
from ..model.amount import Amount
from ..model.operators import Measure, Operator, integrals_in
from ..numerics.arrays import Floats, Ints
from ..numerics.geometry import KM_PER_DEGREE

#: The fewest nodes along each axis of an integral over one, two, three or four of them.
_NODES = (48, 24, 12, 8)


@dataclass(frozen=True)
class Span:
    """One axis of a target as plain numbers, and the limits of each term of an integral along it."""

    name: Hashable
    dim: Hashable
    values: Floats  #: as the target has them, but for dates, which are in days from the first
    limits: Floats  #: (term, low or high)
    unit: str | None  #: of a thickness
    scale: float  #: that thickness for a step of one in `values`

    @classmethod
    def of(cls, target: Axes, axis: str, limits: Sequence[tuple[Any, Any]], latitude: float) -> "Span":
        coordinate = _coordinate(target, axis)
        stored = dequantified(target.variables[coordinate.name])[0]
        values = np.atleast_1d(coordinate.values.values) * (-1 if coordinate.flipped else 1)
        if coordinate.kind == "lon":
            values = np.unwrap(values, period=360)
            values += 360 * np.round((stored.values.flat[0] - values[0]) / 360)
        ends = np.array([[_number(end, coordinate, stored, latitude) for end in pair] for pair in limits])
        if coordinate.calendar:
            ends -= values[0]
            values = values - values[0]
        steps = np.diff(values)
        if not (np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all())):
            raise ObjmapError(f"om.Integral needs the target's {coordinate.name!r} in order. Sort it.")
        if coordinate.kind == "lon":
            ends += 360 * np.round((values.mean() - ends.mean(axis=1, keepdims=True)) / 360)
        if coordinate.flipped and (values <= 0).all() and (ends >= 0).all():
            ends = -ends  # depths, on a target of heights
        ends = np.sort(ends, axis=1)
        if (ends[:, 0] == ends[:, 1]).any():
            raise ObjmapError(f"The limits of om.Integral along {axis!r} must differ, but are {limits}.")
        if len(values) > 1 and (ends.max() <= values.min() or ends.min() >= values.max()):
            raise ObjmapError(
                f"The limits of om.Integral along {axis!r}, {listed(limits)}, lie outside the target's "
                f"{coordinate.name!r}. Give limits in its range, with units if they are not in its own."
            )
        dim = coordinate.dims[0] if coordinate.dims else coordinate.name
        return cls(coordinate.name, dim, values, ends, *thickness_units(coordinate))

    def quadrature(self, least: int, linear: bool) -> tuple[Floats, Floats]:
        """Gauss-Legendre nodes and weights, on panels that end at each limit and between the cells.

        For a field that is `linear` between the target's values, one node on each side of each is exact.
        """
        low = self.limits.min()
        high = self.limits.max()
        between = (self.values[1:] + self.values[:-1]) / 2
        if linear:
            between = np.append(between, self.values)
        edges = np.union1d(self.limits, between[(between > low) & (between < high)])
        nodes = []
        weights = []
        for start, stop in pairwise(edges):
            count = max(round(least * (stop - start) / (high - low)), 2 if len(edges) <= least else 1)
            unit_nodes, unit_weights = np.polynomial.legendre.leggauss(1 if linear else count)
            nodes.append(start + (stop - start) * (unit_nodes + 1) / 2)
            weights.append((stop - start) * unit_weights / 2)
        return np.concatenate(nodes), np.concatenate(weights) * self.scale

    def nearest(self, nodes: Floats) -> Ints:
        """The cell that holds each node."""
        return np.abs(nodes[:, None] - self.values).argmin(axis=1)  # type: ignore[no-any-return]

    def resampled(self, grid: xr.Dataset, nodes: Floats, target: Axes) -> xr.Dataset:
        """The target at the nodes. Other positions along this dimension, as on a track, are interpolated."""
        if self.dim not in grid.dims:
            grid = grid.set_coords(self.name).expand_dims(self.dim)
        stored = grid.variables[self.name]
        moved: dict[Hashable, Any] = {}
        order = np.argsort(self.values)
        for kind in ("lon", "lat", "x", "y"):
            for name in target.scores[kind]:
                other = grid.variables[name]
                if other.dims == (self.dim,):
                    known = np.unwrap(other.values, period=360) if kind == "lon" else other.values
                    moved[name] = np.interp(nodes, self.values[order], known[order])
        moved[self.name] = nodes
        if holds_dates(stored):
            offsets = pd.to_timedelta(nodes, "D").round("us")
            first = stored.values[0]
            moved[self.name] = first + (
                offsets.to_pytimedelta() if stored.dtype == object else offsets.values
            )
        placed = {name: (self.dim, values, grid.variables[name].attrs) for name, values in moved.items()}
        return grid.isel({self.dim: self.nearest(nodes)}).assign_coords(placed)


@dataclass(frozen=True)
class IntegralRule:
    """The integral is the sum along `dims` of the field on `grid` times the `weights`."""

    grid: xr.Dataset
    cells: Mapping[Hashable, Ints]  #: by dimension, the cell of the user's target that holds each node
    weights: xr.Variable
    attrs: Attributes

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(self.cells)

    @classmethod
    def of(
        cls,
        operator: Operator,
        target: Axes,
        name: Hashable,
        attrs: Mapping[Hashable, Any],
        latitude: float,
        linear: str | None = None,
    ) -> "IntegralRule":
        """For the field with this name and these attributes. Depths become pressures at the `latitude`.

        `linear` names an axis along which the field is linear between the target's values.
        """
        terms = integrals_in(operator)
        axes = terms[0][1].axes
        grid = xr.Dataset({key: dequantified(v.to_base_variable())[0] for key, v in target.variables.items()})
        grid = grid.set_coords([key for key in grid.data_vars if key in target.source.coords])
        spans = [Span.of(target, axis, [one.limits[axis] for _, one in terms], latitude) for axis in axes]
        if len({span.dim for span in spans}) < len(spans):
            raise ObjmapError(f"{operator!r} needs a dimension of the target for each axis. Use om.grid.")
        factors, unit = _factors(operator, attrs.get("units"), spans)
        weights = xr.Variable("objmap_term", factors)
        cells = {}
        for axis, span in zip(axes, spans, strict=True):
            nodes, widths = span.quadrature(_NODES[len(spans) - 1], axis == linear and len(span.values) > 1)
            inside = (nodes > span.limits[:, :1]) & (nodes < span.limits[:, 1:])
            weights = weights * xr.Variable(("objmap_term", span.dim), inside * widths)
            grid = span.resampled(grid, nodes, target)
            cells[span.dim] = span.nearest(nodes)
        weights = weights.sum("objmap_term")
        if any(span.name in target.scores["lon"] for span in spans):
            if not target.has("lat"):
                raise ObjmapError("An integral along a longitude needs a latitude. Give the target one.")
            parallel = grid.variables[target["lat"].name].to_base_variable()
            weights = weights * np.cos(read_coordinate("lat", "lat", parallel, False).values * np.pi / 180)
        long_name = f"{operator!r} of {title_of(name, attrs)}"
        return cls(grid, cells, weights, {"long_name": long_name, "units": unit})

    def at_nodes(self, variable: xr.Variable) -> xr.Variable:
        """A mask or weights on the user's target, taken at the nodes."""
        return variable.isel(self.cells, missing_dims="ignore")


def _coordinate(target: Axes, axis: str) -> Coordinate:
    """The target's axis: a distance if that lies along one dimension, and else an angle."""
    kinds = [kind for kind in dict.fromkeys((axis, kind_of(axis, True))) if target.has(kind)]
    if not kinds:
        raise ObjmapError(f"om.Integral acts along {axis!r}, which the target lacks. Give it that axis.")
    coordinate = target[min(kinds, key=lambda kind: len(target.dims(kind)))]
    others = {
        d for kind in target.scores if kind != coordinate.kind and target.has(kind) for d in target.dims(kind)
    }
    is_track = coordinate.kind == "x"
    meshed = any(len(target.dims(kind)) > 1 for kind in ("lon", "lat") if target.has(kind))
    shared = bool(others & set(coordinate.dims)) and (meshed or not is_track)
    if len(coordinate.dims) > 1 or shared:
        raise ObjmapError(
            f"om.Integral needs the target's {coordinate.name!r} on a dimension of its own. Use om.grid or "
            "om.track, or average with weights=."
        )
    return coordinate


def _number(limit: Any, coordinate: Coordinate, stored: xr.Variable, latitude: float) -> float:
    """A limit in the units and the direction of the target's values. A date is in the coordinate's days."""
    if coordinate.calendar and holds_dates(stored):
        try:
            if isinstance(limit, int | float):
                raise TypeError
            start = str(limit) if isinstance(limit, np.datetime64) else limit
            date = xr.date_range(start, periods=1, calendar=coordinate.calendar)
        except (TypeError, ValueError):
            raise ObjmapError(
                f"The target's {coordinate.name!r} holds dates, so om.Integral needs limits such as "
                f"'2020-01-31', not {limit!r}."
            ) from None
        read = read_coordinate("time", coordinate.name, xr.Variable("limit", date), screened=False)
        return float(read.like(coordinate).values[0])
    if coordinate.calendar:
        raise ObjmapError(f"om.Integral needs the target's {coordinate.name!r} decoded. Use xr.decode_cf.")
    amount = Amount.of(limit, "A limit of om.Integral")
    if amount.units is None or coordinate.kind != "z" or not coordinate.units:
        return amount.to(coordinate.units, "A limit of om.Integral", f"the target's {coordinate.name!r}")
    given = Coordinate("z", "limit", xr.Variable((), abs(amount.value)), amount.units)
    return float(np.copysign(given.like(coordinate, latitude).values.values, amount.value))


def thickness_units(coordinate: Coordinate) -> tuple[str | None, float]:
    """Metres or seconds where the axis has such units, and how many of them a step of one is."""
    if coordinate.kind in ("lon", "lat"):
        return "m", 1000 * KM_PER_DEGREE
    for unit in ("m", "s") if coordinate.units else ():
        scale = units.factor(coordinate.units or "", unit)
        if scale:
            return unit, scale
    return coordinate.units, 1.0


def _factors(operator: Operator, unit: str | None, spans: Sequence[Span]) -> tuple[Floats, str | None]:
    """The factor of each term, and the units of their sum."""
    measure = Measure(LinearFunctional.value(), unit, False)
    for span in spans:
        measure = measure.times(1.0, span.unit)
    measures = [measure.times(factor.value, factor.units) for factor, _ in integrals_in(operator)]
    total = measures[0].units
    factors = []
    for one in measures:
        scale = units.factor(one.units, total) if one.units and total and one.units != total else 1.0
        if scale is None:
            raise ObjmapError(
                f"The terms of {operator!r} are in {total!r} and {one.units!r}, which cannot be added. Give "
                "their factors units of one kind."
            )
        factors.append(scale * one.functional.gain(0))
    return np.array(factors), total
