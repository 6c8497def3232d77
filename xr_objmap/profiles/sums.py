"""Means and integrals of mapped profiles. Each mode's weighted sum has its error, and those add."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.integrals import averaged_dims, finished_means, integral_weights, merged
from ..analysis.maps import MappedProblem
from ..analysis.sums import shares_of, usable_cells, weighted_sums
from ..cf.variables import Variables
from ..data.integrals import IntegralRule
from ..data.options import MapOptions, Options, check_target
from ..data.results import Estimate, Labeller, assemble
from ..data.selection import only_one
from ..data.targets import cell_sizes, given_weights
from ..exceptions import ObjmapError
from ..model.operators import Operator, split_integrals
from ..model.subjects import checked_operators
from ..numerics.arrays import Floats
from .coefficients import BAND
from .field import PART, ProfileField, variance_of
from .fitting import field_on, recalled
from .operators import SplitOperator, derived_map, horizontal_parts


@dataclass(frozen=True)
class _Sum:
    """A field times some weights, summed along some dimensions."""

    field: ProfileField
    weights: xr.Variable  #: zero where cells do not count
    dims: Sequence[Hashable]

    @property
    def down(self) -> list[Hashable]:
        return [d for d in self.dims if d in self.field.columns.down]

    @property
    def across(self) -> list[Hashable]:
        return [d for d in self.dims if d not in self.field.columns.down]

    @cached_property
    def factors(self) -> tuple[xr.Variable, xr.Variable] | None:
        """The weights as a horizontal factor times a vertical one, if they are such a product."""
        columns = self.field.columns
        if set(columns.vertical.depth.dims) - set(columns.down):
            return None
        weights = self.weights.stack(objmap_cell=columns.down) if columns.down else None
        if weights is None:
            return self.weights, xr.Variable((), 1.0)
        table = weights.values.reshape(-1, weights.shape[-1])
        heaviest = int(np.abs(table).sum(axis=0).argmax())
        profile = table[:, heaviest] @ table / (table[:, heaviest] @ table[:, heaviest] or 1.0)
        if np.abs(np.outer(table[:, heaviest], profile) - table).max() > 1e-9 * np.abs(table).max():
            return None
        shape = [self.weights.sizes[d] for d in columns.down]
        return weights[..., heaviest], xr.Variable(columns.down, profile.reshape(shape))

    def of(self, values: xr.Variable) -> xr.Variable:
        """The sum of a map."""
        counted = self.weights != 0
        total = (values.where(counted, 0.0) * self.weights).sum(self.dims, skipna=False)
        return total.where(counted.any(self.dims))  # type: ignore[no-any-return]

    def _at(self, shapes: Floats, *dims: str) -> xr.Variable:
        found = self.field.columns.vertical.at(self.field.profiles.by_level(shapes), *dims)
        return xr.Variable(found.dims, np.nan_to_num(found.values))

    def _split(self, shapes: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
        """The weight of each column in the sum of these vertical shapes, and a factor that they all share."""
        if self.factors is not None:
            return self.factors[0], (self.factors[1] * shapes).sum(self.down)
        own = [d for d in shapes.dims if d in (BAND, PART)]
        found = xr.dot(xr.DataArray(self.weights), xr.DataArray(shapes), dim=self.down, optimize=True)
        return found.variable.transpose(..., *own), xr.Variable((), 1.0)

    def _variance(self, mapped: MappedProblem, index: int, weights: xr.Variable, how: MapOptions) -> Any:
        """Of the error of a horizontal field's weighted sum."""
        if not self.across:
            return variance_of(mapped.estimates(how)[index]) * weights**2
        found = variance_of(weighted_sums(mapped, index, weights, self.across, how))
        return found.where((weights != 0).any(self.across), 0.0)

    def mapped_variance(self, shapes: Floats, index: int, how: MapOptions) -> Any:
        """What the maps of the modes add to the error, given their (mode, level) shapes."""
        total: Any = 0.0
        for mapped, shape in zip(self.field.maps, shapes, strict=True):
            weights, factor = self._split(self._at(shape))
            total = total + self._variance(mapped, index, weights, how) * factor**2
        return total

    def left_out_variance(self, shapes: Floats) -> Any:
        """The modes left out are independent from column to column, but for the error of their mean."""
        if not len(shapes):
            return 0.0
        weights, factor = self._split(self._at(shapes, PART))
        common = 1 / len(self.field.modes.scores)
        each = (1 - common) * (weights**2).sum(self.across) + common * weights.sum(self.across) ** 2
        return (each * factor**2).sum(PART)

    def unseen_variance(self, matrix: Floats, how: MapOptions) -> Any:
        """What short casts add."""
        short = self.field.short_casts
        if short is None:
            return 0.0
        weights, factor = self._split(self._at(short.loadings @ matrix, BAND, PART))
        excess = short.excess(
            lambda mapped: self._variance(mapped, 0, weights, how), weights.sum(self.across) ** 2
        )
        return (excess * factor**2).sum([BAND, PART], skipna=False)

    def estimate(
        self,
        mapped: Estimate,
        how: MapOptions,
        matrix: Floats | None = None,
        index: int = 0,
        gain: float = 1.0,
    ) -> Estimate:
        """From the map of the field or, with the arguments of a `SplitOperator`, from that of an operator."""
        estimate = mapped.each(self.of)
        if "error" not in how.outputs:
            return estimate
        field = self.field
        how = replace(how, outputs=("error",))
        matrix = np.eye(len(field.average)) if matrix is None else matrix
        variance = self.mapped_variance(field.shapes @ matrix, index, how)
        if gain:
            unmapped = self.left_out_variance(field.left_out @ matrix) + self.unseen_variance(matrix, how)
            variance = variance + gain**2 * unmapped
        error = (variance**0.5).where(estimate.value.notnull())
        return replace(
            estimate, error=error.transpose(*estimate.value.dims), with_noise=bool(how.include_noise)
        )


def _plain(how: MapOptions) -> MapOptions:
    """The options of the maps that are summed."""
    return replace(how, outputs=tuple(name for name in how.outputs if name == "background"))


def _usable(field: ProfileField) -> xr.Variable:
    """True at the points of the result that are wanted and have a value."""
    columns = field.columns
    reached = columns.vertical.at(field.profiles.by_level(field.average)).notnull()
    usable: xr.Variable = usable_cells(field.maps[0], 0) & reached & columns.wet
    if isinstance(field.mean.given, xr.DataArray):
        usable = usable & columns.background(field.mean, field.profiles.casts, {}).notnull().compute()
    return usable


def integrals_of(
    field: ProfileField,
    integrals: Mapping[str, Operator],
    how: MapOptions,
    cells: xr.Variable | None = None,
    dims: Collection[Hashable] = (),
) -> Variables:
    """Each integral, averaged along any `dims` with the weights of the `cells`."""
    casts = field.profiles.casts
    observed = casts.observed
    variables: Variables = {}
    for name, operator in integrals.items():
        columns = field.columns
        rule = IntegralRule.of(operator, columns.axes, field.name, observed.attrs, casts.latitude, linear="z")
        at_nodes = columns.at_nodes(rule, casts)
        if set(rule.dims) <= set(columns.down):
            nodes = replace(field, columns=at_nodes)
        else:
            nodes = field.on(at_nodes)
        if set(rule.dims) & set(at_nodes.down):
            _check_reached(nodes, operator, rule)
        weights, summed = integral_weights(rule, _usable(nodes), cells, list(dims))
        # No instrument measures a line of casts, so only an integral of one column has a cast's noise.
        own = how if set(rule.dims) <= set(columns.down) else replace(how, include_noise=False)
        estimate = _Sum(nodes, weights, summed).estimate(nodes.estimate(_plain(how)), own)
        variables = merged(variables, Labeller(name, rule.attrs, observed.pint_unit).variables(estimate))
    return variables


def _check_reached(field: ProfileField, operator: Operator, rule: IntegralRule) -> None:
    vertical = field.columns.vertical
    missing = vertical.at(field.profiles.by_level(field.average)).isnull()
    if (missing & field.columns.wet & (rule.weights != 0)).any():
        levels = vertical.levels[field.profiles.reached]
        unit = field.profiles.casts.depth.units or ""
        raise ObjmapError(
            f"{operator!r} reaches past the levels at which {field.name!r} is mapped, {levels[0]:g} to "
            f"{levels[-1]:g} {unit}. Give limits between those, or map levels that span the limits; extend= "
            "carries the casts up to the surface."
        )


def average_profiles(
    ds: xr.Dataset,
    grid: Any,
    names: list[Hashable],
    options: Options,
    how: MapOptions,
    weights: Any,
    derive: Any,
    dim: Any,
) -> xr.Dataset:
    """`average`, where `covariance` is a result of `interpolate_profiles`."""
    check_target(grid, "average")
    if "skill" in how.outputs:
        raise ObjmapError("A mean of mapped profiles has no skill. Leave that out of outputs=.")
    local, integrals = split_integrals(checked_operators(derive, "derive"))
    if local or integrals:
        only_one(names, "derive=")

    def one(name: Hashable) -> tuple[Variables, Variables]:
        field = field_on(ds, grid, name, *recalled(options, name), how.mask, horizontal_parts(local))
        targets = field.maps[0].targets
        sizes = {**targets.sizes, **field.columns.vertical.depth.sizes}
        dims = averaged_dims(dim, sizes, [*targets.mapped, *field.columns.down])
        if weights is None:
            cells = cell_sizes(targets, field.maps[0].problem.observed.frame.space) * field.columns.thickness
        else:
            cells = given_weights(weights, replace(targets, axes=field.columns.axes, sizes=sizes))
        cells = cells.set_dims({**cells.sizes, **{d: sizes[d] for d in dims}})
        mean = _Sum(field, shares_of(cells * _usable(field), dims), dims)
        variables = field.variables(mean.estimate(field.estimate(_plain(how)), how))
        for key, operator in local.items():
            variables = merged(variables, _derived_mean(mean, key, SplitOperator.of(operator), how))
        variables = merged(variables, integrals_of(field, integrals, how, cells, dims))
        return variables, {key: v for key, v in field.coordinates().items() if not set(v.dims) & set(dims)}

    return finished_means(assemble(map(one, names), ds, "average"), dim, how)


def _derived_mean(mean: _Sum, name: str, split: SplitOperator, how: MapOptions) -> Variables:
    field = mean.field
    mapped, attrs = derived_map(field, name, split, _plain(how))
    matrix, gain, _ = split.bound(field, name)
    found = mean.estimate(mapped, replace(how, include_noise=False), matrix, split.output(field, name), gain)
    return Labeller(name, attrs, field.profiles.casts.observed.pint_unit).variables(found)
