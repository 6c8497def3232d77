"""A variable as casts: which samples belong together, and where and when each cast was made."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.axes import Axes
from ..cf.coordinates import Coordinate, read_coordinate
from ..cf.variables import Variables, dequantified, require, words
from ..data.dimensions import Roles
from ..data.means import MeanModel
from ..data.observations import ObservedVariable, read_observations
from ..exceptions import ObjmapError, listed, warn
from ..formats.fit import FIT_PREFIX
from ..model.amount import Amount
from ..numerics.arrays import Floats, Ints
from .levels import CastSamples

PLACES = ("lon", "lat", "x", "y")
#: Words in the names of columns that number the casts, and of those within which such numbers run.
_CAST = {"cast", "castno", "station", "stnnbr", "stn", "sta", "profile", "prof", "cycle", "dive"}
_WIDER = {"platform", "cruise", "expocode", "direction"}
#: Words that may stand beside them.
_NUMBER = {"id", "no", "num", "number", "nbr", "name", "index", "code"}
#: Days between samples at one station, past which they are of two casts.
_PAUSE = 0.25


@dataclass(frozen=True)
class Casts:
    observed: ObservedVariable  #: the samples, along z alone
    samples: CastSamples
    sizes: dict[Hashable, int]  #: the dimensions along which the casts lie, in C order
    coords: Variables  #: on those dimensions
    rows: Ints  #: of the samples that belong to a cast, in the table of `observed`
    numbers: Ints  #: the cast of each of those

    @property
    def positions(self) -> xr.Dataset:
        """The casts as a target."""
        indices = {d: np.arange(size) for d, size in self.sizes.items()}
        return xr.Dataset(coords={**indices, **self.coords})

    def thickness_of(self, amount: Amount, name: str) -> float:
        """A vertical distance or a difference of pressure, in the units of the casts' depths."""
        if amount.units and self.depth.units:
            given = Coordinate("z", name, xr.Variable((), amount.value), amount.units)
            return float(given.like(self.depth, self.latitude).values.values)
        return amount.to(self.depth.units, name, repr(self.depth.name))

    @property
    def depth(self) -> Coordinate:
        return self.observed.columns[0]

    @property
    def latitude(self) -> float:
        """The one at which depths and pressures are converted."""
        axes = self.observed.axes
        return float(np.mean(axes["lat"].ends)) if axes.has("lat") else 45.0

    @property
    def along(self) -> Floats:
        """Each cast's place along the horizontal axis of widest spread, or else its number."""
        axes = self.observed.axes
        places = []
        for kind in filter(axes.has, PLACES):
            name = axes.likeliest(kind)
            place = read_coordinate(kind, name, self.coords[name], screened=True).values
            places.append(place.set_dims(self.sizes).values.ravel())
        return max(map(np.nan_to_num, places), key=np.std, default=np.arange(float(self.samples.count)))

    def variable(self, values: Floats, *dims: Hashable) -> xr.Variable:
        """(cast, ...) values on the casts' dimensions."""
        return xr.Variable((*self.sizes, *dims), values.reshape(*self.sizes.values(), *values.shape[1:]))


def read_casts(
    axes: Axes,
    name: Hashable,
    mean: MeanModel,
    by: Sequence[Hashable] = (),
    kept: Collection[Hashable] = (),
    target: Axes | None = None,
    lenient: bool = False,
) -> Casts:
    """Read a variable less its known `mean`. `kept` names variables that the casts must keep.

    If `lenient`, samples that make no casts are each a cast of their own.
    """
    if not axes.has("z"):
        raise ObjmapError(
            f"Found no depth or pressure for {name!r} among {listed(axes.variables, 20)}. Name it with "
            "coords={'z': ...}."
        )
    observed = read_observations(axes, name, Roles(False, ("z",), (), ()), mean, target=target)
    sizes = dict(observed.layout.rows)
    rows = observed.rows
    try:
        labels = cast_numbers(observed, by)
        level = _level_dimension(axes, sizes) if labels is None else None
    except ObjmapError:
        if not lenient:
            raise
        labels = np.arange(len(rows))
    if labels is None:
        sizes.pop(level)
        numbers = xr.Variable(tuple(sizes), np.arange(prod(sizes.values())).reshape(tuple(sizes.values())))
        cast = at_samples(observed, numbers)
    else:
        unlabelled = int(np.count_nonzero(labels < 0))
        if unlabelled:
            warn(f"Left out {unlabelled} of {len(rows)} observations of {name!r}: their cast is unknown.")
        rows = rows[labels >= 0]
        cast = labels[labels >= 0]
        sizes = {_table_dimension(axes): int(cast.max(initial=-1)) + 1}
    if not len(rows):
        raise ObjmapError(f"No sample of {name!r} has a position, or a label in by=. Check the selection.")
    table = observed.table
    values = np.asarray(table.values)[rows, 0]
    samples = CastSamples.of(cast, table.points[rows, 0], values, prod(sizes.values()))
    first = np.zeros(samples.count, dtype=int)
    first[cast[::-1]] = rows[::-1]
    return Casts(observed, samples, sizes, _coordinates(observed, sizes, first, {*kept, *by}), rows, cast)


def _level_dimension(axes: Axes, sizes: dict[Hashable, int]) -> Hashable:
    """That along which the depth changes most."""
    depth = axes["z"].values
    if not depth.ndim:
        raise ObjmapError(
            f"The data have one depth in {axes['z'].name!r}, so they are no profiles. Use interpolate."
        )
    placed = {d for kind in (*PLACES, "time") if axes.has(kind) for d in axes.dims(kind)}
    dims = [d for d in depth.dims if d not in placed] or list(depth.dims)

    def change(dim: Hashable) -> float:
        values = depth.values
        axis = depth.get_axis_num(dim)
        return float(np.nansum(np.fmax.reduce(values, axis) - np.fmin.reduce(values, axis)) * sizes[dim])

    return max(dims, key=change)


def _table_dimension(axes: Axes) -> Hashable:
    """The dimension of a ragged array's casts, or else a new one."""
    for variable in axes.source.variables.values() if isinstance(axes.source, xr.Dataset) else ():
        if "sample_dimension" in variable.attrs:
            return variable.dims[0]
    return "profile"


def _coordinates(
    observed: ObservedVariable, sizes: dict[Hashable, int], first: Ints, kept: Collection[Hashable]
) -> Variables:
    """The axes and labels of the casts. What varies along a cast is taken at its `first` sample."""
    axes = observed.axes
    layout = observed.layout.rows
    at = np.unravel_index(first.reshape(tuple(sizes.values())), tuple(layout.values()))
    index = {d: xr.Variable(tuple(sizes), i) for d, i in zip(layout, at, strict=True)}
    vertical = {observed.name, *axes.scores["z"], *(d for d in layout if d not in sizes)}
    coords: Variables = {}
    for name, variable in axes.variables.items():
        if name in vertical or not set(variable.dims) <= layout.keys() or str(name).startswith(FIT_PREFIX):
            continue
        variable = dequantified(variable)[0]
        needed = name in axes.names() or name in kept
        if set(variable.dims) <= sizes.keys():
            if needed or name in axes.source.coords:
                coords[name] = variable.compute()
        elif needed or name in sizes or variable.attrs.get("cf_role") == "profile_id":
            coords[name] = variable.compute().isel({d: index[d] for d in variable.dims})
    return coords


def at_samples(observed: ObservedVariable, variable: xr.Variable) -> Any:
    """A variable at each valid sample."""
    return observed.layout.fold(dequantified(variable)[0], lazy=False)[observed.rows, 0]


def cast_numbers(observed: ObservedVariable, by: Sequence[Hashable]) -> Ints | None:
    """The cast of each valid sample, or -1. None if the casts are the rows of an array."""
    axes = observed.axes
    sizes = observed.layout.rows
    if by:
        names = [require(axes.variables, key, "for by=") for key in by]
        wrong = [name for name in names if not set(axes.variables[name].dims) <= sizes.keys()]
        if wrong:
            raise ObjmapError(
                f"by= names {listed(wrong)}, which does not label the samples of {observed.name!r}."
            )
        return _numbered([at_samples(observed, axes.variables[name]) for name in names])
    if len(sizes) > 1 or not axes["z"].dims:
        return None
    depth = pd.Series(observed.table.points[observed.rows, 0])
    ways = [labels for labels in _groupings(observed) if 2 * (labels.max() + 1) <= len(labels)]
    spans = [(depth.groupby(labels).max() - depth.groupby(labels).min()).mean() for labels in ways]
    if not any(span > 0 for span in spans):
        raise ObjmapError(
            f"Cannot tell which samples of {observed.name!r} make a cast: hardly any at different depths "
            "share a position and a time. Name the variable that numbers the casts, as in by='station'."
        )
    # Joining the pieces of a cast lengthens it much, and joining whole casts does not.
    return next(labels for labels, span in zip(ways, spans, strict=True) if span >= 0.55 * max(spans))


def _groupings(observed: ObservedVariable) -> Iterator[Ints]:
    """Ways to group the samples, the finest first: bottles may each have a time, and a ship may drift."""
    axes = observed.axes
    places = [at_samples(observed, axes[kind].values) for kind in PLACES if axes.has(kind)]
    time = at_samples(observed, axes["time"].values) if axes.has("time") else None
    identifiers = []
    numbers_casts = False
    for name, variable in axes.variables.items():
        parts = set(words(name))
        role = variable.attrs.get("cf_role")
        named = bool(parts - _NUMBER) and parts <= _CAST | _WIDER | _NUMBER
        if (role or named) and name != observed.name and variable.dims == tuple(observed.layout.rows):
            codes, values = pd.factorize(at_samples(observed, variable))
            if 2 * len(values) <= len(codes):
                identifiers.append(codes)
                numbers_casts |= role == "profile_id" or bool(parts & _CAST)
    station = _numbered([np.zeros(len(observed.rows)), *places, *identifiers])
    yield _split(station, time, 0.0)
    # Plain numbers have no known unit, so no pause can be told from the time that a cast takes.
    days = time if time is None or axes["time"].calendar else time * axes["time"].scale_to("days")
    if time is None or axes["time"].scale_to("days"):
        yield _split(station, days, _PAUSE)
    if numbers_casts:
        yield _split(_numbered(identifiers), days, _PAUSE)


def _numbered(keys: Sequence[Any]) -> Ints:
    """A number for each combination of keys, in the order of first appearance, and -1 if one is missing."""
    table = pd.DataFrame(dict(enumerate(keys)))
    return np.asarray(table.groupby(list(table), sort=False).ngroup().fillna(-1), dtype=int)


def _split(labels: Ints, time: Floats | None, pause: float) -> Ints:
    """Groups cut wherever their times pause for longer than this."""
    if time is None:
        return labels
    order = np.lexsort((time, labels))
    visits = np.empty(len(labels), dtype=int)
    visits[order] = np.append(0, np.cumsum(np.diff(np.nan_to_num(time[order], nan=1e99)) > pause))
    return _numbered([np.where(labels < 0, np.nan, labels), visits])
