"""`derive=` for profiles. An operator's vertical part acts on the modes, and the rest on their maps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from ..analysis.integrals import merged
from ..cf.attributes import Attributes, title_of
from ..cf.variables import Variables
from ..data.integrals import thickness_units
from ..data.lazy import summed
from ..data.options import MapOptions
from ..data.results import Estimate, Labeller
from ..exceptions import ObjmapError
from ..kernels.functionals import LinearFunctional
from ..model import units
from ..model.amount import Amount
from ..model.operators import Average, Combination, Derivative, Measure, Operand, Operator
from ..numerics.arrays import Floats
from .columns import LEVEL
from .field import MODE, ProfileField, stack


@dataclass(frozen=True, repr=False)
class _Value(Operator):
    """The field as it is."""

    def _measure(self, subject: Operand) -> Measure:
        return subject.field


@dataclass(frozen=True)
class _Down:
    """A vertical operator: a derivative of some order, or the mean over a width."""

    order: int = 0
    width: Amount | None = None

    def matrix(self, field: ProfileField) -> Floats:
        """(level, level), to multiply profiles from the right. Derivatives are centred differences."""
        casts = field.profiles.casts
        levels = field.columns.vertical.levels[field.profiles.reached]
        matrix: Floats = np.eye(len(levels))
        if self != _Down() and len(levels) <= max(self.order, 1):
            raise ObjmapError(
                f"An operator along z acts between the target's levels, but casts reach only {len(levels)} "
                "of them. Give the target more."
            )
        sign = -1.0 if field.columns.upwards(casts) else 1.0
        for _ in range(self.order):
            matrix = np.asarray(np.gradient(matrix, sign * levels * thickness_units(casts.depth)[1], axis=1))
        if self.width is not None:
            # A box that reaches past the levels is cut short there.
            half = casts.thickness_of(self.width, "width") / 2
            top = np.maximum(levels - half, levels[0])
            bottom = np.minimum(levels + half, levels[-1])
            integral = make_interp_spline(levels, matrix, k=1).antiderivative()
            matrix = (integral(bottom) - integral(top)).T / (bottom - top)
        return matrix

    def of(self, measure: Measure, field: ProfileField) -> Measure:
        """For the units of its result."""
        unit = thickness_units(field.profiles.casts.depth)[0]
        return measure.times(1.0, f"{unit}-{self.order}" if unit else "1") if self.order else measure


@dataclass(frozen=True)
class SplitOperator:
    """A sum of vertical operators, each with its factor, applied after one horizontal operator."""

    operator: Operator
    across: Operator | None
    down: tuple[tuple[Amount, _Down], ...]

    @classmethod
    def of(cls, operator: Operator) -> "SplitOperator":
        terms = [(factor, *_parts(term)) for factor, term in operator._terms]
        if all(across is None for _, across, _ in terms):
            return cls(operator, None, tuple((factor, down) for factor, _, down in terms))
        if len({down for _, _, down in terms}) > 1:
            raise ObjmapError(
                f"{operator!r} adds terms that differ both along z and across it, but profiles are mapped in "
                "those directions apart. Derive the terms under separate names, or use interpolate."
            )
        combined = Combination(tuple((factor, across or _Value()) for factor, across, _ in terms))
        return cls(operator, combined, ((Amount(1.0), terms[0][2]),))

    def output(self, field: ProfileField, name: str) -> int:
        """Which output of the modes' maps it acts on."""
        names = [output.name for output in field.maps[0].problem.outputs]
        return 0 if self.across is None else names.index(_output_name(name))

    def bound(self, field: ProfileField, name: str) -> tuple[Floats, float, Attributes]:
        """Its vertical matrix, what its horizontal part makes of a constant, and its result's attributes."""
        if isinstance(field.mean.given, xr.DataArray):
            raise ObjmapError(
                f"{self.operator!r} cannot act on profiles about a background field. Leave mean= out, or map "
                "the anomalies."
            )
        observed = field.profiles.casts.observed
        output = field.maps[0].problem.outputs[self.output(field, name)]
        start = Measure(LinearFunctional.value(), output.attrs.get("units"))
        measures = [down.of(start, field).times(factor.value, factor.units) for factor, down in self.down]
        unit = measures[0].units
        matrix = np.zeros(1)
        for measure, (_, down) in zip(measures, self.down, strict=True):
            scale = units.factor(measure.units, unit) if measure.units and unit else 1.0
            if scale is None:
                raise ObjmapError(
                    f"The terms of {self.operator!r} are in {unit!r} and {measure.units!r}, which cannot be "
                    "added. Give a factor with units."
                )
            matrix = matrix + scale * measure.functional.gain(0) * down.matrix(field)
        gain = output.functional.gain(0)
        attrs: Attributes = {"long_name": f"{self.operator!r} of {title_of(field.name, observed.attrs)}"}
        if unit == units.for_difference(observed.attrs.get("units")) and np.allclose(
            gain * matrix.sum(axis=0), 1
        ):
            return matrix, gain, attrs | {"units": observed.attrs.get("units")}
        return matrix, gain, attrs | {"units": unit, "units_metadata": "temperature: difference"}


def _parts(term: Operator) -> tuple[Operator | None, _Down]:
    if isinstance(term, Derivative):
        axes = [axis for axis in term.axes if axis != "z"]
        return Derivative(*axes) if axes else None, _Down(order=term.axes.count("z"))
    if isinstance(term, Average):
        widths = dict(term.widths)
        width = widths.pop("z", None)
        return Average(**widths) if widths else None, _Down(width=width)
    return term, _Down()


def _output_name(name: str) -> str:
    return f"objmap_derived_{name}"


def horizontal_parts(operators: Mapping[str, Operator]) -> dict[str, Operator]:
    """What the map of each mode must derive."""
    split = {name: SplitOperator.of(operator) for name, operator in operators.items()}
    return {_output_name(name): one.across for name, one in split.items() if one.across is not None}


def derived_maps(field: ProfileField, operators: Mapping[str, Operator], how: MapOptions) -> Variables:
    variables: Variables = {}
    for name, operator in operators.items():
        estimate, attrs = derived_map(field, name, SplitOperator.of(operator), how)
        labeller = Labeller(name, attrs, field.profiles.casts.observed.pint_unit)
        variables = merged(variables, labeller.variables(estimate))
    return variables


def derived_map(
    field: ProfileField, name: str, split: SplitOperator, how: MapOptions
) -> tuple[Estimate, Attributes]:
    """The lazy map of an operator. What the modes' maps leave out adds no error to a gradient across."""
    matrix, gain, attrs = split.bound(field, name)
    signal = replace(how, include_noise=False)
    found = stack([one.estimates(signal)[split.output(field, name)] for one in field.maps])
    like = found.value[0]
    shapes = field.at(field.shapes @ matrix, like, MODE)
    centre = field.at((field.average + field.profiles.casts.observed.offset) @ matrix * gain, like)
    value = centre + summed(found.value, shapes, MODE)
    correction = field.correction(found.value) if split.across is None else None
    if correction is not None:
        weights = field.at(matrix, like, LEVEL)
        value = value + summed(correction, weights, LEVEL)
    estimate = Estimate(value)
    if found.error is not None:
        variance = summed(found.error**2, shapes**2, MODE)
        if gain:
            left_out = field.at(np.square(field.left_out @ matrix).sum(axis=0), like)
            variance = variance + gain**2 * (left_out + field.unseen(like, False, matrix))
        estimate = replace(estimate, error=variance**0.5)
    if found.background is not None:
        estimate = replace(estimate, background=centre + summed(found.background, shapes, MODE))
    return estimate.each(field.columns.arranged), attrs
