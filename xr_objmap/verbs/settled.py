"""A problem's model made final: fitted if it must be, checked against the data, and in the solver's terms."""

from dataclasses import dataclass, replace

import numpy as np

from ..fitting.evidence import Evidence
from ..fitting.outcome import slice_variances
from ..labelled import stored
from ..labelled.observations import Observations
from ..model import units
from ..model.covariance import Covariance, has_unknowns, parts
from ..model.frame import white_noise
from ..numerics.arrays import Floats
from ..numerics.kernel import Kernel
from ..problems import listed, warn
from ..tiles.job import Job
from ..tiles.table import NoiseLevels
from .checks import needed_jitter
from .fit import fit_model, record, slice_labels, spread
from .problem import Problem


@dataclass(frozen=True)
class Settled:
    fit: stored.Fit
    bound: Covariance
    kernel: Kernel  #: with a variance of one
    noise: NoiseLevels

    def job(self, problem: Problem, error: bool) -> Job:
        tolerance = problem.options.tolerance
        return Job(
            self.kernel, problem.observed.basis, tolerance, self.kernel.reach(tolerance or 0.02), error
        )

    @property
    def result_record(self) -> stored.Fit:
        """The fit as a result keeps it, without a background field."""
        return replace(self.fit, mean=stored.UNRECORDED) if hasattr(self.fit.mean, "dims") else self.fit


def settle(problem: Problem) -> Settled:
    observed, fit, model = problem.observed, problem.fit, problem.model
    frame = observed.frame
    if fit is not None and (fit.axes, fit.sphere) != (frame.space.axes, frame.space.sphere):
        if fit.held is None or has_unknowns(fit.held) or fit.method != "given":
            warn(
                f"The stored fit of {frame.variable!r} is for the axes {listed(fit.axes)}, but "
                f"{listed(frame.space.axes)} are mapped here, so it is fitted again. To fit once, pass the "
                "target as fit_covariance(grid=...)."
            )
            fit = fit_model(problem, fit.held, fit.method)
        else:
            model, fit = fit.held, None
    if fit is None:
        if model is None or all(term.is_noise for term in model.terms) or has_unknowns(frame.bind(model)):
            fit = fit_model(problem, model)
        else:
            fit = record(problem, frame.bind(model), model)
    bound = replace(frame, units=frame.units or fit.units).bind(fit.covariance)
    kernel = frame.kernel(bound)
    scales = _scales(observed, fit, bound)
    if fit is problem.fit:
        _check_spread(observed, fit, scales)
    ratio, variance = white_noise(bound, kernel.variance)
    held = variance / kernel.variance - (fit.slices.noise_ratio if fit.slices else 0.0)
    white = ratio + (held if held > 1e-5 * ratio else 0.0) * (1 / scales - 1)
    noise = NoiseLevels(white, kernel.variance * scales)
    noise = replace(noise, white=white + needed_jitter(observed, kernel.normalised(), noise))
    return Settled(
        replace(fit, variable=frame.variable, mean=observed.mean.given), bound, kernel.normalised(), noise
    )


def _scales(observed: Observations, fit: stored.Fit, bound: Covariance) -> Floats:
    """The variance of each slice over the model's: stored by label, or found with the rest held."""
    table = observed.table
    if fit.slices is None:
        return np.ones(table.counts.shape)
    labels = slice_labels(observed, fit.slices.names)[1] or [""] * table.counts.size
    scales = np.array([fit.slices.scales.get(label, np.nan) for label in labels]).reshape(table.counts.shape)
    if np.isnan(scales).any():
        every = list(parts(bound))
        fitted = frozenset([i for i, part in enumerate(every) if part.is_noise and not part._options][-1:])
        evidence = Evidence(observed.frame, observed.basis, table, [], {}, 1.0)
        found = slice_variances(
            evidence, bound, fitted if fit.slices.noise_ratio else frozenset(), np.isnan(scales)
        )
        scales = np.where(np.isnan(scales), np.nan_to_num(found, nan=1.0), scales)
    return scales


def _check_spread(observed: Observations, fit: stored.Fit, scales: Floats) -> None:
    """A part of the data may be quieter than the whole by a good deal, but hardly much livelier."""
    if not (fit.count and fit.spread) or (
        observed.mean.given is not fit.mean and hasattr(observed.mean.given, "dims")
    ):
        return
    now, then = observed.frame.units or fit.units or "", fit.units or observed.frame.units or ""
    ratio = spread(observed, scales) * (units.factor(now, then) or 1.0) / fit.spread
    low, high = (0.6, 1.6) if observed.count == fit.count else (0.03 * (observed.count >= 30), 5.0)
    if not low <= ratio <= high:
        warn(
            f"The spread of {observed.frame.variable!r} is {ratio:.3g} times what it was when its "
            "covariance was fitted, so the stored fit no longer agrees with it and the errors will be "
            "wrong. Call fit_covariance again or, if only the units changed, set the 'units' attribute."
        )
