"""Models as plain data that JSON can hold. Reading one back runs no code of the file's."""

import base64
import zlib
from collections.abc import Hashable, Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from ..cf.missing import as_floats
from ..cf.systems import grid_mapping
from ..cf.variables import dequantified, units_in, variables_of
from ..model.amount import Amount
from ..model.covariance import Component, Covariance, component_of, parameters_of, product_of, sum_of
from ..model.families import Exponential, Gaussian, Markov, Matern, Spherical, Tabulated
from ..model.noise import Noise
from ..model.operators import Average, Combination, Derivative, Divergence, Operator, Vorticity
from ..model.parameters import (
    ANGLE,
    ASPECT,
    LENGTH,
    NU,
    RATIO,
    SCALE,
    STD,
    VARIANCE,
    Followed,
    Key,
    LagTable,
    NoiseOptions,
    Parameters,
    Varying,
)
from ..model.subjects import Coupled, Currents, Description, Field
from ..model.trend import Trend
from ..numerics import limits

_KEPT = (
    "units",
    "units_metadata",
    "calendar",
    "standard_name",
    "axis",
    "positive",
    "cartesian_axis",
    "_CoordinateAxisType",
)


#: The stored name of each built-in component. A user's own family goes by the name of its class.
_COMPONENTS: dict[str, type[Component]] = {
    "Gaussian": Gaussian,
    "Markov": Markov,
    "Exponential": Exponential,
    "Spherical": Spherical,
    "Matern": Matern,
    "Tabulated": Tabulated,
    "Noise": Noise,
}
#: Marks a user's family whose name is that of a built-in one.
_OWN = "own."
_OPERATORS: dict[str, type[Operator]] = {
    "Derivative": Derivative,
    "Average": Average,
    "Vorticity": Vorticity,
    "Divergence": Divergence,
}
#: The stored name of each number, which an axis may follow, as in "length.time".
_NUMBERS = {
    "variance": VARIANCE,
    "std": STD,
    "ratio": RATIO,
    "length": LENGTH,
    "angle": ANGLE,
    "velocity": Key("velocity"),
    "nu": NU,
    "aspect": ASPECT,
    "scale": SCALE,
}
_CROSS = "cross"
_VARYING = "varying."
_CURRENTS = ("height", "u", "v", "radial", "direction", "latitude")


def amount_to_data(amount: Amount | None) -> Any:
    return None if amount is None else [amount.value, amount.units]


def amount_from_data(data: Any) -> Amount | None:
    if data is None:
        return None
    value, units = data
    return Amount(Amount.of(float(value), "A stored number").value, None if units is None else str(units))


def covariance_to_data(covariance: Covariance) -> Any:
    """A list of terms, each a list of factors."""
    return [[_component_to_data(part) for part in term.factors] for term in covariance.terms]


def covariance_from_data(data: Any) -> Covariance:
    limits.STORED_COMPONENTS.check(sum(map(len, data)), "The covariance")
    limits.STORED_VALUES.check(_declared_size(data), "The covariance")
    terms = [tuple(map(_component_from_data, factors)) for factors in data]
    if not terms or not all(terms):
        raise ValueError("the covariance is empty")
    return sum_of([product_of(factors) for factors in terms])


def _stored_name(table: Mapping[str, Any], value: object) -> str | None:
    return next((name for name, entry in table.items() if entry == value), None)


def _key_to_text(key: Key) -> str:
    if key.pair:
        return f"{_CROSS}.{key.pair[0]}.{key.pair[1]}"
    name = _stored_name(_NUMBERS, Key(key.name))
    return f"{name}.{key.axis}" if key.axis else str(name)


def _key_from_text(text: str) -> Key:
    name, _, rest = text.partition(".")
    if name == _CROSS:
        return Key.entry(*map(int, rest.split(".")))
    return Key(_NUMBERS[name].name, rest)


def _component_to_data(part: Component) -> Any:
    own = parameters_of(part)
    options: dict[str, Any] = {
        _CROSS: own.coupled,
        "error": own.noise.error,
        "by": own.noise.by,
        "on": own.noise.on,
        "distribution": own.noise.distribution,
        "dof": own.noise.dof,
    }
    options |= {_VARYING + _key_to_text(key): field_to_data(v.field) for key, v in own.fields.items()}
    if own.table is not None:
        options["lag"] = own.table.lag
        options["covariance"] = own.table.covariance
        options["units"] = [own.table.lag_units, own.table.covariance_units]
    if own.follow is not None:
        options["follow"] = {"name": own.follow.name, "fields": list(map(field_to_data, own.follow.fields))}
    name = type(part).__name__
    return {
        "kind": _stored_name(_COMPONENTS, type(part)) or (_OWN + name if name in _COMPONENTS else name),
        "numbers": {_key_to_text(key): amount_to_data(amount) for key, amount in own.numbers.items()},
        "options": {key: value for key, value in options.items() if value},
    }


def _own_family(name: str) -> type[Component]:
    """A user's family, for which none of the package's may stand."""
    kind = Component.kinds.get(name)
    if kind is None or kind.__module__.startswith("xr_objmap."):
        raise LookupError(f"no family {name!r} is defined; if it is your own, define or import it first")
    return kind


def _component_from_data(data: Any) -> Component:
    kind = _COMPONENTS.get(data["kind"]) or _own_family(data["kind"].removeprefix(_OWN))
    options = data["options"]
    varying = {}
    for text, stored in options.items():
        if text.startswith(_VARYING):
            found = Varying.of(field_from_data(stored), text)
            if found is None:
                raise ValueError(f"{text} has one value")
            varying[_key_from_text(text.removeprefix(_VARYING))] = found
    table = None
    if "lag" in options:
        lag, covariance = (tuple(map(float, options[key])) for key in ("lag", "covariance"))
        if not np.isfinite([lag, covariance]).all():
            raise ValueError("a table has a number that is not finite")
        table = LagTable(lag, covariance, *(unit and str(unit) for unit in options["units"]))
    noise = NoiseOptions(
        error=options.get("error"),
        by=tuple(options.get("by", ())),
        on=options.get("on"),
        distribution=options.get("distribution"),
        dof=options.get("dof"),
    )
    numbers = {_key_from_text(text): amount_from_data(value) for text, value in data["numbers"].items()}
    follow = None
    if "follow" in options:
        follow = Followed(options["follow"]["name"], tuple(map(field_from_data, options["follow"]["fields"])))
    coupled = tuple(options.get(_CROSS, ()))
    part = component_of(kind, Parameters(numbers, varying, coupled, noise, table, follow))
    kind(**part._arguments())  # the constructor refuses what no model could hold
    return part


def description_to_data(description: Description) -> Any:
    if isinstance(description, Coupled):
        return {"kind": "Coupled", "names": description.names, "wanted": description.wanted}
    if isinstance(description, Field):
        bounds = [None if end is None else Amount.of(end, "bounds") for end in description.bounds or ()]
        return ({"bounds": list(map(amount_to_data, bounds))} if bounds else {}) | {
            "kind": "Field",
            "name": str(description.name),
            "transform": description.transform,
            "observe": {name: _operator_to_data(one) for name, one in description.observe.items()},
        }
    divergent = description.divergent
    return {
        "kind": "Currents",
        **{key: getattr(description, key) for key in _CURRENTS},
        "divergent": divergent if isinstance(divergent, bool) else covariance_to_data(divergent),
    }


def description_from_data(data: Any) -> Description:
    if data["kind"] == "Field":
        observe = {name: _operator_from_data(terms) for name, terms in data["observe"].items()}
        bounds: Any = tuple(map(amount_from_data, data["bounds"])) if "bounds" in data else None
        return Field(data["name"], transform=data["transform"], bounds=bounds, observe=observe)
    if data["kind"] == "Coupled":
        return Coupled(tuple(data["names"]), tuple(data["wanted"]))
    divergent = data["divergent"]
    if not isinstance(divergent, bool):
        divergent = covariance_from_data(divergent)
    return Currents(**{key: data[key] for key in _CURRENTS}, divergent=divergent)


def _operator_to_data(operator: Operator) -> Any:
    """A list of terms: a factor, a kind, and the constructor's arguments."""
    terms = []
    for factor, part in operator._terms:
        plain, named = part._arguments()
        amounts = {key: amount_to_data(value) for key, value in named.items()}
        terms.append([amount_to_data(factor), _stored_name(_OPERATORS, type(part)), plain, amounts])
    return terms


def _operator_from_data(data: Any) -> Operator:
    terms = []
    for factor, kind, plain, named in data:
        part = _OPERATORS[kind](*plain, **{key: amount_from_data(value) for key, value in named.items()})
        terms.append((Amount.of(amount_from_data(factor), "A stored factor"), part))
    return terms[0][1] if len(terms) == 1 and terms[0][0] == Amount(1.0) else Combination(tuple(terms))


def trend_to_data(trend: Trend) -> Any:
    return {
        "degree": trend.degree,
        "harmonics": trend.harmonics,
        "period": [amount_to_data(period) for period in trend.period],
        "covariates": trend.covariates,
        "axes": trend.axes,
    }


def trend_from_data(data: Any) -> Trend:
    periods = [amount_from_data(period) for period in data["period"]]
    return Trend(data["degree"], data["harmonics"], periods, data["covariates"], data["axes"])


def field_to_data(field: xr.DataArray) -> Any:
    variable = dequantified(field.variable)[0]
    limits.STORED_VALUES.check(field.size + sum(one.size for one in field.coords.values()), "A fit's field")
    values = as_floats(field.name, variable)
    values.attrs = variable.attrs | ({"units": unit} if (unit := units_in(field.name, variable)) else {})
    coords = {str(name): _variable_to_data(name, v) for name, v in variables_of(field).items() if v.ndim}
    data = {"values": _variable_to_data(field.name, values), "coords": coords}
    system = grid_mapping(variables_of(field), [field])
    if system is not None:
        attrs = {str(key): np.asarray(value) for key, value in system.attrs.items()}
        plain = {key: value.tolist() for key, value in attrs.items() if value.dtype.kind in "fiuU"}
        data["grid_mapping"] = {"name": str(system.name), "attrs": plain}
    return data


def _declared_size(data: Any) -> int:
    """The values in all the variables within some data, before any is unpacked."""
    if isinstance(data, list):
        return sum(map(_declared_size, data))
    if not isinstance(data, dict):
        return 0
    if "shape" not in data or "dims" not in data:
        return sum(map(_declared_size, data.values()))
    if not all(isinstance(size, int) and size > 0 for size in data["shape"]):
        raise ValueError("a variable's shape is not one of positive whole numbers")
    # Each string takes the room of the longest, at four bytes a character.
    longest = max((len(str(text)) for text in data.get("text", ())), default=0)
    return max(prod(data["shape"]), len(data.get("text", ()))) * (1 + longest // 2)


def field_from_data(data: Any) -> xr.DataArray:
    limits.STORED_VALUES.check(_declared_size(data), "A field")
    sizes = dict(zip(data["values"]["dims"], data["values"]["shape"], strict=True))
    for name, coordinate in data["coords"].items():
        if [sizes[dimension] for dimension in coordinate["dims"]] != list(coordinate["shape"]):
            raise ValueError(f"{name!r} does not fit its field")
    coords = {name: _variable_from_data(variable) for name, variable in data["coords"].items()}
    if "grid_mapping" in data:
        coords[data["grid_mapping"]["name"]] = xr.Variable((), 0, dict(data["grid_mapping"]["attrs"]))
    values = _variable_from_data(data["values"])
    return xr.DataArray(values, coords=coords, attrs=values.attrs)


def _variable_to_data(name: Hashable, variable: xr.Variable) -> Any:
    variable = dequantified(variable)[0].compute()
    variable.encoding = {}
    if getattr(variable.dtype, "tz", None):
        variable = xr.Variable(variable.dims, np.asarray(variable.data.tz_convert(None)), variable.attrs)
    if variable.dtype.kind == "M" or hasattr(variable.values.flat[0], "calendar"):
        variable = xr.coders.CFDatetimeCoder().encode(variable, name)
    elif variable.dtype.kind == "m":
        variable = xr.Variable(variable.dims, variable.values / np.timedelta64(1, "D"), {"units": "days"})
    attrs = {key: str(variable.attrs[key]) for key in _KEPT if key in variable.attrs}
    data = {"dims": list(map(str, variable.dims)), "shape": variable.shape, "attrs": attrs}
    if variable.dtype.kind not in "fiub":
        return {**data, "text": variable.values.astype(str).ravel().tolist()}
    return {
        **data,
        "float64": base64.b64encode(zlib.compress(variable.values.astype("<f8").tobytes(), 1)).decode(),
    }


def _variable_from_data(data: Any) -> xr.Variable:
    if "text" in data:
        values = np.array(data["text"], dtype=str)
    else:
        values = np.frombuffer(unpacked(data["float64"], 8 * prod(data["shape"])), dtype="<f8")
    attrs = {str(key): str(value) for key, value in data["attrs"].items()}
    return xr.Variable(data["dims"], values.reshape(data["shape"]), attrs)


def unpacked(text: str, size: int) -> bytes:
    """Deflated bytes in base 64, of which there must be `size`. No more than those are ever unpacked."""
    stream = zlib.decompressobj()
    result = stream.decompress(base64.b64decode(text), size + 1)
    if len(result) != size or not stream.eof:
        raise ValueError(f"a variable does not hold the {size} bytes that it declares")
    return result
