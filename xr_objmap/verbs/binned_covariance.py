"""`binned_covariance`."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.automatic import with_carried_mean
from ..cf.attributes import difference_attributes, labelled_coordinates, quantified, title_of
from ..data.options import Options
from ..data.problem import Problem, read_problem
from ..data.results import assemble
from ..data.selection import only_one, select_variables
from ..exceptions import ObjmapError, listed
from ..fitting.variogram import Pairs, cells_of, default_windows, lag_keys
from ..model.amount import Amount, check_name, is_quantity, units_of
from ..model.frame import Frame
from ..model.numeric import kernel_of
from ..model.subjects import essence
from ..numerics import limits
from ..numerics.arrays import Floats, spaced
from ..numerics.geometry import HORIZONTAL


def binned_covariance(ds: xr.Dataset, var: Any, options: Options, bins: Any, along: str | None) -> xr.Dataset:
    name = only_one(select_variables(ds, var, options), "binned_covariance")
    problem = read_problem(ds, name, options)
    problem = replace(problem, observed=with_carried_mean(problem.observed, problem.model))
    return variogram_table(problem, bins, along)


def variogram_table(problem: Problem, bins: Any, along: str | None) -> xr.Dataset:
    observed = problem.observed
    frame = observed.frame
    counts = observed.table.counts
    is_joint = problem.transform is None and essence(problem.description) is not None
    if is_joint or [member.name for member in problem.members] != [problem.name]:
        raise ObjmapError(
            f"Bins of lag describe one variable, but the model of {problem.name!r} joins "
            f"{listed(member.name for member in problem.members)}. Name one, with covariance=om.Markov() to "
            "set the stored fit aside, or check the joint model with cross_validate."
        )
    key = _direction(problem, along)
    chosen = observed.table.marked(spaced(np.flatnonzero(counts > 1), 200))
    if not chosen.any():
        raise ObjmapError(f"A binned covariance needs pairs, but {observed.name!r} has too few observations.")
    keys = lag_keys(frame.space, split=key in HORIZONTAL)
    found = Pairs.of(frame, observed.basis, list(observed.table.series(chosen)), keys)
    near = found.near(_windows(problem, found, key))
    if isinstance(bins, Integral) and int(bins) > 0:
        limits.BINS.check(int(bins), "bins=")
        edges = np.linspace(0.0, found.edges(key, near)[-1], int(bins) + 1)
    else:
        edges = found.edges(key, near) if bins is None else _edges(frame, bins, key)
    cell = np.where(near, cells_of(found.lags[key], edges), -1)
    count, lag, covariance, half = found.averages(
        cell, len(edges) - 1, found.lags[key], found.product, found.half_square
    )

    title = title_of(observed.name, observed.attrs)
    unit = frame.length_units(key)

    def lags(values: Floats, long_name: str) -> xr.Variable:
        return xr.Variable("lag", values, {"long_name": long_name} | ({"units": unit} if unit else {}))

    def squared(values: Floats | float, what: str) -> xr.Variable:
        attrs = difference_attributes(f"{what} of {title}", frame.units, power=2)
        return quantified(xr.Variable(("lag",) * np.ndim(values), values, attrs), observed.pint_unit)

    data = {
        "covariance": squared(covariance, "covariance"),
        "semivariance": squared(half, "semivariance"),
        "count": xr.Variable("lag", count.astype(np.int64), {"long_name": "number of pairs", "units": "1"}),
        "variance": squared(found.variance, "variance"),
    }
    coords = {
        "lag": lags(np.where(count > 0, lag, (edges[1:] + edges[:-1]) / 2), f"mean {key} separation"),
        "lag_lower": lags(edges[:-1], "lower edge of the bin"),
        "lag_upper": lags(edges[1:], "upper edge of the bin"),
    }
    result = assemble(
        [(dict(data.items()), labelled_coordinates(dict(coords.items())))],
        observed.axes.source,
        "binned_covariance",
    )
    return result.assign_attrs(title="Binned covariance", along=key)


def _direction(problem: Problem, along: str | None) -> str:
    check_name(along, "along=")
    space = problem.observed.frame.space
    offered = lag_keys(space, split=False) + list(space.horizontal)
    if along is None or along in offered:
        return along or offered[0]
    kind = problem.observed.axes.kind_named(along) or ""
    key = {"lon": "x", "lat": "y"}.get(kind, kind)
    if key not in offered:
        raise ObjmapError(
            f"along= must be one of the mapped axes, {listed(offered)}, not {along!r}. Choose them with "
            "axes=."
        )
    return key


def _windows(problem: Problem, found: Pairs, key: str) -> dict[str, float]:
    """A fitted model says better than the data's extent what counts as near."""
    near = default_windows(found, key)
    frame = problem.observed.frame
    if problem.fit is not None and problem.fit.axes == frame.space.axes:
        lengths = np.min(
            [
                part.metric.lengths
                for part in kernel_of(frame, frame.bind(problem.fit.covariance)).correlations
            ],
            axis=0,
        )
        near = {other: lengths[frame.space.axes.index(frame.spanned(other)[0])] / 5 for other in near}
    return near


def _edges(frame: Frame, bins: Any, key: str) -> Floats:
    count = len(bins) if isinstance(bins, Sequence) else getattr(bins, "size", 0)
    limits.BINS.check(count - 1, "bins=")
    if is_quantity(bins):
        amounts = [Amount(float(value), units_of(bins)) for value in np.ravel(bins.magnitude)]
    else:
        unit = getattr(bins, "attrs", {}).get("units")
        amounts = [
            Amount.of(value, "bins") for value in (bins if isinstance(bins, list | tuple) else np.ravel(bins))
        ]
        amounts = [Amount(amount.value, amount.units or unit) for amount in amounts]
    # Bare edges are in the units of the lags that come back: km on the sphere, and days along dates.
    edges = np.array(
        [
            amount.value if amount.units is None else frame.length(amount, key, "bin edge")
            for amount in amounts
        ]
    )
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise ObjmapError(f"bins= takes a count, or two or more edges in ascending order, not {bins!r}.")
    return edges
