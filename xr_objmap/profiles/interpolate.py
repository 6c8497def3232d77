"""`interpolate_profiles`."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from ..analysis.integrals import merged
from ..cf.axes import Axes
from ..cf.variables import Variables
from ..data.options import MapOptions, Options, check_target
from ..data.results import assemble, rechunked
from ..data.selection import for_each_variable, only_one, plain_names
from ..model.operators import split_integrals
from ..model.subjects import checked_operators
from .fitting import ProfileOptions, field_on
from .operators import derived_maps, horizontal_parts
from .sums import integrals_of


def interpolate_profiles(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions, own: ProfileOptions, derive: Any
) -> xr.Dataset:
    check_target(grid, "interpolate_profiles")
    names = plain_names(ds, var, options, "interpolate_profiles")
    if var is None:  # such as the depth of the sea floor at each cast, which is no profile
        names = [name for name in names if _is_profile(Axes(ds, options.coords, name))] or names
    local, integrals = split_integrals(checked_operators(derive, "derive"))
    if local or integrals:
        only_one(names, "derive=")

    def one(name: Hashable) -> tuple[Variables, Variables]:
        field = field_on(ds, grid, name, options, own, how.mask, horizontal_parts(local))
        variables = merged(field.variables(field.estimate(how)), derived_maps(field, local, how))
        return merged(variables, integrals_of(field, integrals, how)), field.coordinates()

    results = for_each_variable(names, one, lenient=var is None)
    return rechunked(assemble(results, ds, "interpolate_profiles", grid), how.chunks)


def _is_profile(axes: Axes) -> bool:
    return axes.has("z") and bool(axes.dims("z"))
