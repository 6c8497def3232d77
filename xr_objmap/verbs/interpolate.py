"""`interpolate`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..labelled import output, stored
from ..labelled.positions import Positions
from ..labelled.side import Side
from ..labelled.targets import Targets, read_targets
from ..labelled.variables import Variables
from ..model.covariance import parts
from ..numerics.arrays import Floats
from ..problems import ObjmapError, listed
from ..tiles.graph import build_map
from .checks import check_reach, report_slices, unmappable_slices
from .fit import each_variable
from .problem import Options, Problem, chosen_names, read_problem
from .robust import reweighted
from .settled import settle

OUTPUTS = ("error", "skill", "background")


@dataclass(frozen=True)
class MapOptions:
    """The keywords of the verbs that map onto a target."""

    mask: Any = None
    chunks: Any = None
    include_noise: bool = False
    outputs: str | Sequence[str] = ("error",)

    @property
    def wanted(self) -> tuple[str, ...]:
        names = (self.outputs,) if isinstance(self.outputs, str) else tuple(self.outputs or ())
        if unknown := [name for name in names if name not in OUTPUTS]:
            raise ObjmapError(f"outputs= takes some of {listed(OUTPUTS)}, not {listed(unknown)}.")
        return names


def interpolate(ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions) -> xr.Dataset:
    if grid is None:
        raise ObjmapError("interpolate needs a target. Build one with om.grid.")
    names = chosen_names(ds, var, options)
    lenient = var is None and not stored.fitted_names(ds)
    results = each_variable(
        names, lambda name: map_variable(read_problem(ds, name, options, grid), how), lenient
    )
    return rechunked(output.assemble(results, ds, "interpolate", grid), how.chunks)


def rechunked(result: xr.Dataset, chunks: Any) -> xr.Dataset:
    """The result in the chunks that the user asked for, or else in even ones, which Zarr needs."""
    if isinstance(chunks, dict) and (unknown := [d for d in chunks if d not in result.dims]):
        raise ObjmapError(
            f"chunks= names {listed(unknown)}, but the map's dimensions are {listed(result.dims)}."
        )
    changed: Variables = {}
    for name in result.data_vars:
        variable = result.variables[name]
        even = {d: max(sizes) for d, sizes in variable.chunksizes.items()}
        asked = (
            chunks if isinstance(chunks, dict) else dict.fromkeys(even if chunks is not None else (), chunks)
        )
        changed[name] = variable.chunk(even | {d: size for d, size in asked.items() if d in even})
    return result.assign(changed)


def map_variable(problem: Problem, how: MapOptions) -> tuple[Variables, Variables]:
    """The data variables and the coordinates of one variable's map."""
    observed, wanted = problem.observed, how.wanted
    assert problem.target is not None
    targets = read_targets(problem.target, observed, how.mask)
    settled = settle(problem)
    if any("distribution" in part._options for part in parts(settled.bound)):
        problem, settled = reweighted(problem, settled)
        observed = problem.observed
    lost = unmappable_slices(observed)
    report_slices(observed, lost, targets.slices.values)
    check_reach(observed, settled.kernel, targets.plain)
    job = settled.job(problem, error=bool({"error", "skill"} & set(wanted)))
    (layers,) = build_map(job, observed.table, settled.noise, targets.plain, str(observed.name))

    def by_slice(values: Floats) -> Floats:
        return values.reshape((-1,) + (1,) * len(targets.plain.shape))

    name, attrs = observed.name, observed.attrs
    estimate = targets.arrange(layers.estimate, lost)
    known = _known_mean(problem, targets, estimate)
    fields = {"": (estimate + known, output.value_attributes(name, attrs))}
    if "error" in wanted:
        variance = layers.variance * by_slice(settled.noise.signal)
        if how.include_noise:
            variance = variance + by_slice(
                settled.noise.white * settled.noise.signal + _typical_error(problem)
            )
        fields["_error"] = targets.arrange(np.sqrt(variance), lost), output.error_attributes(name, attrs)
    if "skill" in wanted:
        label = f"fraction of the variance of {output.title(name, attrs)} that the map explains"
        fields["_skill"] = targets.arrange(1.0 - layers.variance, lost), {"long_name": label, "units": "1"}
    if "background" in wanted:
        label = f"background of {output.title(name, attrs)}"
        fields["_background"] = (
            targets.arrange(layers.background, lost) + known,
            {**fields[""][1], "long_name": label},
        )

    variables: Variables = {}
    for suffix, (variable, own) in fields.items():
        if isinstance(known, xr.Variable) and suffix in ("_error", "_skill"):
            variable = variable.where(known.notnull())
        variable = xr.Variable(variable.dims, variable.data, own)
        if not suffix and (ancillary := [f"{name}{s}" for s in fields if s in ("_error", "_skill")]):
            variable.attrs["ancillary_variables"] = " ".join(ancillary)
        key: Hashable = f"{name}{suffix}" if suffix else name
        variables[key] = output.quantified(variable, observed.pint_unit)
    coords = output.labelled_coordinates(targets.coords, targets.side)
    record = Positions.sample(observed).attach(stored.store(settled.result_record))
    return variables, {**coords, stored.coordinate_name(name): record}


def _known_mean(problem: Problem, targets: Targets, like: xr.Variable) -> xr.Variable | float:
    """What was taken from the observations before they were mapped, at the target."""
    observed = problem.observed
    if not isinstance(observed.mean.given, xr.DataArray):
        return observed.offset
    side = Side(xr.Dataset(coords=targets.coords), problem.options.coords)
    if observed.roles.sphere:
        side.take_as_degrees()
    background = observed.mean.background(side, observed.frame.units, like.chunksizes)
    assert background is not None
    return background


def _typical_error(problem: Problem) -> float:
    """The median of the error variances given for each observation."""
    table = problem.observed.table
    if table.errors is None:
        return 0.0
    return float(np.median(np.concatenate([np.sqrt(series.errors) for series in table.series()])) ** 2)
