"""A problem with its final model: fitted if it must be, checked, and in the solver's terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.observations import ObservedVariable
from ..data.problem import Problem
from ..exceptions import listed, warn
from ..formats.fit import UNRECORDED, Fit
from ..kernels.base import Kernel
from ..kernels.functionals import Functionals
from ..model.covariance import Covariance, components, smoothness
from ..model.frame import Frame
from ..model.noise import is_nugget, label_names
from ..model.numeric import channel_nuggets, kernel_of, nugget_factors
from ..model.subjects import essence
from ..numerics.arrays import Floats, Ints
from ..solvers.choice import GaussianProcess
from ..solvers.source import NoiseLevels, Table
from .automatic import with_carried_mean, with_labels
from .diagnostics import needed_jitter
from .fit import (
    fit_again,
    fit_model,
    fit_record,
    lacks_signal,
    needs_fit,
    scales_for,
    stored_coast,
    with_noise_scale,
)
from .staleness import check_stored

_TOO_ROUGH = (
    "is too rough to have the derivatives asked for, so a smoother family is fitted again. To fit once, name "
    "one, as in fit_covariance(covariance=om.Matern(nu=2.5))."
)


@dataclass(frozen=True)
class FittedProblem:
    """Each channel and each output is multiplied by a gain, which gives it about the kernel's variance."""

    problem: Problem  #: as it was read
    fit: Fit
    bound: Covariance
    observed: ObservedVariable  #: with any labels and mean that the fit added
    process: GaussianProcess
    table: Table  #: as the solver takes it: with the gains, and with its `levels` of noise
    channel_gains: Floats
    output_gains: Floats
    #: The noise variance of a new observation, but for given errors, as (channel, group, column).
    uniform: Floats
    nugget: Floats  #: the part of that which is independent, with the gains, as (channel, slice)

    @property
    def kernel(self) -> Kernel:
        return self.process.kernel

    @property
    def result_record(self) -> Fit:
        """The fit as a result keeps it, without a background field."""
        fit = replace(self.fit, anchors=None, of_result=True)
        return replace(fit, mean=UNRECORDED) if hasattr(fit.mean, "dims") else fit

    @property
    def noise_varies(self) -> bool:
        """Whether any noise has a ``scale=``."""
        return any(part.is_noise and part.scale is not None for part in components(self.bound))

    def nugget_shares(self, at: Functionals) -> Floats:
        """What any ``scale=`` multiplies the nugget of some observations by."""
        factors = nugget_factors(self.observed.frame, self.bound, at)
        return np.ones(len(at)) if factors is None else factors

    def noise_factors(self, channel: int, position: Floats) -> Floats:
        """What any ``scale=`` multiplies `uniform` by, for new observations at some positions."""
        frame = self.observed.frame
        at = replace(Functionals.at(position), channel=np.full(len(position), channel))
        typical = np.add(*channel_nuggets(frame, self.bound, frozenset()))[channel]
        local = typical * self.nugget_shares(at)
        for error in kernel_of(frame, self.bound).shared:
            metric = None if error.decay is None else error.decay.metric
            factor = 1.0 if metric is None else metric.variance(metric.embed(position))
            typical += error.covariance[channel, channel]
            local += error.covariance[channel, channel] * factor
        return local / typical if typical else np.ones(len(position))

    def errors_of(self, channel: Any, slices: Ints, errors: Any, shares: Any) -> Floats:
        """What `table` would hold as errors, for values with these given variances and `shares`."""
        in_levels = 0 if _nugget_by_row(self.problem, self.bound) else 1
        nugget = self.nugget[channel, slices] * (shares - in_levels)
        return errors * self.channel_gains[channel] ** 2 + nugget  # type: ignore[no-any-return]

    def with_values_of(self, problem: Problem) -> "FittedProblem":
        """A model that was fitted to some of a problem's values, made ready to solve for all of them."""
        table = replace(problem.observed.table, at=self.table.at)
        table = with_noise_scale(table, self.observed.frame, self.bound)
        solved = for_solver(problem, table, self.channel_gains, self.nugget)
        return replace(self, problem=problem, table=replace(solved, levels=self.table.levels))


def fitted_problem(problem: Problem) -> FittedProblem:
    """Take the stored fit or make one, and bind it to the problem's units."""
    observed = problem.observed
    fit = _final_fit(problem)
    observed = with_labels(problem, observed, label_names(fit.covariance))
    observed = with_carried_mean(observed, fit.covariance)
    frame = observed.frame
    bound = frame.assuming(fit.units).bind(fit.covariance)
    kernel = kernel_of(frame, bound)
    scales = scales_for(observed, fit.slices, bound)
    if fit is problem.fit:
        check_stored(problem.observed, fit, scales)
    growing, held = channel_nuggets(frame, bound, frozenset(fit.slices.noise if fit.slices else ()))
    nugget = growing[:, None, None] * scales + held[:, None, None]
    uniform = nugget + sum(np.diag(error.covariance)[:, None, None] * scales for error in kernel.shared)
    gains, output_gains = _gains(kernel, frame)
    kernel = kernel.scaled(gains, output_gains)
    nugget = nugget.reshape(len(gains), -1) * gains[:, None] ** 2
    relative = (growing[0] + held[0] / scales) * gains[0] ** 2 / kernel.variance
    levels = NoiseLevels(
        0 * relative if _nugget_by_row(problem, bound) else relative, kernel.variance * scales
    )
    table = with_noise_scale(observed.table, frame, bound)
    table = replace(for_solver(problem, table, gains, nugget), levels=levels)
    kernel = kernel.normalised()
    jitter = needed_jitter(table, kernel, frame.variable)
    table = replace(table, levels=replace(levels, nugget=levels.nugget + jitter))
    process = GaussianProcess(
        kernel, replace(observed.basis, channels=kernel.channels), problem.options.tolerance
    )
    fit = replace(fit, variable=frame.variable, mean=problem.observed.mean.given, coast=stored_coast(problem))
    return FittedProblem(problem, fit, bound, observed, process, table, gains, output_gains, uniform, nugget)


def _nugget_by_row(problem: Problem, bound: Covariance) -> bool:
    """Whether the nugget differs from row to row, so that the solver finds it among the table's errors."""
    scaled = any(is_nugget(part) and part.scale is not None for part in components(bound))
    return scaled or len(problem.members) > 1 or problem.observed.table.shares is not None


def for_solver(problem: Problem, table: Table, gains: Floats, nugget: Floats) -> Table:
    """A table times the gains of its channels, with a `nugget` that differs by row folded into its errors."""
    if (gains != 1).any():
        gain = gains[table.at.channel, None] if len(gains) > 1 else gains[0]
        errors = None if table.errors is None else table.errors * gain**2
        table = replace(table, values=table.values * gain, errors=errors)
    if len(problem.members) == 1 and table.shares is None:
        return table
    by_slice = nugget.reshape(len(gains), *table.counts.shape)
    if (by_slice == by_slice[:, :, :1]).all():
        by_slice = by_slice[:, :, :1]
    noise = by_slice[table.at.channel, table.group_of_rows.clip(min=0)]
    if table.shares is not None:
        noise = table.shares * noise
    return replace(table, errors=noise if table.errors is None else table.errors + noise, shares=None)


def _final_fit(problem: Problem) -> Fit:
    """The stored fit if it serves, and else the given model, with any unknowns fitted."""
    frame = problem.observed.frame
    fit = problem.fit
    model = problem.model
    if fit is not None:
        reason = _mismatch(problem, fit)
        if not reason:
            return fit
        if fit.method != "given":
            # A search cannot know what will be asked of it, so a smoother model is no fault of the user's.
            if reason != _TOO_ROUGH or fit.search is None or not fit.search.trials:
                warn(f"The stored fit of {frame.variable!r} {reason}")
            return fit_again(problem, fit)
        model = fit.held
    if model is None or needs_fit(model, frame):
        return fit_model(problem, model)
    return fit_record(problem, frame.bind(model), model)


def _mismatch(problem: Problem, fit: Fit) -> str:
    """Why a stored fit must be fitted again, if it must."""
    frame = problem.observed.frame
    if (fit.axes, fit.sphere) != (frame.space.axes, frame.space.sphere):
        return (
            f"is for the axes {listed(fit.axes)}, but {listed(frame.space.axes)} are mapped here, so it is "
            "fitted again. To fit once, pass the target as fit_covariance(grid=...)."
        )
    if fit.coast is None and frame.coast is not None:
        return "was made without a coast, so it is fitted again. To fit once, pass coast= to fit_covariance."
    if essence(fit.subject) != essence(problem.description):
        return f"is not of {problem.description}, so it is fitted again."
    signal = (part for part in components(fit.covariance) if not part.is_noise)
    rough = (
        smoothness(part) <= frame.order or (frame.order > 1 and part.scale is not None) for part in signal
    )
    if lacks_signal(fit.held) and any(rough):
        return _TOO_ROUGH
    return ""


def _gains(kernel: Kernel, frame: Frame) -> tuple[Floats, Floats]:
    """What gives each channel, and each output, about the kernel's variance."""
    if frame.channels.direct:
        return np.ones(1), np.ones(1)
    examples = [kernel.embed(at) for at in frame.examples]
    channels = np.array([np.median(kernel.signal(features)) for features in examples])
    outputs = np.median(kernel.prior(examples[0]).reshape(kernel.outputs, -1), axis=1)

    def gain(variances: Floats) -> Floats:
        return np.sqrt(kernel.variance / np.where(variances > 1e-99, variances, kernel.variance))

    return gain(channels), gain(outputs)
