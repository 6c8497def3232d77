"""What a description means: its fields, what each variable measures of them, and what the map gives."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..cf.attributes import title_of
from ..cf.axes import Axes
from ..cf.variables import dequantified, units_in
from ..exceptions import ObjmapError, warn
from ..kernels.functionals import EQUATOR, LinearFunctional
from ..model import units
from ..model.frame import Frame
from ..model.operators import Measure, Operand, Operator
from ..model.parameters import POTENTIAL
from ..model.physics import OMEGA
from ..model.subjects import Coupled, Currents, Description
from ..numerics.geometry import HORIZONTAL
from .means import MeanModel

GRAVITY = 9.80665


@dataclass(frozen=True)
class Output:
    """One quantity of a map. `attrs` are as those of an observed variable."""

    name: Hashable
    attrs: Mapping[Hashable, Any]
    functional: LinearFunctional = field(default_factory=LinearFunctional.value)
    like: Hashable | None = None  #: the variable whose noise a new observation of it would have
    mean: MeanModel | None = None  #: gives its background
    offset: float = 0.0  #: the known part of its mean, apart from a background
    shown: bool = True


@dataclass(frozen=True)
class Quantities:
    fields: dict[str, str | None]  #: with their units
    measures: dict[Hashable, Measure]  #: by observed variable
    outputs: list[Output]


def observed_names(description: Description, available: Any) -> list[Hashable]:
    """The variables that a description reads. Its field need not be one, if something else observes it."""
    if isinstance(description, Coupled):
        return list(description.names)
    if isinstance(description, Currents):
        others: list[Hashable] = [name for name in (description.u, description.v, description.radial) if name]
    else:
        others = list(description.observe)
    direct = description.name in available and (not isinstance(description, Currents) or description.height)
    return [description.name, *others] if direct or not others else others


def quantities_of(
    description: Description,
    sides: Mapping[Hashable, Axes],
    frame: Frame,
    target: Axes | None,
    derive: Mapping[str, Operator],
) -> Quantities:
    attrs = {name: _attributes(axes, name) for name, axes in sides.items()}
    first = next(iter(sides.values()))
    subject = Operand(
        frame,
        Measure(LinearFunctional.value(), attrs.get(description.name, {}).get("units"), False),
        _upwards(first),
    )
    if isinstance(description, Coupled):
        measures = {
            name: Measure(LinearFunctional.value(i), attrs[name]["units"], False)
            for i, name in enumerate(attrs)
        }
        outputs = [Output(name, attrs[name], measures[name].functional, name) for name in description.wanted]
        if derive and len(outputs) > 1:
            raise ObjmapError("derive= acts on one variable. Name one of the coupled variables.")
        scheme = Quantities({str(name): own["units"] for name, own in attrs.items()}, measures, outputs)
        subject = replace(subject, field=measures[outputs[0].name])
    elif isinstance(description, Currents):
        scheme, subject = _currents(description, attrs, subject, first)
    else:
        name = description.name
        if name not in attrs:
            subject = replace(
                subject,
                field=Measure(
                    LinearFunctional.value(), _implied_units(description.observe, attrs, subject), False
                ),
            )
        measures = {name: subject.field} if name in attrs else {}
        measures |= {key: operator._measure(subject) for key, operator in description.observe.items()}
        own = attrs.get(name, {"units": subject.field.units})
        scheme = Quantities({str(name): own["units"]}, measures, [Output(name, own, like=name)])
    if target is not None and target.has("z") and "z" in frame.space.axes:
        subject = replace(subject, upwards=_upwards(target) if target["z"].signed else subject.upwards)
    scheme.outputs.extend(
        _derived(name, operator, subject, scheme.outputs[0]) for name, operator in derive.items()
    )
    return scheme


def _attributes(axes: Axes, name: Hashable) -> dict[Hashable, Any]:
    variable = dequantified(axes.variables[name])[0]
    return {**variable.attrs, "units": units_in(name, variable)}


def _upwards(axes: Axes) -> bool:
    return axes.has("z") and axes["z"].flipped


def _implied_units(
    observe: Mapping[str, Operator], attrs: Mapping[Hashable, Any], subject: Operand
) -> str | None:
    """The units of a field that is seen only through operators."""
    name, operator = next(iter(observe.items()))
    own = units.parse(attrs[name]["units"] or "")
    measure = operator._measure(replace(subject, field=Measure(LinearFunctional.value(), "1", False)))
    if own is None or not measure.difference:
        return attrs[name]["units"]  # type: ignore[no-any-return]
    return units.spell(units.of_difference(own) / units.parse(measure.units or "1"))


def _derived(name: str, operator: Operator, subject: Operand, source: Output) -> Output:
    measure = operator._measure(subject)
    known = {
        "Vorticity": ("relative vorticity", "ocean_relative_vorticity"),
        "Divergence": ("divergence of the flow", None),
    }
    long_name, standard = known.get(
        type(operator).__name__, (f"{operator!r} of {title_of(source.name, source.attrs)}", None)
    )
    attrs: dict[Hashable, Any] = {"long_name": long_name, "units": measure.units, "standard_name": standard}
    if measure.difference:
        attrs["units_metadata"] = "temperature: difference"
    elif type(operator).__name__ == "Average":
        attrs["standard_name"] = source.attrs.get("standard_name")
    return Output(name, attrs, measure.functional)


def _currents(
    currents: Currents, attrs: dict[Hashable, Any], subject: Operand, axes: Axes
) -> tuple[Quantities, Operand]:
    frame = subject.frame
    name = currents.name
    if frame.space.horizontal != HORIZONTAL:
        raise ObjmapError("Currents need both horizontal axes, in the observations and in the target.")
    bare = [str(key) for key, own in attrs.items() if not own["units"]] + [
        a for a in HORIZONTAL if not frame.length_units(a)
    ]
    if bare:
        warn(
            f"For the currents, {' and '.join(map(repr, bare))} had no units, so metres and seconds are "
            "assumed. Set their 'units' attributes."
        )
    own = attrs.get(name) or {
        "long_name": "sea surface height" if currents.height else "streamfunction",
        "units": "m" if currents.height else "m2 s-1",
    }
    own = {**own, "units": own["units"] or "m"}
    psi = Measure(LinearFunctional.value(), own["units"], False)
    subject = replace(subject, field=psi)

    def slope(functional: LinearFunctional, axis: str) -> LinearFunctional:
        return subject.derivative(Measure(functional, None), axis).functional

    u = slope(psi.functional, "y").times(-1.0)
    v = slope(psi.functional, "x")
    if currents.height:
        metres = units.factor(own["units"], "m")
        if metres is None:
            raise ObjmapError(
                f"The height {name!r} is in {own['units']!r}, which cannot be converted to 'm'."
            )
        factor = metres * GRAVITY / (2 * OMEGA)
        if not frame.space.sphere:
            factor /= np.sin(np.radians(_latitude(currents, axes)))
        u = u.times(factor, sine=-frame.space.sphere)
        v = v.times(factor, sine=-frame.space.sphere)
    fields = {name: own["units"]}
    if currents.divergent:
        u = u + slope(LinearFunctional.value(1), "x")
        v = v + slope(LinearFunctional.value(1), "y")
        fields[POTENTIAL] = "m2 s-1"
    functionals = {currents.u: u, currents.v: v, currents.radial: u.times(heading=1) + v.times(heading=2)}
    measures = {key: psi if key == name else Measure(functionals[str(key)], "m s-1") for key in attrs}
    outputs = [Output(name, own, like=name)]
    for key, way, functional, source in (("u", "eastward", u, currents.u), ("v", "northward", v, currents.v)):
        way = way if frame.space.sphere else {"u": "x", "v": "y"}[key]
        standard = f"{way}_sea_water_velocity" if frame.space.sphere else f"sea_water_{way}_velocity"
        if currents.height and not currents.divergent:
            standard = f"surface_geostrophic_{standard}"
        labels: dict[Hashable, Any] = {
            "standard_name": standard,
            "long_name": f"{way} velocity",
            "units": "m s-1",
        }
        outputs.append(Output(key, labels, functional, source or currents.radial))
    return Quantities(fields, measures, outputs), replace(subject, flow=(u, v))


def _latitude(currents: Currents, axes: Axes) -> float:
    """That of an f-plane."""
    if currents.latitude is None and not axes.has("lat"):
        raise ObjmapError("Geostrophy on a plane needs a latitude. Give om.Currents(..., latitude=...).")
    latitude = float(np.mean(axes["lat"].ends)) if currents.latitude is None else currents.latitude
    if not EQUATOR <= abs(latitude) <= 90:
        raise ObjmapError(
            f"Geostrophy needs a latitude from {EQUATOR:g} to 90 degrees off the equator, not {latitude:g}."
        )
    return latitude
