"""One output of a solve as labelled variables: scaled back, with its known mean, and with CF attributes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..cf.attributes import difference_attributes, labelled_coordinates, title_of
from ..cf.axes import Axes
from ..cf.variables import Variables
from ..data.lazy import require_full_arrays
from ..data.options import MapOptions
from ..data.problem import Problem
from ..data.quantities import Output
from ..data.results import Described, Fields, described, named, record_coordinates
from ..data.rows import typical_error
from ..data.targets import LabelledTarget
from ..exceptions import ObjmapError, listed, warn
from ..kernels.base import Kernel
from ..kernels.functionals import EQUATOR
from ..model import units
from ..numerics.arrays import Bools, Floats
from ..solvers.graph import Prediction, build_map
from .diagnostics import checked_slices
from .fitted import FittedProblem
from .robust import solvable


@dataclass(frozen=True)
class Labeller:
    problem: Problem  #: as it was read
    fitted: FittedProblem
    targets: LabelledTarget
    lost: Bools  #: the slices that cannot be mapped
    index: int  #: among the problem's outputs

    @property
    def quantity(self) -> Output:
        return self.problem.outputs[self.index]

    def variables(self, layers: Prediction, wanted: Collection[str], include_noise: bool) -> Variables:
        gain = self.fitted.output_gains[self.index]
        anomaly = self.arranged(layers.estimate / gain if gain != 1 else layers.estimate)
        known = self.known_mean(anomaly.chunksizes)
        fields = {"": anomaly + known}
        if "error" in wanted:
            variance = layers.variance * self._by_slice(self.fitted.noise.signal / gain**2)
            variance = variance + self._by_slice(self.new_noise()) if include_noise else variance
            fields["_error"] = self.arranged(np.sqrt(variance))
        if "skill" in wanted:
            fields["_skill"] = self.arranged(1.0 - layers.variance / self._prior(layers.variance))
        if "background" in wanted:
            fields["_background"] = self.arranged(layers.background / gain) + known
        if isinstance(known, xr.Variable):
            fields = {suffix: field.where(known.notnull()) for suffix, field in fields.items()}
        own = self._transformed_back(described(self.quantity.name, self.quantity.attrs, fields))
        return named(self.quantity.name, own, self.problem.observed.pint_unit)

    def finished(self, fields: Fields) -> Variables:
        """Variables from fields that are already in the output's own terms."""
        name = self.quantity.name
        return named(name, described(name, self.quantity.attrs, fields), self.problem.observed.pint_unit)

    def coordinates(self, coords: Variables) -> Variables:
        """Those of the result: some of the target's, and the record of the model."""
        observed = self.fitted.problem.observed
        labelled = labelled_coordinates(coords, self.targets.axes, observed.axes)
        return labelled | record_coordinates(self.fitted.result_record, observed)

    def arranged(self, layer: Any) -> xr.Variable:
        """A layer of (slice, *target) on the result's dimensions."""
        if (near := equatorial(self.problem, self.quantity, self.targets)).any():
            layer = np.where(near, np.nan, layer)
        return self.targets.arrange(layer, self.lost)

    def known_mean(self, chunks: Any) -> xr.Variable | float:
        """What was taken from the observations before they were mapped, at the target."""
        mean, observed = self.quantity.mean, self.problem.observed
        if mean is None or not isinstance(mean.given, xr.DataArray):
            return self.quantity.offset
        axes = Axes(xr.Dataset(coords=self.targets.coords), self.problem.options.coords)
        if observed.roles.sphere:
            axes.take_as_degrees()
        background = mean.background(axes, observed.frame.units, chunks)
        assert background is not None
        return background

    def _by_slice(self, values: Floats) -> Floats:
        return values.reshape((-1,) + (1,) * len(self.targets.plain.shape))

    def _prior(self, like: Any) -> Any:
        """The output's prior variance, which is one unless an operator or the model makes it vary."""
        kernel, plain = self.fitted.kernel, self.targets.plain
        if type(kernel) is Kernel and not any(part.metric.varies for part in kernel.correlations):
            return 1.0
        require_full_arrays("The skill of an operator or of a varying covariance")
        columns = (
            da.broadcast_to(da.from_array(c), plain.shape).rechunk(like.chunks[1:]) for c in plain.columns
        )
        return da.map_blocks(
            _prior_variance, kernel, self.index, *columns, dtype=float, meta=np.empty((0,) * len(plain.shape))
        )

    def new_noise(self) -> Floats:
        """The noise variance of a new observation in each slice, with the median of any given errors."""
        names = [member.name for member in self.problem.members]
        if self.quantity.like not in names:
            return np.zeros(1)
        channel = names.index(self.quantity.like)
        member = self.problem.members[channel]
        factor = units.factor(member.frame.units or "", self.quantity.attrs.get("units") or "") or 1.0
        noise: Floats = self.fitted.uniform[channel] + typical_error(member.table) ** 2
        return noise * factor**2

    def _transformed_back(self, fields: Described) -> Described:
        """The median and the central 68%, of which the error is half the width."""
        if (transform := self.problem.transform) is None:
            return fields
        (centre, attrs), title = fields[""], title_of(self.quantity.name, self.quantity.attrs)
        result = {
            s: (transform.back(v) if s in ("", "_background") else v, own) for s, (v, own) in fields.items()
        }
        if "_error" in fields:
            lower, upper = (transform.back(centre + sign * fields["_error"][0]) for sign in (-1, 1))
            half = difference_attributes(
                f"half the width of the central 68% of {title}", self.quantity.attrs.get("units")
            )
            result["_error"] = (upper - lower) / 2, half
            result["_lower"] = lower, {**attrs, "long_name": f"16th percentile of {title}"}
            result["_upper"] = upper, {**attrs, "long_name": f"84th percentile of {title}"}
        return result


def labellers_of(problem: Problem, targets: LabelledTarget) -> list[Labeller]:
    """Settle the model and check it against a target. There is a labeller for each of the outputs."""
    fitted = solvable(problem)
    lost = checked_slices(fitted.problem.observed, fitted.kernel, targets)
    return [Labeller(problem, fitted, targets, lost, index) for index in range(len(problem.outputs))]


def _prior_variance(kernel: Kernel, index: int, *columns: Floats) -> Floats:
    points = np.nan_to_num(np.column_stack([column.ravel() for column in columns]))
    return kernel.prior(kernel.embed(points)).reshape(kernel.outputs, *columns[0].shape)[index]  # type: ignore[no-any-return]


def equatorial(problem: Problem, one: Output, targets: LabelledTarget) -> Bools:
    """The cells of the target, if any, where an output depends on geostrophy and is too near the equator."""
    if not any(deriv.sine < 0 for deriv, _ in one.functional.derivatives):
        return np.zeros((), dtype=bool)
    return np.abs(targets.plain.columns[problem.observed.frame.space.axes.index("y")]) < EQUATOR


def warn_of_equator(problem: Problem, targets: LabelledTarget) -> None:
    if any(
        one.shown and (equatorial(problem, one, targets) & targets.plain.mask).any()
        for one in problem.outputs
    ):
        warn(f"Geostrophy fails within {EQUATOR:g} degrees of the equator, so the currents are NaN there.")


def map_variables(labellers: Sequence[Labeller], how: MapOptions) -> Variables:
    """The map of each output that is shown."""
    fitted, targets = labellers[0].fitted, labellers[0].targets
    observed, job = fitted.problem.observed, fitted.job(how.needs_variance)
    layers = build_map(job, observed.table, fitted.noise, targets.plain, str(observed.name))
    variables: Variables = {}
    for labeller, own in zip(labellers, layers, strict=True):
        if labeller.quantity.shown:
            found = labeller.variables(own, how.outputs, how.include_noise)
            if taken := [name for name in found if name in variables]:
                raise ObjmapError(
                    f"The name {listed(taken)} is already taken in the result. Rename one of the two."
                )
            variables |= found
    return variables
