"""Area means, and `om.Integral`, of a fitted problem."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes
from ..cf.reprojection import located
from ..cf.variables import Variables
from ..data.integrals import IntegralRule
from ..data.options import MapOptions
from ..data.results import Estimate, Labeller, rechunked
from ..data.targets import read_mask
from ..exceptions import ObjmapError, listed
from ..model.amount import as_names
from ..model.operators import Operator
from .maps import MappedProblem
from .sums import shares_of, usable_cells, weighted_sums


def averaged_dims(dim: Any, sizes: Mapping[Hashable, int], usual: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """The dimensions that `dim=` stands for, among those of the map."""
    if dim is None or dim is Ellipsis:
        return tuple(usual)
    dims = tuple(dict.fromkeys(as_names(dim, "dim=")))
    if not dims or not set(dims) <= sizes.keys():
        raise ObjmapError(f"dim= takes some of the map's dimensions, {listed(sizes)}, not {dim!r}.")
    return dims


def finished_means(result: xr.Dataset, dim: Any, how: MapOptions) -> xr.Dataset:
    """A series stays lazy. Means over the whole target are computed at once."""
    result = result.assign_attrs(title="Mean of an objective map")
    if dim is None:
        result = result.compute()
    return result if dim is None and how.chunks is None else rechunked(result, how.chunks)


def with_integrals(
    variables: Variables,
    mapped: MappedProblem,
    integrals: Mapping[str, Operator],
    how: MapOptions,
    cells: xr.Variable | None = None,
    dims: Sequence[Hashable] = (),
) -> Variables:
    """Some variables and each integral, averaged along any `dims` with the weights of the `cells`."""
    for name, operator in integrals.items():
        estimate, rule = _integral(mapped, operator, how, cells, dims)
        found = Labeller(name, rule.attrs, mapped.problem.observed.pint_unit).variables(estimate)
        variables = merged(variables, found)
    return variables


def merged(variables: Variables, more: Variables) -> Variables:
    taken = [name for name in more if name in variables]
    if taken:
        raise ObjmapError(f"The name {listed(taken)} is already taken in the result. Rename one of the two.")
    return variables | more


def integral_weights(
    rule: IntegralRule, usable: xr.Variable, cells: xr.Variable | None, dims: Sequence[Hashable]
) -> tuple[xr.Variable, list[Hashable]]:
    """The weights of the `usable` nodes in the mean of an integral along `dims`, and all that is summed."""
    weights = rule.weights * usable
    across = [d for d in dims if d not in rule.dims]
    if cells is not None and across:
        along = [d for d in rule.dims if d in cells.dims]
        wet = (weights != 0).any(list(rule.dims))
        weights = weights * shares_of(cells.sum(along) * wet, across)
    return weights, [*across, *rule.dims]


def _integral(
    mapped: MappedProblem,
    operator: Operator,
    how: MapOptions,
    cells: xr.Variable | None,
    dims: Sequence[Hashable],
) -> tuple[Estimate, IntegralRule]:
    problem = mapped.problem
    observed = problem.observed
    index = mapped.shown[0]
    output = problem.outputs[index]
    target = mapped.targets.axes.unmoved
    latitude = float(np.mean(observed.axes["lat"].ends)) if observed.axes.has("lat") else 45.0
    rule = IntegralRule.of(operator, target, output.name, output.attrs, latitude)
    axes = Axes(rule.grid, problem.options.coords)
    if observed.roles.sphere:
        axes = axes.in_degrees()
    problem = replace(problem, target=located(axes, observed.axes))
    mask = rule.at_nodes(read_mask(how.mask, target, mapped.targets.sizes))
    at_nodes = replace(mapped, targets=problem.targets(xr.DataArray(mask)))
    unmapped = [d for d in rule.dims if d not in at_nodes.targets.mapped]
    if unmapped:
        raise ObjmapError(
            f"{operator!r} acts along {listed(unmapped)}, which is not mapped. Add that axis to axes=, and "
            "give the covariance a length along it."
        )
    weights, summed = integral_weights(rule, usable_cells(at_nodes, index), cells, dims)
    # No instrument measures the nodes one by one, so their noise has no meaning.
    return weighted_sums(at_nodes, index, weights, summed, replace(how, include_noise=False)), rule
