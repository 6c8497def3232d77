"""The one labeller: estimates as variables with CF attributes and units, and those as a Dataset."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ..cf.attributes import (
    Attributes,
    conventions,
    difference_attributes,
    error_attributes,
    quantified,
    title_of,
    value_attributes,
)
from ..cf.axes import Axes
from ..cf.coordinates import Coordinate
from ..cf.missing import STORAGE
from ..cf.variables import Variables, declared, dequantified, is_stacked, variables_of
from ..exceptions import ObjmapError, listed
from ..formats.fit import Fit, coordinate_name, fit_coordinates
from ..model.amount import is_quantity
from ..numerics.arrays import shuffled
from .lazy import as_leaf
from .observations import ObservedVariable
from .transforms import Transform

#: The key in the encoding of a result's fit. Encodings follow a Dataset about, but are not written.
_KEY = "objmap_positions"
_MOST = 5000


@dataclass(frozen=True, eq=False)
class Positions:
    axes: Mapping[str, Coordinate]

    @classmethod
    def sample(cls, observed: ObservedVariable) -> "Positions":
        rows = observed.rows
        points = observed.table.points[rows[shuffled(len(rows))[:_MOST]] if len(rows) > _MOST else rows]
        columns = zip(observed.columns, points.T, strict=True)
        return cls(
            {c.kind: replace(c, values=xr.Variable("obs", values), lazy=None) for c, values in columns}
        )

    @classmethod
    def of(cls, axes: Axes, name: Hashable) -> "Positions":
        present = dequantified(axes.variables[name])[0].notnull().compute()
        found = (axes[kind] for kind in axes.scores if axes.has(kind))
        values = {c: c.values.set_dims(present.sizes).values[np.asarray(present)] for c in found}
        return cls({c.kind: replace(c, values=xr.Variable("obs", v)) for c, v in values.items()})

    def attach(self, fit: xr.Variable) -> xr.Variable:
        fit.encoding[_KEY] = self
        return fit

    @classmethod
    def recall(cls, ds: xr.Dataset, name: Hashable) -> "Positions | None":
        fit = ds.variables.get(coordinate_name(name))
        return None if fit is None else fit.encoding.get(_KEY)


@dataclass(frozen=True)
class Estimate:
    """A field, and whichever of its companions were asked for."""

    value: xr.Variable
    error: xr.Variable | None = None
    skill: xr.Variable | None = None
    background: xr.Variable | None = None
    with_noise: bool = False  #: whether `error` includes the noise of a new observation

    def each(self, change: Callable[[xr.Variable], xr.Variable]) -> "Estimate":
        companions = (self.error, self.skill, self.background)
        error, skill, background = (None if one is None else change(one) for one in companions)
        return replace(self, value=change(self.value), error=error, skill=skill, background=background)


@dataclass(frozen=True)
class Labeller:
    """Names the fields of an `Estimate`, and gives them the attributes that follow from the observed ones."""

    name: Hashable
    attrs: Mapping[Hashable, Any]
    pint_unit: Any = None  #: makes the results quantities
    transform: Transform | None = None  #: that the estimate is of, and is to be brought back from
    long_names: Mapping[str, str] = field(default_factory=dict)  #: by suffix, in place of the usual ones

    def variables(self, estimate: Estimate) -> Variables:
        fields = self._described(estimate)
        companions = [f"{self.name}{suffix}" for suffix in fields if suffix not in ("", "_background")]
        # The list is separated by blanks, so it cannot hold a name that has one.
        ancillary = " ".join(name for name in companions if len(name.split()) == 1)
        result: Variables = {}
        for suffix, (values, attrs) in fields.items():
            if suffix in self.long_names:
                attrs = attrs | {"long_name": self.long_names[suffix]}
            if estimate.with_noise and suffix in ("_error", "_lower", "_upper"):
                attrs = attrs | {"long_name": f"{attrs['long_name']}, noise included"}
            if ancillary and not suffix:
                attrs = attrs | {"ancillary_variables": ancillary}
            variable = xr.Variable(values.dims, values.data, attrs)
            result[f"{self.name}{suffix}" if suffix else self.name] = quantified(variable, self.pint_unit)
        return result

    def _described(self, estimate: Estimate) -> dict[str, tuple[xr.Variable, Attributes]]:
        """Each field with its attributes, by suffix. Under a transform, the median and the central 68%."""
        title = title_of(self.name, self.attrs)
        own = value_attributes(self.name, self.attrs)
        back = self.transform.back if self.transform else lambda values: values
        fields = {"": (back(estimate.value), own)}
        if estimate.error is not None:
            fields["_error"] = (estimate.error, error_attributes(self.name, self.attrs))
        if estimate.skill is not None:
            long_name = f"fraction of the variance of {title} that the map explains"
            fields["_skill"] = (estimate.skill, {"long_name": long_name, "units": "1"})
        if estimate.background is not None:
            fields["_background"] = (
                back(estimate.background),
                {**own, "long_name": f"background of {title}"},
            )
        if self.transform and estimate.error is not None:
            lower = back(estimate.value - estimate.error)
            upper = back(estimate.value + estimate.error)
            half = difference_attributes(
                f"half the width of the central 68% of {title}", self.attrs.get("units")
            )
            fields["_error"] = (self.transform.half_width(estimate.value, estimate.error), half)
            fields["_lower"] = (lower, {**own, "long_name": f"16th percentile of {title}"})
            fields["_upper"] = (upper, {**own, "long_name": f"84th percentile of {title}"})
        return fields


def record_coordinates(fit: Fit, observed: ObservedVariable) -> Variables:
    """The coordinates that say which model made a result, and remember where its observations were."""
    positions = Positions.sample(observed)
    return {name: positions.attach(record) for name, record in fit_coordinates(fit).items()}


def rechunked(result: xr.Dataset, chunks: Any) -> xr.Dataset:
    """The result in the chunks that the user asked for, or else in even ones, which Zarr needs."""
    if isinstance(chunks, Mapping) and (unknown := [d for d in chunks if d not in result.dims]):
        raise ObjmapError(
            f"chunks= names {listed(unknown)}, but the map's dimensions are {listed(result.dims)}."
        )
    changed: Variables = {}
    for name in result.data_vars:
        variable, unit = dequantified(result.variables[name])
        even = {d: max(variable.chunksizes.get(d, [size])) for d, size in variable.sizes.items()}
        asked = (
            chunks
            if isinstance(chunks, Mapping)
            else dict.fromkeys(even if chunks is not None else (), chunks)
        )
        try:
            variable = variable.chunk(even | {d: size for d, size in asked.items() if d in even})
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise ObjmapError(
                f"chunks={chunks!r} does not suit a map of {dict(variable.sizes)}: {error}"
            ) from None
        changed[name] = quantified(variable, unit)
    return _evenly(result.assign(changed))


def _evenly(result: xr.Dataset) -> xr.Dataset:
    """With one size of chunk along each dimension, for coordinates too: the first field's."""
    sizes: dict[Hashable, int] = {}
    changed: Variables = {}
    for name in (*result.data_vars, *result.coords):
        if result.variables[name].chunks:
            variable, unit = dequantified(result.variables[name])
            even = {d: sizes.setdefault(d, max(*own, 1)) for d, own in variable.chunksizes.items()}
            chunked = variable.chunk(even)
            if chunked.chunks != variable.chunks:
                changed[name] = quantified(chunked, unit)
    coords = {name: changed.pop(name) for name in result.coords if name in changed}
    return result.assign(changed).assign_coords(coords)


def _projected(result: xr.Dataset, target: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The result with the target's grid mapping, if it has one, held as ``decode_coords="all"`` would."""
    mapping = Axes(target).mapping
    if mapping is None or mapping.name in result.data_vars:
        return result
    attrs = {key: value for key, value in mapping.attrs.items() if key not in STORAGE}
    # GDAL's pixels are those of the file, which a selection of it no longer has.
    attrs.pop("GeoTransform", None)
    result = result.assign_coords({mapping.name: xr.Variable((), np.int32(0), attrs)}).copy()
    for name in result.data_vars:
        if set(result.variables[name].dims) & set(target.dims):
            result.variables[name].encoding["grid_mapping"] = mapping.name
    return result


def _bounded(result: xr.Dataset, target: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The result with the bounds of the target's cells, named as the target names them."""
    variables = variables_of(target)
    for name in [name for name in result.coords if name in variables]:
        own = variables[name]
        key = declared(own, "bounds")
        if key not in variables or key in result.variables or "climatology" in result[name].attrs:
            continue
        edges = dequantified(variables[key])[0].compute()
        if edges.dims[:-1] != own.dims or not edges.ndim:
            continue
        dated = {k: v for k, v in result[name].encoding.items() if k in ("units", "calendar", "dtype")}
        if edges.dtype.kind == "M" and "units" not in dated:
            dated["units"] = "days since 1970-01-01"  # a time and its bounds must be written alike
        edges = xr.Variable(edges.dims, edges.data, encoding={"_FillValue": None, **dated})
        result = result.assign_coords({key: edges}).copy()
        centres = result.variables[name]
        centres.encoding |= dated
        (centres.attrs if "bounds" in own.attrs else centres.encoding)["bounds"] = key
    return result


def _leaf(name: Hashable, variable: xr.Variable) -> xr.Variable:
    plain, unit = dequantified(variable)
    return quantified(as_leaf(name, plain), unit) if plain.chunks else variable


def assemble(
    parts: Iterable[tuple[Variables, Variables]],
    source: xr.Dataset | xr.DataArray,
    action: str,
    target: Any = None,
) -> xr.Dataset:
    """One Dataset from the data variables and coordinates of each variable's result."""
    data: Variables = {}
    coords: Variables = {}
    for variables, own in parts:
        for name, variable in own.items():
            if not coords.setdefault(name, variable).equals(variable):
                raise ObjmapError(f"The variables' results differ in {name!r}. Map them one at a time.")
        taken = [name for name in variables if name in data or name in coords]
        if taken:
            raise ObjmapError(
                f"The name {listed(taken)} is already taken in the result. Rename one of the two."
            )
        data |= {name: _leaf(name, variable) for name, variable in variables.items()}
    history = "\n".join(filter(None, [str(source.attrs.get("history", "")), f"xr_objmap: {action}"]))
    attrs = {"Conventions": conventions(coords), "title": "Objective map", "history": history}
    result = _evenly(xr.Dataset(data, coords, attrs))
    if target is not None:
        result = _bounded(_projected(result, target), target)
    for name, index in getattr(target, "xindexes", {}).items():
        if name in result.dims and is_stacked(index):
            result = result.set_index({name: tuple(index.to_pandas_index().names)})
        elif name in result.dims and is_quantity(target[name].data):
            # pint-xarray keeps the units of a dimension in its index.
            result = result.assign_coords(xr.Coordinates({name: target[name].variable}, {name: index}))
    return result
