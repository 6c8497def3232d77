"""A DataArray that is a covariance's parameter, as a function of the solver's points."""

from collections.abc import Sequence

import numpy as np

from ..model.varying import Varying
from ..numerics.geometry import Space
from ..numerics.surfaces import Gridded, Scattered, Surface
from ..problems import ObjmapError, listed
from .coordinates import Coordinate
from .side import Side


def read_surface(columns: Sequence[Coordinate], space: Space, varying: Varying, power: int) -> Surface:
    """The parameter to a power, over its mean. `columns` are those of the observations' points."""
    side, field = Side(varying.field), varying.field.variable**power
    field = field / float(np.nanmean(field.values))
    mapped = list(enumerate(columns[: len(space.axes)]))
    own = {
        i: side[c.kind].like(c).values for i, c in mapped if side.has(c.kind) and side[c.kind].values.size > 1
    }
    covered = {d for values in own.values() for d in values.dims}
    if others := [d for d in field.dims if d not in covered and field.sizes[d] > 1]:
        raise ObjmapError(
            f"The covariance's parameter {varying!r} varies along {listed(others)}, which has no coordinate "
            f"that matches the mapped {listed(c.name for _, c in mapped)}. Label it, or select one value."
        )
    field = field.squeeze([d for d in field.dims if d not in covered])
    if all(values.ndim == 1 for values in own.values()) and len(covered) == len(own):
        ordered = field.transpose(*(values.dims[0] for values in own.values())).values
        longitude = next((i for i in own if columns[i].kind == "lon"), None)
        return Gridded.of(ordered, [values.values for values in own.values()], list(own), longitude)
    if list(own) != [0, 1] or len(space.horizontal) < 2:
        raise ObjmapError(
            f"The covariance's parameter {varying!r} must be rectilinear, or vary in x and y alone."
        )
    points = np.column_stack([values.set_dims(field.sizes).values.ravel() for values in own.values()])
    known = np.isfinite(points).all(axis=1) & np.isfinite(field.values.ravel())
    return Scattered(
        field.values.ravel()[known], Space(space.horizontal, space.sphere).cartesian(points[known]), space
    )
