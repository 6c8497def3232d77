"""A sample of where the observations are, which a result remembers for its figure."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..cf.attributes import Attributes, error_attributes, quantified, title_of, value_attributes
from ..cf.axes import Axes
from ..cf.coordinates import Coordinate
from ..cf.variables import Variables, dequantified, is_stacked, variables_of
from ..exceptions import ObjmapError, listed
from ..formats.fit import Fit, coordinate_name, fit_coordinates
from ..model.amount import is_quantity
from ..numerics.arrays import shuffled
from .observations import ObservedVariable

#: The key in the encoding of a result's fit. Encodings follow a Dataset about, but are not written.
_KEY = "objmap_positions"
_MOST = 5000
#: An estimate and what goes with it, by the suffix of their names, such as "" and "_error".
Fields = dict[str, xr.Variable]
Described = dict[str, tuple[xr.Variable, Attributes]]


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


def described(name: Hashable, source: Mapping[Hashable, Any], fields: Fields) -> Described:
    """Each field with its attributes. `source` holds those of what was observed."""
    value, title = value_attributes(name, source), title_of(name, source)
    attrs: dict[str, Attributes] = {
        "": value,
        "_error": error_attributes(name, source),
        "_skill": {"long_name": f"fraction of the variance of {title} that the map explains", "units": "1"},
        "_background": {**value, "long_name": f"background of {title}"},
    }
    return {suffix: (field, attrs[suffix]) for suffix, field in fields.items()}


def named(name: Hashable, fields: Described, pint_unit: Any = None) -> Variables:
    """The variables of a result. They are quantities if the observations had a `pint_unit`."""
    ancillary = " ".join(f"{name}{suffix}" for suffix in fields if suffix not in ("", "_background"))
    result: Variables = {}
    for suffix, (field, attrs) in fields.items():
        if ancillary and not suffix:
            attrs = attrs | {"ancillary_variables": ancillary}
        variable = xr.Variable(field.dims, field.data, attrs)
        result[f"{name}{suffix}" if suffix else name] = quantified(variable, pint_unit)
    return result


def record_coordinates(fit: Fit, observed: ObservedVariable) -> Variables:
    """The coordinates that say which model made a result, and remember where its observations were."""
    table = replace(observed.table, points=observed.table.points[:, : len(observed.columns)])
    positions = Positions.sample(replace(observed, table=table))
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
    return result.assign(changed)


def _projected(result: xr.Dataset, target: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The result with the target's grid mapping, if it has one, held as ``decode_coords="all"`` would."""
    variables = variables_of(target)
    found = [
        k for k, v in variables.items() if not v.ndim and v.attrs.keys() & {"grid_mapping_name", "crs_wkt"}
    ]
    if len(found) != 1 or found[0] in result.data_vars:
        return result
    result = result.assign_coords({found[0]: variables[found[0]].compute()}).copy()
    for name in result.data_vars:
        if set(result.variables[name].dims) & set(target.dims):
            result.variables[name].encoding["grid_mapping"] = found[0]
    return result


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
        if taken := [name for name in variables if name in data or name in coords]:
            raise ObjmapError(
                f"The name {listed(taken)} is already taken in the result. Rename one of the two."
            )
        data |= variables
    history = "\n".join(filter(None, [str(source.attrs.get("history", "")), f"xr_objmap: {action}"]))
    attrs = {"Conventions": "CF-1.11", "title": "Objective map", "history": history}
    result = xr.Dataset(data, coords, attrs)
    if target is not None:
        result = _projected(result, target)
    for name, index in getattr(target, "xindexes", {}).items():
        if name in result.dims and is_stacked(index):
            result = result.set_index({name: tuple(index.to_pandas_index().names)})
        elif name in result.dims and is_quantity(target[name].data):
            # pint-xarray keeps the units of a dimension in its index.
            result = result.assign_coords(xr.Coordinates({name: target[name].variable}, {name: index}))
    return result
