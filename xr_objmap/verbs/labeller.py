"""One output of a solve as labelled variables: scaled back, with its known mean, and with CF attributes."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..labelled import output
from ..labelled.schemes import Output
from ..labelled.side import Side
from ..labelled.targets import Targets
from ..labelled.variables import Variables
from ..model import units
from ..numerics.arrays import Bools, Floats
from ..numerics.forms import EQUATOR
from ..numerics.kernel import Kernel
from ..problems import warn
from ..tiles.graph import Layers
from .problem import Problem
from .settled import Settled


@dataclass(frozen=True)
class Labeller:
    problem: Problem  #: as it was read
    settled: Settled
    targets: Targets
    lost: Bools  #: the slices that cannot be mapped
    index: int  #: among the problem's outputs

    @property
    def quantity(self) -> Output:
        return self.problem.outputs[self.index]

    def variables(self, layers: Layers, wanted: Collection[str], include_noise: bool) -> Variables:
        gain = self.settled.output_gains[self.index]
        anomaly = self.arranged(layers.estimate / gain if gain != 1 else layers.estimate)
        known = self.known_mean(anomaly.chunksizes)
        fields = {"": anomaly + known}
        if "error" in wanted:
            variance = layers.variance * self._by_slice(self.settled.noise.signal / gain**2)
            variance = variance + self._by_slice(self.new_noise()) if include_noise else variance
            fields["_error"] = self.arranged(np.sqrt(variance))
        if "skill" in wanted:
            fields["_skill"] = self.arranged(1.0 - layers.variance / self._prior(layers.variance))
        if "background" in wanted:
            fields["_background"] = self.arranged(layers.background / gain) + known
        if isinstance(known, xr.Variable):
            fields = {suffix: field.where(known.notnull()) for suffix, field in fields.items()}
        return self.finished(self._transformed_back(self.described(fields)))

    def described(self, fields: dict[str, xr.Variable]) -> dict[str, tuple[xr.Variable, output.Attributes]]:
        """Each field with its attributes, by the suffix of its name."""
        name, source = self.quantity.name, self.quantity.attrs
        value, title = output.value_attributes(name, source), output.title(name, source)
        attrs: dict[str, output.Attributes] = {
            "": value,
            "_error": output.error_attributes(name, source),
            "_skill": {
                "long_name": f"fraction of the variance of {title} that the map explains",
                "units": "1",
            },
            "_background": {**value, "long_name": f"background of {title}"},
        }
        return {suffix: (field, attrs[suffix]) for suffix, field in fields.items()}

    def finished(self, fields: dict[str, tuple[xr.Variable, output.Attributes]]) -> Variables:
        """Variables from their values and attributes, by the suffix of their name."""
        name, result = self.quantity.name, Variables()
        ancillary = " ".join(f"{name}{suffix}" for suffix in fields if suffix not in ("", "_background"))
        for suffix, (field, attrs) in fields.items():
            variable = xr.Variable(
                field.dims,
                field.data,
                attrs | ({"ancillary_variables": ancillary} if ancillary and not suffix else {}),
            )
            result[f"{name}{suffix}" if suffix else name] = output.quantified(
                variable, self.problem.observed.pint_unit
            )
        return result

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
        side = Side(xr.Dataset(coords=self.targets.coords), self.problem.options.coords)
        if observed.roles.sphere:
            side.take_as_degrees()
        background = mean.background(side, observed.frame.units, chunks)
        assert background is not None
        return background

    def _by_slice(self, values: Floats) -> Floats:
        return values.reshape((-1,) + (1,) * len(self.targets.plain.shape))

    def _prior(self, like: Any) -> Any:
        """The output's prior variance, which is one unless an operator or the model makes it vary."""
        kernel, plain = self.settled.kernel, self.targets.plain
        if type(kernel) is Kernel and not any(part.metric.varies for part in kernel.correlations):
            return 1.0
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
        member, noise = self.problem.members[channel], self.settled.uniform[channel]
        if member.table.errors is not None:
            noise = noise + np.median(np.concatenate([np.sqrt(s.errors) for s in member.table.series()])) ** 2
        return (  # type: ignore[no-any-return]
            noise
            * (units.factor(member.frame.units or "", self.quantity.attrs.get("units") or "") or 1.0) ** 2
        )

    def _transformed_back(
        self, fields: dict[str, tuple[xr.Variable, Any]]
    ) -> dict[str, tuple[xr.Variable, Any]]:
        """The median and the central 68%, of which the error is half the width."""
        if (transform := self.problem.transform) is None:
            return fields
        (centre, attrs), title = fields[""], output.title(self.quantity.name, self.quantity.attrs)
        result = {
            s: (transform.back(v) if s in ("", "_background") else v, own) for s, (v, own) in fields.items()
        }
        if "_error" in fields:
            lower, upper = (transform.back(centre + sign * fields["_error"][0]) for sign in (-1, 1))
            half = output.difference_attributes(
                f"half the width of the central 68% of {title}", self.quantity.attrs.get("units")
            )
            result["_error"] = (upper - lower) / 2, half
            result["_lower"] = lower, {**attrs, "long_name": f"16th percentile of {title}"}
            result["_upper"] = upper, {**attrs, "long_name": f"84th percentile of {title}"}
        return result


def _prior_variance(kernel: Kernel, index: int, *columns: Floats) -> Floats:
    points = np.nan_to_num(np.column_stack([column.ravel() for column in columns]))
    return kernel.prior(kernel.embed(points)).reshape(kernel.outputs, *columns[0].shape)[index]  # type: ignore[no-any-return]


def equatorial(problem: Problem, one: Output, targets: Targets) -> Bools:
    """The cells of the target, if any, where an output depends on geostrophy and is too near the equator."""
    if not any(tap.sine < 0 for tap, _ in one.form.taps):
        return np.zeros((), dtype=bool)
    return np.abs(targets.plain.columns[problem.observed.frame.space.axes.index("y")]) < EQUATOR


def warn_of_equator(problem: Problem, targets: Targets) -> None:
    if any(
        one.shown and (equatorial(problem, one, targets) & targets.plain.mask).any()
        for one in problem.outputs
    ):
        warn(f"Geostrophy fails within {EQUATOR:g} degrees of the equator, so the currents are NaN there.")
