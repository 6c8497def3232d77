"""What the results of all verbs share: their variables' names and attributes, their record and chunks."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from ..labelled import output, stored
from ..labelled.observations import Observations
from ..labelled.positions import Positions
from ..labelled.variables import Variables, dequantified
from ..problems import ObjmapError, listed

#: An estimate and what goes with it, by the suffix of their names, such as "" and "_error".
Fields = dict[str, xr.Variable]
Described = dict[str, tuple[xr.Variable, output.Attributes]]


def described(name: Hashable, source: Mapping[Hashable, Any], fields: Fields) -> Described:
    """Each field with its attributes. `source` holds those of what was observed."""
    value, title = output.value_attributes(name, source), output.title(name, source)
    attrs: dict[str, output.Attributes] = {
        "": value,
        "_error": output.error_attributes(name, source),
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
        result[f"{name}{suffix}" if suffix else name] = output.quantified(variable, pint_unit)
    return result


def records(fit: stored.Fit, observed: Observations) -> Variables:
    """The coordinates that say which model made a result, and remember where its observations were."""
    table = replace(observed.table, points=observed.table.points[:, : len(observed.columns)])
    positions = Positions.sample(replace(observed, table=table))
    return {name: positions.attach(record) for name, record in stored.coordinates(fit).items()}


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
        changed[name] = output.quantified(variable, unit)
    return result.assign(changed)
