"""`flag_outliers`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.robust import screen_outliers
from ..cf.attributes import Attributes, title_of
from ..cf.missing import FillStatistics, valid_range
from ..cf.variables import Variables, dequantified
from ..data.observations import ObservedVariable
from ..data.options import Options
from ..data.problem import read_problem
from ..data.rows import measured_values, member_rows, unfolded
from ..data.selection import for_each_selected
from ..exceptions import FillWarning, ObjmapError, silenced, warn
from ..numerics.arrays import Bools


def flag_outliers(ds: xr.Dataset, var: Any, options: Options, threshold: float) -> xr.Dataset:
    if not isinstance(threshold, int | float | np.number) or not threshold > 0:
        raise ObjmapError(f"threshold must be a positive number of errors, but is {threshold!r}.")

    def one(name: Any) -> Variables:
        with silenced(FillWarning):
            problem = read_problem(ds, name, options)
        # An error that is allowed to each cast would excuse the bad ones.
        flagged = screen_outliers(replace(problem, cast_errors=False), float(threshold))[0]
        rows = member_rows(problem.members)
        members = {channel: problem.as_given(channel) for channel in problem.wanted_channels}
        return {f"{m.name}_outlier": _flags(m, flagged[rows[c]], threshold) for c, m in members.items()}

    results = for_each_selected(ds, var, options, one)
    return ds.assign({name: flags for found in results for name, flags in found.items()})


def _flags(observed: ObservedVariable, flagged: Bools, threshold: float) -> xr.Variable:
    name = observed.name
    share = flagged.sum() / observed.count
    if share > 0.1 and flagged.sum() > 5:
        warn(
            f"{share:.0%} of the values of {name!r} are flagged, which suggests a covariance that does "
            "not suit them more than gross errors. Check it with cross_validate, or raise threshold=."
        )
    attrs: Attributes = {
        "long_name": f"whether {title_of(name, observed.attrs)} is an outlier",
        "comment": f"invalid, or more than {threshold:g} errors from the map of the other observations",
    }
    return unfolded(observed, flagged | _invalid(observed), attrs)


def _invalid(observed: ObservedVariable) -> Bools:
    """Fills, and values outside the valid range."""
    values = measured_values(observed)
    valid = valid_range(dequantified(observed.axes.variables[observed.name])[0])
    return np.isnan(FillStatistics.of(values, valid).screen(valid)(values)) & ~np.isnan(values)  # type: ignore[no-any-return]
