"""Fitting a problem's model, for any verb that needs one."""

import sys
from dataclasses import replace

import numpy as np

from ..fitting.binned import fit_binned
from ..fitting.evidence import Evidence
from ..fitting.likelihood import fit_likelihood, is_needed, refine
from ..fitting.objective import signal_is_free
from ..fitting.outcome import Outcome, slice_variances
from ..labelled import stored
from ..labelled.sites import with_casts
from ..model.amount import Amount
from ..model.covariance import Covariance, has_unknowns, parts
from ..model.families import Exponential, Gaussian, Markov, Matern
from ..model.frame import Frame
from ..model.joint import POSITION
from ..model.names import as_names
from ..model.noise import Noise
from ..model.parameters import smoothness
from ..model.subjects import Field
from ..numerics.arrays import Floats
from .local import with_local_fields
from .problem import Problem
from .slices import labelled_scales, spread

#: What a fit chooses among, from rough to smooth.
FAMILIES = (Exponential(), Markov(), Matern(nu=2.5), Gaussian())


def lacks_signal(model: Covariance | None) -> bool:
    """Whether a fit has to choose the family."""
    return model is None or all(term.is_noise for term in model.terms)


def needs_fit(model: Covariance | None, frame: Frame) -> bool:
    return model is None or lacks_signal(model) or has_unknowns(frame.bind(model))


def fit_again(problem: Problem, fit: stored.Fit) -> stored.Fit:
    """A fit of this problem, made as another was."""
    return fit_model(problem, fit.held, fit.method, local=fit.local)


def fit_model(
    problem: Problem,
    held: Covariance | None,
    method: str = "likelihood",
    progress: bool = False,
    local: Amount | None = None,
) -> stored.Fit:
    """Fit what `held` leaves open, and the family too if it is None."""
    observed = problem.observed
    frame = observed.frame
    models = [frame.bind(frame.with_noise(model)) for model in _candidates(held, frame.order)]
    if not has_unknowns(models[0]) and local is None:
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
    choosing = method == "likelihood" and len(models) > 1 and problem.cast_errors
    if choosing and (casts := with_casts(observed)) is not None:
        say("testing for an error that is common to each position")
        common = Noise(by=POSITION, length={"z": None} if "z" in frame.space.axes else None)
        richer = [
            casts.frame.bind(frame.with_noise(model) + common) for model in _candidates(held, frame.order)
        ]
        others = evidence.of_casts(casts.frame, casts.basis, casts.table)
        if is_needed(others, richer):
            problem, observed, evidence, models = replace(problem, observed=casts), casts, others, richer
    outcome = (
        fit_likelihood(evidence, models, say) if method == "likelihood" else fit_binned(evidence, models)
    )
    bound, scales = _sized(evidence, outcome, method)
    if local is not None:
        say("letting the variance and the lengths vary")
        template = with_local_fields(observed, evidence, models[outcome.choice], bound, local)
        outcome = refine(evidence, template, outcome)
        bound, scales = _sized(evidence, outcome, method)
    outcome.report(evidence)
    say("done")
    noise = tuple(i for i, part in enumerate(parts(bound)) if part.is_noise and i in outcome.unknowns.scaled)
    slices = None if scales is None else labelled_scales(observed, scales, noise)
    return replace(
        record(problem, bound, held, method, slices, 1.0 if scales is None else scales), local=local
    )


def _sized(evidence: Evidence, outcome: Outcome, method: str) -> tuple[Covariance, Floats | None]:
    """The fitted model and, in a batch whose variances are free, that of each slice over the model's."""
    unknowns, model = outcome.unknowns, outcome.unknowns.at(outcome.x)
    if not unknowns.profiled and not (signal_is_free(unknowns) and evidence.table.counts.size > 1):
        return unknowns.finished(outcome.x), None
    found = slice_variances(evidence, model, unknowns.scaled)
    if not np.isfinite(found).any():
        found = np.full(found.shape, evidence.variance / evidence.frame.kernel(model).variance)
    bound = unknowns.finished(outcome.x, float(np.nanmean(found)) if method == "likelihood" else 1.0)
    return bound, np.nan_to_num(found / np.nanmean(found), nan=1.0) if found.size > 1 else None


def _candidates(held: Covariance | None, order: int) -> list[Covariance]:
    """The models to choose among, for a field that must have derivatives of this order."""
    if held is not None and not lacks_signal(held):
        return [held]
    return [family if held is None else family + held for family in FAMILIES if smoothness(family) > order]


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
        batch=tuple(map(str, as_names(options.batch, "batch="))),
        coords=dict(options.coords or {}),
        slices=slices,
        subject=None if problem.description == Field(problem.name) else problem.description,
    )
