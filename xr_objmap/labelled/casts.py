"""A variable as casts: which samples belong together, and where and when each cast was made."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import xarray as xr

from ..numerics.arrays import Floats, Ints
from ..numerics.levels import Samples
from ..problems import ObjmapError, listed, warn
from . import stored
from .coordinates import Coordinate, read_coordinate
from .grouping import PLACES, at_samples, cast_numbers
from .means import MeanModel
from .observations import Observations, read_observations
from .roles import Roles
from .side import Side
from .variables import Variables, dequantified


@dataclass(frozen=True)
class Casts:
    observed: Observations  #: the samples, along z alone
    samples: Samples
    sizes: dict[Hashable, int]  #: the dimensions along which the casts lie, in C order
    coords: Variables  #: on those dimensions

    @property
    def depth(self) -> Coordinate:
        return self.observed.columns[0]

    @property
    def latitude(self) -> float:
        """The one at which depths and pressures are converted."""
        side = self.observed.side
        return float(np.mean(side["lat"].ends)) if side.has("lat") else 45.0

    @property
    def along(self) -> Floats:
        """Each cast's place along the horizontal axis of widest spread, or else its number."""
        side, places = self.observed.side, []
        for kind in filter(side.has, PLACES):
            name = side.likeliest(kind)
            place = read_coordinate(kind, name, self.coords[name], screened=True).values
            places.append(place.set_dims(self.sizes).values.ravel())
        return max(map(np.nan_to_num, places), key=np.std, default=np.arange(float(self.samples.count)))

    def variable(self, values: Floats, *dims: Hashable) -> xr.Variable:
        """(cast, ...) values on the casts' dimensions."""
        return xr.Variable((*self.sizes, *dims), values.reshape(*self.sizes.values(), *values.shape[1:]))


def read_casts(
    side: Side,
    name: Hashable,
    mean: MeanModel,
    by: Sequence[Hashable] = (),
    kept: Collection[Hashable] = (),
    target: Side | None = None,
) -> Casts:
    """Read a variable less its known `mean`. `kept` names variables that the casts must keep."""
    if not side.has("z"):
        raise ObjmapError(
            f"Found no depth or pressure for {name!r} among {listed(side.variables, 20)}. Name it with "
            "coords={'z': ...}."
        )
    observed = read_observations(side, name, Roles(False, ("z",), (), ()), mean, target=target)
    sizes, rows = dict(observed.layout.rows), observed.rows
    labels = cast_numbers(observed, by)
    if labels is None:
        level = _level_dimension(side, sizes)
        sizes.pop(level)
        numbers = xr.Variable(tuple(sizes), np.arange(prod(sizes.values())).reshape(tuple(sizes.values())))
        cast = at_samples(observed, numbers)
    else:
        if unlabelled := int(np.count_nonzero(labels < 0)):
            warn(f"Left out {unlabelled} of {len(rows)} observations of {name!r}: their cast is unknown.")
        rows, cast = rows[labels >= 0], labels[labels >= 0]
        sizes = {_table_dimension(side): int(cast.max(initial=-1)) + 1}
    if not len(rows):
        raise ObjmapError(f"No sample of {name!r} has a position, or a label in by=. Check the selection.")
    table = observed.table
    values = np.asarray(table.values)[rows, 0]
    samples = Samples.of(cast, table.points[rows, 0], values, prod(sizes.values()))
    first = np.zeros(samples.count, dtype=int)
    first[cast[::-1]] = rows[::-1]
    return Casts(observed, samples, sizes, _coordinates(observed, sizes, first, {*kept, *by}))


def _level_dimension(side: Side, sizes: dict[Hashable, int]) -> Hashable:
    """That along which the depth changes most."""
    depth = side["z"].values
    if not depth.ndim:
        raise ObjmapError(
            f"The data have one depth in {side['z'].name!r}, so they are no profiles. Use interpolate."
        )
    placed = {d for kind in (*PLACES, "time") if side.has(kind) for d in side.dims(kind)}
    dims = [d for d in depth.dims if d not in placed] or list(depth.dims)

    def change(dim: Hashable) -> float:
        values, axis = depth.values, depth.get_axis_num(dim)
        return float(np.nansum(np.fmax.reduce(values, axis) - np.fmin.reduce(values, axis)) * sizes[dim])

    return max(dims, key=change)


def _table_dimension(side: Side) -> Hashable:
    """The dimension of a ragged array's casts, or else a new one."""
    for variable in side.source.variables.values() if isinstance(side.source, xr.Dataset) else ():
        if "sample_dimension" in variable.attrs:
            return variable.dims[0]
    return "profile"


def _coordinates(
    observed: Observations, sizes: dict[Hashable, int], first: Ints, kept: Collection[Hashable]
) -> Variables:
    """The axes and labels of the casts. What varies along a cast is taken at its `first` sample."""
    side, layout = observed.side, observed.layout.rows
    at = np.unravel_index(first.reshape(tuple(sizes.values())), tuple(layout.values()))
    index = {d: xr.Variable(tuple(sizes), i) for d, i in zip(layout, at, strict=True)}
    vertical = {observed.name, *side.scores["z"], *(d for d in layout if d not in sizes)}
    coords: Variables = {}
    for name, variable in side.variables.items():
        if name in vertical or not set(variable.dims) <= layout.keys() or str(name).startswith(stored.PREFIX):
            continue
        variable, needed = dequantified(variable)[0], name in side.names() or name in kept
        if set(variable.dims) <= sizes.keys():
            if needed or name in side.source.coords:
                coords[name] = variable.compute()
        elif needed or name in sizes or variable.attrs.get("cf_role") == "profile_id":
            coords[name] = variable.compute().isel({d: index[d] for d in variable.dims})
    return coords
