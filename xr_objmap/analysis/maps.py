"""A fitted problem on a target: each output of the solver scaled back, with its known mean."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..cf.attributes import labelled_coordinates, title_of
from ..cf.axes import Axes
from ..cf.variables import Variables
from ..data.lazy import require_full_arrays
from ..data.options import MapOptions
from ..data.problem import Problem
from ..data.results import Estimate, Labeller, record_coordinates
from ..data.rows import typical_error
from ..data.targets import LabelledTarget, cell_sizes
from ..data.transforms import COMPONENT, Bounded, Direction
from ..exceptions import ObjmapError, listed, warn
from ..kernels.base import Kernel
from ..kernels.functionals import EQUATOR
from ..model import units
from ..model.subjects import Currents
from ..numerics import limits
from ..numerics.arrays import Bools, Floats
from ..solvers.base import Posterior, Prediction
from ..solvers.relative import relative_variance, with_mean_of_map
from ..solvers.sampling import build_draws
from ..solvers.source import Array
from .censoring import censored_problem
from .declared import warn_of_declared_limits
from .diagnostics import checked_slices, within_classes
from .directions import angle_draws, angle_estimate
from .fitted import FittedProblem
from .levels import at_level, joined_levels, level_dimension
from .robust import solvable
from .staleness import warn_of_renaming
from .walls import with_walls

REALIZATION = "realization"


def realizations(n: int) -> xr.Variable:
    """The coordinate that numbers some draws."""
    return xr.Variable(
        REALIZATION, np.arange(n, dtype=np.int32), {"standard_name": "realization", "units": "1"}
    )


def checked_draws(n: Any, seed: Any) -> np.random.Generator:
    """Check the arguments of a simulation, and give its source of seeds."""
    if not isinstance(n, int | np.integer) or isinstance(n, bool) or n < 1:
        raise ObjmapError(f"n must be a whole number of draws, at least 1, but is {n!r}.")
    limits.DRAWS.check(int(n), "n=")
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ObjmapError(
            f"seed must be a whole number that is not negative, or a Generator, not {seed!r}."
        ) from None


@dataclass(frozen=True)
class MappedProblem:
    fitted: FittedProblem
    targets: LabelledTarget
    lost: Bools  #: the slices that cannot be mapped
    posterior: Posterior | None = None  #: of a record that is streamed, of which `fitted` holds only a sample

    @classmethod
    def of(cls, problem: Problem, targets: LabelledTarget) -> "MappedProblem":
        """Fit the model if need be, and check it against the target."""
        limits.CELLS.check(prod(targets.sizes.values()), "The map, with its batch,")
        warn_of_declared_limits(problem)
        warn_of_renaming(problem)
        targets = within_classes(problem.observed, targets)
        fitted = censored_problem(problem)[0] if isinstance(problem.transform, Bounded) else solvable(problem)
        lost = checked_slices(problem.observed, fitted.kernel, targets)
        return cls(with_walls(fitted, targets.plain.columns), targets, lost)

    @property
    def problem(self) -> Problem:
        return self.fitted.problem

    @property
    def shown(self) -> list[int]:
        """The outputs that the result has."""
        return [index for index, output in enumerate(self.problem.outputs) if output.shown]

    def estimates(self, how: MapOptions) -> dict[int, Estimate]:
        """The lazy map of each output that is shown, before any transform is undone."""
        dimension = level_dimension(self.fitted, self.targets)
        if dimension is not None:
            return joined_levels([level.estimates(how) for level in self._levels(dimension)], dimension)
        estimates = self._solved(how)
        transform = self.problem.transform
        if isinstance(transform, Direction):
            return {index: angle_estimate(transform, found) for index, found in estimates.items()}
        return estimates

    def draws(self, how: MapOptions, n: int, seed: int) -> dict[int, Estimate]:
        """Lazy draws of each output that is shown, along `REALIZATION`, before any transform is undone."""
        fitted = self.fitted
        targets = self.targets
        limits.SLICES.check(n * fitted.table.counts.size, f"n={n}")
        limits.DRAWN_VALUES.check(n * max(prod(targets.sizes.values()), fitted.table.values.size), f"n={n}")
        dimension = level_dimension(fitted, targets)
        if dimension is not None:
            levels = enumerate(self._levels(dimension))
            return joined_levels([level.draws(how, n, seed ^ index) for index, level in levels], dimension)
        gains = fitted.output_gains
        uniform = how.include_noise and not fitted.noise_varies
        new_noise = [self.new_noise(index) * gain**2 * uniform for index, gain in enumerate(gains)]
        name = str(self.problem.name)
        draws = build_draws(fitted.process, fitted.table, targets.plain, name, n, seed, new_noise)
        # Each draw of each slice is laid out as a slice of its own.
        numbers = realizations(n).set_dims({REALIZATION: n, **targets.slices.sizes})
        slices = (numbers + n * targets.slices).where(targets.slices.set_dims(numbers.sizes) >= 0, -1)
        as_slices = replace(targets, sizes={REALIZATION: n, **targets.sizes}, slices=slices)
        drawn = replace(self, targets=as_slices, lost=np.repeat(self.lost, n))
        estimates = {}
        for index in self.shown:
            layer = draws[index]
            if self._is_relative(index):
                mapped = fitted.process.condition(fitted.table).predict(
                    targets.plain, variance=False, name=name
                )
                layer = with_mean_of_map(
                    layer, mapped[index].estimate, targets.plain, self._sizes, self._horizontal
                )
            layer = layer / gains[index]
            if how.include_noise and not uniform:
                normal = da.random.default_rng((seed, index)).standard_normal(
                    layer.shape, chunks=layer.chunks
                )
                layer = layer + normal * np.sqrt(self._local_noise(index, layer.chunks, n))
            anomalies = drawn.arranged(index, layer)
            values = anomalies + self.known_mean(index, anomalies[0].chunksizes)
            if isinstance(self.problem.transform, Direction):
                found = self._solved(replace(how, outputs=("error",)))[index]
                values = angle_draws(self.problem.transform, found, values)
            estimates[index] = Estimate(values)
        return estimates

    def _levels(self, dimension: Hashable) -> list["MappedProblem"]:
        return [
            MappedProblem(*at_level(self.fitted, self.targets, self.lost, dimension, index))
            for index in range(self.targets.sizes[dimension])
        ]

    def _solved(self, how: MapOptions) -> dict[int, Estimate]:
        process = self.fitted.process
        if self._is_relative(0) and "skill" not in how.outputs:
            channels = replace(process.kernel.channels, relative=True)
            process = replace(process, kernel=replace(process.kernel, channels=channels))
        posterior = self.posterior or process.condition(self.fitted.table)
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
            if self._is_relative(index) and set(self.targets.mapped) <= set(estimate.value.dims):
                title = f"standard error of {title_of(output.name, output.attrs)} less its horizontal mean"
                labeller = replace(labeller, long_names={"_error": title})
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
        coords = {name: variable for name, variable in coords.items() if name != COMPONENT}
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
        """The typical noise variance of a new observation in each slice, with the median given error."""
        _, uniform, given = self._noise_parts(index)
        return uniform + given

    def _noise_parts(self, index: int) -> tuple[int | None, Floats, float]:
        """The channel that an output is like, if any, its noise by slice, and its typical given variance."""
        output = self.problem.outputs[index]
        shape = self.fitted.table.counts.shape
        for channel, member in enumerate(self.problem.members):
            if member.name == output.like:
                factor = units.factor(member.frame.units or "", output.attrs.get("units") or "") or 1.0
                uniform = np.broadcast_to(self.fitted.uniform[channel] * factor**2, shape)
                return channel, uniform, (typical_error(member.table) * factor) ** 2
        return None, np.zeros(shape), 0.0

    def _local_noise(self, index: int, chunks: Any, repeats: int = 1) -> Any:
        """As `new_noise`, cell by cell if it has a ``scale=``, for a layer with these `chunks`."""
        channel, uniform, given = self._noise_parts(index)
        noise = self._by_slice(np.repeat(uniform, repeats))
        if channel is None or not self.fitted.noise_varies:
            return noise + given
        require_full_arrays("Noise with scale=")
        plain = self.targets.plain
        points = np.column_stack([np.broadcast_to(column, plain.shape).ravel() for column in plain.columns])
        factors = self.fitted.noise_factors(channel, np.nan_to_num(points)).reshape(plain.shape)
        by_slice = da.from_array(noise, (chunks[0], *noise.shape[1:]))
        return by_slice * da.from_array(factors, chunks[1:]) + given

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
            unit = self._relative_variance(found.variance) if self._is_relative(index) else found.variance
            variance = unit * self._by_slice(self.fitted.table.noise.signal / gain**2)
            if how.include_noise:
                variance = variance + self._local_noise(index, found.variance.chunks)
            estimate = replace(
                estimate, error=self.arranged(index, np.sqrt(variance)), with_noise=how.include_noise
            )
        if "skill" in how.outputs:
            skill = 1.0 - found.variance / self._prior(index, found.variance.chunks[1:])
            estimate = replace(estimate, skill=self.arranged(index, skill))
        if "background" in how.outputs:
            estimate = replace(estimate, background=self.arranged(index, found.background / gain) + known)
        if isinstance(known, xr.Variable):
            covered = known.notnull()
            estimate = estimate.each(lambda values: values.where(covered))
        return estimate

    @property
    def _horizontal(self) -> tuple[int, ...]:
        """The dimensions of the plain target along which a horizontal position varies."""
        plain = self.targets.plain
        return tuple(d for d in range(len(plain.shape)) if plain.varies(0, d) or plain.varies(1, d))

    @property
    def _sizes(self) -> Floats:
        """The weight of each cell of the plain target."""
        return cell_sizes(self.targets, self.fitted.kernel.space).values.reshape(self.targets.plain.shape)

    def _is_relative(self, index: int) -> bool:
        """Whether an output is a streamfunction or height that velocities fix only up to a constant."""
        problem = self.problem
        if index or not isinstance(problem.description, Currents):
            return False
        return all(member.name != problem.name for member in problem.members) and bool(self._horizontal)

    def _relative_variance(self, like: Array) -> Array:
        require_full_arrays("The error of a streamfunction")
        fitted = self.fitted
        plain = self.targets.plain
        return relative_variance(fitted.process, fitted.table, plain, self._sizes, self._horizontal).rechunk(
            like.chunks
        )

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
