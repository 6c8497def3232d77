"""A problem's model made final: fitted if it must be, checked against the data, and in the solver's terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cf.axes import Axes
from ..data.observations import ObservedVariable
from ..data.problem import Problem
from ..data.rows import channel_of_rows, group_of_rows
from ..data.stacking import label_names, with_casts
from ..data.transforms import Transform
from ..exceptions import listed, warn
from ..formats.fit import UNRECORDED, Fit
from ..kernels.base import JointKernel, Kernel
from ..kernels.basis import JointBasis
from ..model import units
from ..model.covariance import Covariance, components, smoothness
from ..model.frame import POSITION, Frame, JointFrame
from ..model.subjects import Coupled, essence
from ..numerics.arrays import Floats, Ints
from ..solvers.kriging import Job
from ..solvers.source import NoiseLevels
from .diagnostics import needed_jitter
from .fit import fit_again, fit_model, fit_record, lacks_signal, needs_fit, pooled_spread, scales_for

#: With an error that whole groups share, one global solve is the cheaper way up to this many observations.
_SHARED_WHOLE = 8000


@dataclass(frozen=True)
class FittedProblem:
    """The solver takes `problem`, in which a gain gives each channel a variance of one."""

    fit: Fit
    bound: Covariance
    kernel: Kernel  #: with a variance of one
    noise: NoiseLevels
    problem: Problem
    channel_gains: Floats
    output_gains: Floats  #: by which the kernel's outputs are multiplied
    #: The noise variance of a new observation, but for given errors, as (channel, group, column).
    uniform: Floats
    nugget: Floats  #: the part of that which is independent, with the gains, as (channel, slice)

    def job(self, error: bool = True) -> Job:
        observed, tolerance = self.problem.observed, self.problem.options.tolerance
        shared = isinstance(self.kernel, JointKernel) and any(error.reaches for error in self.kernel.shared)
        if shared and observed.table.counts.max() <= _SHARED_WHOLE:
            tolerance = 0.0
        return Job(self.kernel, observed.basis, tolerance, self.kernel.reach(tolerance or 0.02), error)

    @property
    def result_record(self) -> Fit:
        """The fit as a result keeps it, without a background field."""
        return replace(self.fit, mean=UNRECORDED) if hasattr(self.fit.mean, "dims") else self.fit


def fitted_problem(problem: Problem) -> FittedProblem:
    observed, fit = problem.observed, _final_fit(problem)
    if POSITION in label_names(fit.covariance):
        observed = with_casts(observed) or observed
    frame = observed.frame
    bound = replace(frame, units=frame.units or fit.units).bind(fit.covariance)
    kernel, scales = frame.kernel(bound), scales_for(observed, fit.slices, bound)
    if fit is problem.fit:
        _check_spread(observed, fit, scales)
    growing, held = _white_noise(observed, bound, fit)
    nugget = uniform = growing * scales + held
    gains, outputs = _gains(kernel, frame)
    if isinstance(kernel, JointKernel):
        uniform = nugget + sum(np.diag(error.covariance)[:, None, None] * scales for error in kernel.shared)
        kernel, observed = kernel.scaled(gains, outputs), _amplified(observed, kernel, gains, outputs)
    relative = (growing[0] + held[0] / scales) * gains[0] ** 2 / kernel.variance
    nugget = nugget * gains[:, None, None] ** 2
    if is_folded(problem):
        observed, relative = _with_row_noise(observed, nugget), 0 * relative
    noise, kernel = NoiseLevels(relative, kernel.variance * scales), kernel.normalised()
    noise = replace(noise, nugget=noise.nugget + needed_jitter(observed, kernel, noise))
    _check_shared(problem, kernel)
    fit = replace(fit, variable=frame.variable, mean=observed.mean.given)
    solved = replace(problem, observed=observed)
    return FittedProblem(
        fit, bound, kernel, noise, solved, gains, outputs, uniform, nugget.reshape(len(gains), -1)
    )


def is_folded(problem: Problem) -> bool:
    """Whether the solver finds the uniform noise among the errors of its table, and not in its levels."""
    return len(problem.members) > 1 or problem.observed.table.shares is not None


def _white_noise(observed: ObservedVariable, bound: Covariance, fit: Fit) -> tuple[Floats, Floats]:
    """The variance that grows with a slice's signal and that which does not, each as (channel, 1, 1)."""
    frame = observed.frame
    examples = frame.examples if isinstance(frame, JointFrame) else [observed.table.points]
    points, grows = np.array([own[0] for own in examples]), frozenset(fit.slices.noise if fit.slices else ())
    growing, held = frame.noise(bound, points, grows)
    return growing.reshape(-1, 1, 1), held.reshape(-1, 1, 1)


def _final_fit(problem: Problem) -> Fit:
    """The stored fit if it serves, and else the given model, with any unknowns fitted."""
    frame, fit, model = problem.observed.frame, problem.fit, problem.model
    if fit is not None:
        if not (reason := _mismatch(problem, fit)):
            return fit
        if fit.method != "given":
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
    if essence(fit.subject) != essence(problem.description):
        return f"is not of {problem.description}, so it is fitted again."
    signal = (part for part in components(fit.covariance) if not part.is_noise)
    if lacks_signal(fit.held) and any(smoothness(part) <= frame.order for part in signal):
        return (
            "is too rough to have the derivatives asked for, so a smoother family is fitted again. To fit "
            "once, name one, as in fit_covariance(covariance=om.Matern(nu=2.5))."
        )
    return ""


def _check_shared(problem: Problem, kernel: Kernel) -> None:
    endless = isinstance(kernel, JointKernel) and any(s.reaches and s.decay is None for s in kernel.shared)
    if endless and problem.options.tolerance and problem.observed.table.counts.max() > _SHARED_WHOLE:
        warn(
            f"With more than {_SHARED_WHOLE} observations, each tile finds the offsets of om.Noise(by=...) "
            "from the data around it. The error allows for that, but the map may be further than the "
            "tolerance from one global solve. Give the noise a length=, or use tolerance=0."
        )


def _gains(kernel: Kernel, frame: Frame) -> tuple[Floats, Floats]:
    """What gives each channel, and each output, about the kernel's variance."""
    if not isinstance(kernel, JointKernel) or not isinstance(frame, JointFrame):
        return np.ones(1), np.ones(1)
    examples = frame.examples
    channels = np.array([np.median(kernel.signal(points)) for points in examples])
    outputs = np.median(kernel.prior(examples[0]).reshape(kernel.outputs, -1), axis=1)
    first, second = (
        np.sqrt(kernel.variance / np.where(v > 1e-99, v, kernel.variance)) for v in (channels, outputs)
    )
    return first, second


def _amplified(
    observed: ObservedVariable, kernel: JointKernel, gains: Floats, outputs: Floats
) -> ObservedVariable:
    table, basis = observed.table, observed.basis
    assert isinstance(basis, JointBasis)
    gain = gains[kernel.channels.index(table.points)][:, None] if len(gains) > 1 else gains[0]
    errors = None if table.errors is None else table.errors * gain**2
    basis = replace(basis, channels=basis.channels.scaled(gains, outputs))
    return replace(observed, basis=basis, table=replace(table, values=table.values * gain, errors=errors))


def _with_row_noise(observed: ObservedVariable, nugget: Floats) -> ObservedVariable:
    """Fold uniform noise, as (channel, group, column), into the errors, where it differs from row to row."""
    table = observed.table
    channel, group = channel_of_rows(observed), group_of_rows(table).clip(min=0)
    noise = (nugget[:, :, :1] if (nugget == nugget[:, :, :1]).all() else nugget)[channel, group]
    noise = noise if table.shares is None else table.shares * noise
    return replace(
        observed,
        table=replace(table, errors=noise if table.errors is None else table.errors + noise, shares=None),
    )


def _check_spread(observed: ObservedVariable, fit: Fit, scales: Floats) -> None:
    """A part of the data may be quieter than the whole by a good deal, but hardly much livelier."""
    if not (fit.count and fit.spread) or (
        observed.mean.given is not fit.mean and hasattr(observed.mean.given, "dims")
    ):
        return
    now, then = observed.frame.units or fit.units or "", fit.units or observed.frame.units or ""
    ratio = pooled_spread(observed, scales) * (units.factor(now, then) or 1.0) / fit.spread
    low, high = (0.6, 1.6) if observed.count == fit.count else (0.03 * (observed.count >= 30), 5.0)
    if not low <= ratio <= high:
        warn(
            f"The spread of {observed.frame.variable!r} is {ratio:.3g} times what it was when its "
            "covariance was fitted, so the stored fit no longer agrees with it and the errors will be "
            "wrong. Call fit_covariance again or, if only the units changed, set the 'units' attribute."
        )


def wanted_channels(problem: Problem) -> list[int]:
    """Those of the members that were asked about. Coupled variables that were not only help."""
    description = problem.description
    return [
        channel
        for channel, member in enumerate(problem.members)
        if not isinstance(description, Coupled) or member.name in description.wanted
    ]


def transform_of(problem: Problem, channel: int) -> Transform | None:
    return problem.transform if problem.members[channel].name == problem.name else None


def as_given(problem: Problem, channel: int) -> ObservedVariable:
    """A member whose `axes`, attributes and units are those from before any transform."""
    member = problem.members[channel]
    if transform_of(problem, channel) is None:
        return member
    axes = Axes(member.axes.source, problem.options.coords, member.name)
    if member.roles.sphere:
        axes.take_as_degrees()
    return replace(member, axes=axes, attrs=problem.outputs[0].attrs, pint_unit=problem.observed.pint_unit)


def cell_noise(
    problem: Problem, fitted: FittedProblem, channel: Any, slices: Ints, errors: Any, shares: Any
) -> Floats:
    """What the solver's table would hold as errors, for values with these given variances and `shares`."""
    uniform = fitted.nugget[channel, slices] * (shares - (not is_folded(problem)))
    return errors * fitted.channel_gains[channel] ** 2 + uniform  # type: ignore[no-any-return]


def with_all_values(problem: Problem, fitted: FittedProblem) -> FittedProblem:
    """A model that was settled on some of a problem's values, made ready to solve for all of them."""
    table, observed = problem.observed.table, fitted.problem.observed
    channel, errors = channel_of_rows(problem.observed)[:, None], observed.table.errors
    if is_folded(problem):
        width = table.counts.shape[1]
        slices = group_of_rows(table).clip(min=0)[:, None] * width + np.arange(width)
        given, shares = (d if a is None else a for a, d in ((table.errors, 0.0), (table.shares, 1.0)))
        errors = cell_noise(problem, fitted, channel, slices, given, shares)
    values = table.values * fitted.channel_gains[channel]
    table = replace(
        table, points=observed.table.points, lazy_points=None, values=values, errors=errors, shares=None
    )
    return replace(fitted, problem=replace(fitted.problem, observed=replace(observed, table=table)))
