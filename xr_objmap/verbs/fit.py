"""`fit_covariance` and `covariance`."""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import product
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ..fitting.binned import fit_binned
from ..fitting.evidence import Evidence
from ..fitting.likelihood import fit_likelihood
from ..fitting.objective import fitted_noise, signal_is_free
from ..fitting.outcome import slice_variances
from ..labelled import stored
from ..labelled.observations import Observations
from ..model.covariance import Covariance, has_unknowns, parts
from ..model.families import Exponential, Gaussian, Markov, Matern
from ..model.noise import Noise, is_white
from ..numerics.arrays import Floats
from ..problems import ObjmapError, listed, warn
from .problem import Options, Problem, batch_keys, chosen_names, read_problem

#: What a fit chooses among, from rough to smooth.
FAMILIES = (Exponential(), Markov(), Matern(nu=2.5), Gaussian())

_Result = TypeVar("_Result")


def fit_covariance(
    ds: xr.Dataset, var: Any, options: Options, grid: Any, method: str, progress: bool
) -> xr.Dataset:
    if method not in ("likelihood", "binned"):
        raise ObjmapError(f"method must be 'likelihood' or 'binned', not {method!r}.")

    def one(name: Hashable) -> stored.Fit:
        problem = read_problem(ds, name, options, grid, fresh=True)
        return fit_model(problem, problem.model, method, progress)

    fits = each_variable(chosen_names(ds, var, options, fresh=True), one, lenient=var is None)
    return ds.assign_coords({stored.coordinate_name(fit.variable): stored.store(fit) for fit in fits})


def covariance(ds: xr.Dataset, var: Hashable | None) -> Covariance:
    names = stored.fitted_names(ds)
    present = [name for name in names if name in ds.variables] or names
    if var is None and len(present) > 1:
        raise ObjmapError(
            f"There are fits for {listed(present)}. Name one, as in covariance({present[0]!r})."
        )
    fit = stored.load(ds, present[0] if var is None and present else var)
    if fit is None:
        raise ObjmapError(
            f"No fit is stored{'' if var is None else f' for {var!r}'}. Call fit_covariance first, and use "
            f"the Dataset that it returns. There are fits for: {listed(names)}."
        )
    return fit.covariance


def each_variable(names: list[Hashable], work: Callable[[Hashable], _Result], lenient: bool) -> list[_Result]:
    """Work on each variable. If `lenient`, as none was named, any that fail are reported and skipped."""
    results, failures = [], []
    for name in names:
        try:
            results.append(work(name))
        except ObjmapError as error:
            if not lenient:
                raise
            failures.append((name, error))
    if not results:
        raise failures[0][1]
    for name, reason in failures:
        warn(f"Skipped {name!r}. {reason}")
    return results


def fit_model(
    problem: Problem, held: Covariance | None, method: str = "likelihood", progress: bool = False
) -> stored.Fit:
    """Fit what `held` leaves open, and the family too if it is None."""
    observed = problem.observed
    frame = observed.frame
    models = [frame.bind(model) for model in _candidates(held)]
    if not has_unknowns(models[0]):
        return record(problem, models[0], held, method)

    def say(stage: str) -> None:
        if progress:
            print(
                f"Fitting {frame.variable!r} ({observed.count:,} observations): {stage}",
                file=sys.stderr,
                flush=True,
            )

    open_ = sum(amount is None for part in parts(models[0]) for amount in part._amounts.values())
    evidence = Evidence.of(frame, observed.basis, observed.table, open_)
    outcome = (
        fit_likelihood(evidence, models, say) if method == "likelihood" else fit_binned(evidence, models)
    )
    unknowns, scale, scales = outcome.unknowns, 1.0, None
    if unknowns.profiled or (signal_is_free(unknowns) and observed.table.counts.size > 1):
        found = slice_variances(evidence, unknowns.at(outcome.x), unknowns.scaled)
        if not np.isfinite(found).any():
            found = np.full(found.shape, evidence.variance / frame.kernel(unknowns.at(outcome.x)).variance)
        scale = float(np.nanmean(found)) if method == "likelihood" else 1.0
        scales = np.nan_to_num(found / np.nanmean(found), nan=1.0) if found.size > 1 else None
    bound = unknowns.finished(outcome.x, scale)
    say("done")
    if scales is None:
        return record(problem, bound, held, method)
    names, labels = slice_labels(observed)
    by_label = {label: float(f"{value:.6g}") for label, value in zip(labels, scales.ravel(), strict=False)}
    ratio = fitted_noise(bound, unknowns.scaled) / frame.kernel(bound).variance
    return record(problem, bound, held, method, stored.SliceScales(names, by_label, ratio), scales)


def _candidates(held: Covariance | None) -> Iterator[Covariance]:
    """The models to choose among. A fit adds white noise unless there is a plain term of it."""
    if held is not None and not all(term.is_noise for term in held.terms):
        signals: Iterable[Covariance] = [held]
    else:
        signals = FAMILIES if held is None else (family + held for family in FAMILIES)
    for signal in signals:
        yield (signal if any(map(is_white, parts(signal))) else signal + Noise())


def record(
    problem: Problem,
    bound: Covariance,
    held: Covariance | None,
    method: str = "given",
    slices: stored.SliceScales | None = None,
    scales: Floats | float = 1.0,
) -> stored.Fit:
    """A bound model with all that is needed to use it again."""
    observed, options = problem.observed, problem.options
    frame = observed.frame
    return stored.Fit(
        variable=frame.variable,
        covariance=frame.label(bound),
        axes=frame.space.axes,
        sphere=frame.space.sphere,
        held=held,
        mean=observed.mean.given,
        units=frame.units,
        count=observed.count,
        spread=spread(observed, scales),
        method=method,
        may_pool=problem.may_pool,
        batch=tuple(map(str, batch_keys(options.batch))),
        coords=dict(options.coords or {}),
        slices=slices,
    )


def spread(observed: Observations, scales: Floats | float) -> float:
    """The standard deviation of the values within their slices, each taken at a scale of one."""
    weights = np.maximum(observed.table.counts - 1, 0)
    return float(f"{np.sqrt(np.sum(weights * observed.spreads / scales) / max(weights.sum(), 1)):.6g}")


def slice_labels(
    observed: Observations, names: tuple[str, ...] | None = None
) -> tuple[tuple[str, ...], list[str]]:
    """The coordinates that label the slices, and each slice's label; none if a dimension has no coordinate.

    With `names`, those are used, and may include coordinates of which one value has been selected.
    """
    batches = [b for b in observed.roles.batches if b.size > 1 or not b.required]
    own = [str(next(iter(batch.coords), "")) for batch in batches]
    names = tuple(own) if names is None else names
    columns = {name: _texts(batch.labels) if name else [] for name, batch in zip(own, batches, strict=True)}
    rest = {str(k): v for k, v in observed.side.variables.items() if str(k) in names and v.size == 1}
    columns |= {name: _texts(v.values.ravel()) for name, v in rest.items() if name not in columns}
    if set(columns) != set(names) or any(len(set(texts)) < len(texts) for texts in columns.values()):
        return names, []
    order = [list(columns).index(name) for name in names]
    return names, ["|".join(label[i] for i in order) for label in product(*columns.values())]


def _texts(labels: Any) -> list[str]:
    if labels.dtype.kind == "M":
        return list(map(str, labels.astype("datetime64[ms]")))
    if labels.dtype.kind == "f":
        return [f"{value:.7g}" if value % 1 else str(int(value)) for value in np.nan_to_num(labels)]
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in labels]
