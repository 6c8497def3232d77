"""One variable of a Dataset as a table of plain numbers, with what is needed to label its results."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes, kind_of
from ..cf.coordinates import Coordinate, warn_of_pooled_levels
from ..cf.flags import warn_of_flags
from ..cf.missing import ANY, FillFilter, FillStatistics, as_floats, valid_range
from ..cf.variables import Variables, dequantified, error_multiplier, require, units_in
from ..exceptions import FillWarning, ObjmapError, ObjmapWarning, Said, warn
from ..kernels.basis import Basis
from ..kernels.functionals import Functionals
from ..model.amount import Amount
from ..model.frame import Frame
from ..numerics.arrays import Floats, Ints
from ..numerics.geometry import HORIZONTAL, Space
from ..solvers.source import Array, Table
from .dimensions import Roles
from .lazy import require_streaming
from .means import MeanModel
from .summary import SummaryRules, SummaryStatistics, guarded, summarise_values

#: The most whole days of time that are pooled in silence, and the most metres of depth that may be.
POOLED_DAYS = 31.0
POOLED_METRES = 50.0
#: The attribute that marks ``<var>_count`` as the number of observations in each value of ``<var>``.
SUPEROBS_MARK = "objmap_superobs"
#: The attribute by which a variable of superobservations names its counts, whatever it is renamed to.
COUNTS_NAME = "objmap_counts"


@dataclass(frozen=True)
class TableLayout:
    """How the dimensions of a variable fold into the rows and columns of a table."""

    rows: Mapping[Hashable, int]
    columns: Mapping[Hashable, int]
    chunks: Mapping[Hashable, tuple[int, ...]] | None  #: of the variable, if it is lazy

    def fold(self, variable: xr.Variable, lazy: bool = True) -> Array:
        """A variable as (row, column), with one column if it varies along no batched dimension."""
        sizes = {**self.rows, **(self.columns if self.columns.keys() & set(variable.dims) else {})}
        if self.chunks is None or not lazy:
            variable = variable.compute()
        elif variable.ndim:
            variable = variable.chunk({d: self.chunks[d] for d in variable.dims})
        full = variable.set_dims(sizes)
        if self.chunks is not None and lazy:
            full = full.chunk({d: self.chunks[d] for d in sizes})
        return full.data.reshape(prod(self.rows.values()), -1)

    def unfold(self, table: Array) -> xr.Variable:
        sizes = {**self.rows, **self.columns}
        return xr.Variable(tuple(sizes), table.reshape(tuple(sizes.values())))


@dataclass(frozen=True)
class Losses:
    """The values of a variable that were left out."""

    name: Hashable
    counts: Ints  #: of all the values, and then of those left out for each of the `reasons`
    reasons: tuple[str, ...]  #: the first is the `screen`
    screen: FillFilter

    def warnings(self) -> list[Said]:
        total, *lost = self.counts
        return [
            (
                f"Left out {count} of {total} observations of {self.name!r}: {reason}.",
                ObjmapWarning if index else FillWarning,
            )
            for index, (count, reason) in enumerate(zip(lost, self.reasons, strict=True))
            if count
        ]


@dataclass(frozen=True)
class ObservedVariable:
    """What was read of a variable, or of several that are stacked, and what labels its results."""

    name: Hashable
    attrs: Mapping[Hashable, Any]
    pint_unit: Any  #: if the variable was quantified
    axes: Axes
    roles: Roles
    layout: TableLayout
    columns: tuple[Coordinate, ...]  #: of the points: the mapped axes, then what else the mean needs
    frame: Frame
    mean: MeanModel
    basis: Basis
    table: Table  #: the values less `offset` and any background
    offset: float
    spreads: Floats  #: (group, column): the variance of each slice's values
    losses: Losses

    @property
    def count(self) -> int:
        return int(self.table.counts.sum())

    @property
    def rows(self) -> Ints:
        """Those that hold any observation."""
        return np.concatenate(self.table.groups)


def read_observations(
    axes: Axes,
    name: Hashable,
    roles: Roles,
    mean: MeanModel,
    errors: Sequence[str] = (),
    target: Axes | None = None,
    may_pool: bool = False,
) -> ObservedVariable:
    """Read and check one variable, less its known mean. `errors` names variables of standard errors."""
    variable, pint_unit = dequantified(axes.variables[name])
    unit = units_in(name, variable)
    if not variable.size:
        raise ObjmapError(
            f"{name!r} has no valid observation: it is empty. Check the selection that made it."
        )
    if variable.chunks:
        require_streaming(name)
    batched = {batch.dimension: batch.size for batch in roles.batches if batch.dimension is not None}
    sizes = {d: size for d, size in variable.sizes.items() if d not in batched}
    layout = TableLayout(sizes, batched, variable.chunksizes if variable.chunks else None)

    columns = point_columns(axes, roles, mean, target)
    points = np.column_stack([layout.fold(c.values, lazy=False) for c in columns])
    group, groups = _groups(roles, layout)
    group = np.where(np.isfinite(points).all(axis=1), group, -1)
    values = layout.fold(as_floats(name, variable))
    known = mean.background(axes, unit, layout.chunks)
    background = None if known is None else np.broadcast_to(layout.fold(known), values.shape)
    stds = [layout.fold(standard_errors(axes, key, name, unit)) for key in errors]
    variances = sum(np.where(std < 0, np.nan, std) ** 2 for std in stds) if stds else None

    rules = SummaryRules(groups, valid_range(variable))
    arrays = values, background, None if variances is None else np.broadcast_to(variances, values.shape)
    found = summarise_values(*arrays, group, rules)
    screen = found.census.screen(rules.valid)
    if found.contents is not None:
        values = guarded(name, values, found.contents)
    if screen:
        found = summarise_values(*arrays, group, replace(rules, screen=screen))
        values = screen(values)
    losses = _losses(name, found, screen, columns)
    _report(losses, found, errors)
    warn_of_flags(axes, name, screen)

    used = np.flatnonzero(found.used)
    used = used[np.argsort(group[used], kind="stable")]
    members: list[Ints] = list(np.split(used, np.searchsorted(group[used], np.arange(1, groups))))
    for axis in () if may_pool else roles.pooled:
        _check_pooled(axes, axis, roles.mapped, layout, members)
    frame = frame_of(axes, roles, columns, str(name), unit)
    offset = mean.offset(unit, str(name), float(np.average(found.means, weights=found.counts)))
    values = values - (offset if background is None else background)
    lazy = None
    if layout.chunks is not None:
        lazy = np.concatenate([layout.fold(c.values if c.lazy is None else c.lazy) for c in columns], axis=1)
    shares = _nugget_shares(axes, name, layout)
    table = Table(Functionals.at(points), values, variances, members, found.counts, found.gaps, lazy, shares)
    basis = Basis(frame.space)
    spreads = found.squares / np.maximum(found.counts - 1, 1)
    attrs = {**variable.attrs, "units": unit}
    return ObservedVariable(
        name,
        attrs,
        pint_unit,
        axes,
        roles,
        layout,
        columns,
        frame,
        mean,
        basis,
        table,
        offset,
        spreads,
        losses,
    )


def point_columns(axes: Axes, roles: Roles, mean: MeanModel, target: Axes | None) -> tuple[Coordinate, ...]:
    columns: list[Coordinate] = []
    for axis in (*roles.mapped, *(axis for axis in mean.axes if axis not in roles.mapped)):
        kind = kind_of(axis, roles.sphere)
        if not axes.has(kind):
            raise ObjmapError(
                f"The mean depends on {axis!r}, which the observations lack. Name it with coords=."
            )
        column = axes[kind]
        if column.units is None and target is not None and target.has(kind):
            column = replace(column, units=target[kind].units)
        if kind == "y" and "x" in roles.mapped and column.units != columns[0].units:
            column = column.like(columns[0])
        columns.append(column)
    direction = getattr(mean, "direction", None)  # of a radial, which comes last
    names = [*MeanModel(mean.given).covariates, *mean.followed, *filter(None, [direction])]
    return (*columns, *(axes.covariate(name) for name in names))


def _groups(roles: Roles, layout: TableLayout) -> tuple[Ints, int]:
    group = np.zeros(prod(layout.rows.values()), dtype=np.intp)
    count = 1
    for batch in roles.batches:
        if batch.dimension is None:
            codes = layout.fold(batch.codes, lazy=False)[:, 0]
            group = np.where((codes < 0) | (group < 0), -1, group * batch.size + codes)
            count = count * batch.size
    return group, max(count, 1)


def standard_errors(axes: Axes, key: str, name: Hashable, unit: str | None) -> xr.Variable:
    found = require(axes.variables, key, "for the errors of om.Noise")
    variable = dequantified(axes.variables[found])[0]
    if not set(variable.dims) <= set(axes.variables[name].dims):
        raise ObjmapError(f"The errors in {key!r} have dimensions that {name!r} lacks: {variable.dims}.")
    own = units_in(found, variable)
    scale = Amount(1.0, own).to(unit or own, f"The error {key!r}", repr(name))
    values = as_floats(found, variable)
    if values.chunks is None and (screen := FillStatistics.of(values.values, ANY).screen(ANY)):
        warn(f"The errors in {key!r} hold {screen.found}. Those observations get next to no weight.")
    return values * (scale / error_multiplier(key, variable))


def _losses(
    name: Hashable, found: SummaryStatistics, screen: FillFilter, columns: Sequence[Coordinate]
) -> Losses:
    gappy = [c for c in columns if not np.isfinite(c.values.values).all()]
    where = " or ".join(repr(c.name) + (f" (it has {c.removed})" if c.removed else "") for c in gappy)
    reasons = (
        f"it holds {screen.found}",
        f"the position is missing in {where}" if gappy else "the batch's label is missing",
        "the background does not cover them",
    )
    return Losses(name, np.append(found.census.count, found.losses[:3]), reasons, screen)


def _report(losses: Losses, found: SummaryStatistics, errors: Sequence[str]) -> None:
    name = losses.name
    if not found.counts.any():
        pairs = zip(losses.counts[1:], losses.reasons, strict=True)
        why = "; ".join(f"{count} were left out because {reason}" for count, reason in pairs if count)
        raise ObjmapError(
            f"{name!r} has no valid observation: {why or 'every value is NaN'}. Check the selection."
        )
    for message, category in losses.warnings():
        warn(message, category)
    if losses.screen.stale:
        low, high = losses.screen.valid
        warn(
            f"Most values of {name!r} are outside its valid range, {low:.5g} to {high:.5g}, so the range is "
            "ignored."
        )
    unknown = found.losses[3]
    if unknown:
        raise ObjmapError(
            f"The observation error {' or '.join(map(repr, errors))} is negative or NaN for {unknown} "
            f"values of {name!r}. Fill those errors in, or mask those values."
        )


def _check_pooled(
    axes: Axes, axis: str, mapped: tuple[str, ...], layout: TableLayout, members: list[Ints]
) -> None:
    try:
        coordinate = axes[axis]
    except ObjmapError as error:
        if axis == "z":
            raise
        warn(f"All times are pooled into one map, and their span is unknown. {error}")
        return
    values = layout.fold(coordinate.values, lazy=False)[:, 0]
    if coordinate.calendar:
        values = np.floor(values)  # from the first date to the last, whatever the hours
    known = (values[rows][np.isfinite(values[rows])] for rows in members)
    span = max((float(np.ptp(part)) for part in known if part.size), default=0.0)
    if axis == "z":
        warn_of_pooled_levels(coordinate, span, POOLED_METRES)
    span *= coordinate.scale_to("m" if axis == "z" else "days")
    if axis == "z" and span > POOLED_METRES:
        raise ObjmapError(
            f"The observations span {span:.0f} m of depth in {coordinate.name!r}, which would be pooled "
            "into one map. Give the target a depth, as in om.grid(..., depth=100), select a layer of the "
            f"data, or pool on purpose with axes={mapped}."
        )
    if axis == "time" and int(span) > POOLED_DAYS:
        warn(
            f"The observations span {span:.0f} days in {coordinate.name!r}, and all times are pooled into "
            f"one map. Give the target a time, use batch='time.month', or pool on purpose with axes={mapped}."
        )


def frame_of(axes: Axes, roles: Roles, columns: Sequence[Coordinate], name: str, unit: str | None) -> Frame:
    mapped = dict(zip(roles.mapped, columns, strict=False))
    curved = [axis for axis in mapped if roles.sphere and axis in HORIZONTAL]
    latitude = float(np.mean(axes["lat"].ends)) if curved == ["x"] and axes.has("lat") else 0.0
    axis_units = {axis: "km" if axis in curved else c.units for axis, c in mapped.items()}
    strict = frozenset(axis for axis, c in mapped.items() if axis in curved or c.calendar)
    space = Space(roles.mapped, bool(curved), latitude)
    return Frame(space, axis_units, strict, {name: unit}, {name: unit}, in_degrees=axes.angular_xy)


def _nugget_shares(axes: Axes, name: Hashable, layout: TableLayout) -> Array | None:
    """Each value's share of the nugget, if it is the mean of several observations."""
    key = _counts_name(axes.variables, name)
    if key is None:
        return None
    counts = as_floats(key, dequantified(axes.variables[key])[0])
    if counts.chunks is None and ((counts < 0) | (counts % 1 > 0)).any():
        warn(
            f"The counts in {key!r} are negative or not whole, so the noise of {name!r} will be wrong. "
            f"Arithmetic on a Dataset changes them too: do it on {name!r} alone."
        )
    return 1.0 / np.fmax(layout.fold(counts), 1.0)


def _counts_name(variables: Variables, name: Hashable) -> Hashable | None:
    """The variable that counts the observations in each superobservation, under whatever name."""
    attrs = variables[name].attrs
    declared = attrs.get(COUNTS_NAME)
    marked = [key for key, variable in variables.items() if variable.attrs.get(SUPEROBS_MARK)]
    for key in (declared, f"{name}_count", *str(attrs.get("ancillary_variables", "")).split()):
        if key in marked:
            return key
    if declared is not None:
        warn(
            f"{name!r} holds superobservations, but their counts, {declared!r}, are not in the Dataset, so "
            f"each is given the noise of one observation. Keep the counts beside it, as '{name}_count'."
        )
    return None
