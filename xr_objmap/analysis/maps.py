"""A fitted problem on a target: each output of the solver scaled back, with its known mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..cf.attributes import labelled_coordinates
from ..cf.axes import Axes
from ..cf.variables import Variables
from ..data.lazy import require_full_arrays
from ..data.options import MapOptions
from ..data.problem import Problem
from ..data.results import Estimate, Labeller, record_coordinates
from ..data.rows import typical_error
from ..data.targets import LabelledTarget
from ..exceptions import ObjmapError, listed, warn
from ..kernels.base import Kernel
from ..kernels.functionals import EQUATOR
from ..model import units
from ..numerics.arrays import Bools, Floats
from ..solvers.base import Prediction
from ..solvers.source import Array
from .diagnostics import checked_slices
from .fitted import FittedProblem
from .robust import solvable


@dataclass(frozen=True)
class MappedProblem:
    fitted: FittedProblem
    targets: LabelledTarget
    lost: Bools  #: the slices that cannot be mapped

    @classmethod
    def of(cls, problem: Problem, targets: LabelledTarget) -> "MappedProblem":
        """Fit the model if need be, and check it against the target."""
        fitted = solvable(problem)
        return cls(fitted, targets, checked_slices(problem.observed, fitted.kernel, targets))

    @property
    def problem(self) -> Problem:
        return self.fitted.problem

    @property
    def shown(self) -> list[int]:
        """The outputs that the result has."""
        return [index for index, output in enumerate(self.problem.outputs) if output.shown]

    def estimates(self, how: MapOptions) -> dict[int, Estimate]:
        """The lazy map of each output that is shown, before any transform is undone."""
        posterior = self.fitted.process.condition(self.fitted.table)
        found = posterior.predict(
            self.targets.plain, variance=how.needs_variance, name=str(self.problem.name)
        )
        return {index: self._estimate(index, found[index], how) for index in self.shown}

    def variables(self, estimates: Mapping[int, Estimate]) -> Variables:
        """The labelled variables of some outputs."""
        problem = self.problem
        variables: Variables = {}
        for index, estimate in estimates.items():
            output = problem.outputs[index]
            labeller = Labeller(output.name, output.attrs, problem.observed.pint_unit, problem.transform)
            found = labeller.variables(estimate)
            taken = [name for name in found if name in variables]
            if taken:
                raise ObjmapError(
                    f"The name {listed(taken)} is already taken in the result. Rename one of the two."
                )
            variables |= found
        return variables

    def coordinates(self, coords: Variables) -> Variables:
        """Those of the result: some of the target's, and the record of the model."""
        observed = self.problem.observed
        labelled = labelled_coordinates(coords, self.targets.axes, observed.axes)
        return labelled | record_coordinates(self.fitted.result_record, observed)

    def arranged(self, index: int, layer: Array) -> xr.Variable:
        """A layer of (slice, *target) of one output, on the result's dimensions."""
        near = self.equatorial(index)
        return self.targets.arrange(np.where(near, np.nan, layer) if near.any() else layer, self.lost)

    def known_mean(self, index: int, chunks: Any) -> xr.Variable | float:
        """What was taken from the observations before the solve, as an output sees it at the target."""
        output = self.problem.outputs[index]
        observed = self.problem.observed
        if output.mean is None or not isinstance(output.mean.given, xr.DataArray):
            return output.offset
        axes = Axes(xr.Dataset(coords=self.targets.coords), self.problem.options.coords)
        if observed.roles.sphere:
            axes = axes.in_degrees()
        background = output.mean.background(axes, observed.frame.units, chunks)
        assert background is not None
        return background

    def new_noise(self, index: int) -> Floats:
        """The noise variance of a new observation in each slice, with the median of any given errors."""
        output = self.problem.outputs[index]
        shape = self.fitted.table.counts.shape
        for channel, member in enumerate(self.problem.members):
            if member.name == output.like:
                factor = units.factor(member.frame.units or "", output.attrs.get("units") or "") or 1.0
                noise = self.fitted.uniform[channel] + typical_error(member.table) ** 2
                return np.broadcast_to(noise * factor**2, shape)
        return np.zeros(shape)

    def equatorial(self, index: int) -> Bools:
        """The cells of the target, if any, where a geostrophic output is too near the equator."""
        if not any(deriv.sine < 0 for deriv, _ in self.problem.outputs[index].functional.derivatives):
            return np.zeros((), dtype=bool)
        return np.abs(self.targets.plain.columns[self.fitted.kernel.space.axes.index("y")]) < EQUATOR

    def warn_of_equator(self) -> None:
        if any((self.equatorial(index) & self.targets.plain.mask).any() for index in self.shown):
            warn(
                f"Geostrophy fails within {EQUATOR:g} degrees of the equator, so the currents are NaN there."
            )

    def _estimate(self, index: int, found: Prediction, how: MapOptions) -> Estimate:
        gain = self.fitted.output_gains[index]
        anomaly = self.arranged(index, found.estimate / gain if gain != 1 else found.estimate)
        known = self.known_mean(index, anomaly.chunksizes)
        estimate = Estimate(anomaly + known)
        if "error" in how.outputs:
            variance = found.variance * self._by_slice(self.fitted.table.noise.signal / gain**2)
            if how.include_noise:
                variance = variance + self._by_slice(self.new_noise(index))
            estimate = replace(estimate, error=self.arranged(index, np.sqrt(variance)))
        if "skill" in how.outputs:
            skill = 1.0 - found.variance / self._prior(index, found.variance.chunks[1:])
            estimate = replace(estimate, skill=self.arranged(index, skill))
        if "background" in how.outputs:
            estimate = replace(estimate, background=self.arranged(index, found.background / gain) + known)
        if isinstance(known, xr.Variable):
            covered = known.notnull()
            estimate = estimate.each(lambda values: values.where(covered))
        return estimate

    def _by_slice(self, values: Floats) -> Floats:
        return values.reshape((-1,) + (1,) * len(self.targets.plain.shape))

    def _prior(self, index: int, chunks: Any) -> Any:
        """An output's prior variance, which is one unless an operator or the model makes it vary."""
        kernel = self.fitted.kernel
        plain = self.targets.plain
        if kernel.channels.direct and not any(part.metric.varies for part in kernel.correlations):
            return 1.0
        require_full_arrays("The skill of an operator or of a varying covariance")
        columns = (da.broadcast_to(da.from_array(c), plain.shape).rechunk(chunks) for c in plain.columns)
        meta = np.empty((0,) * len(plain.shape))
        return da.map_blocks(_prior_variance, kernel, index, *columns, dtype=float, meta=meta)


def _prior_variance(kernel: Kernel, index: int, *columns: Floats) -> Floats:
    points = np.nan_to_num(np.column_stack([column.ravel() for column in columns]))
    return kernel.prior(kernel.embed(points)).reshape(kernel.outputs, *columns[0].shape)[index]  # type: ignore[no-any-return]
