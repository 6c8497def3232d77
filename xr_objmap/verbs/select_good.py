"""`select_good`."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.axes import Axes
from ..cf.flag_schemes import code_of, names
from ..cf.flags import Flag, flags_of
from ..cf.variables import cell_bounds, is_ancillary, is_label, is_measurement, require, variables_of
from ..exceptions import ObjmapError, listed, warn
from ..model.amount import as_names


def select_good(ds: xr.Dataset, var: Any, keep: Any) -> xr.Dataset:
    if var is None:
        chosen = _values(ds)
    else:
        chosen = [require(ds.variables, name, "to select from") for name in as_names(var, "var")]
    flags = {name: flags_of(Axes(ds, None, name), name) for name in chosen}
    flagged = {name: own for name, own in flags.items() if own}
    bare = [name for name in chosen if name not in flagged]
    if not flagged or (bare and var is not None):
        warn(
            f"Found no quality flag for {listed(bare)}, so every value stays. Name a variable's flags in its "
            "'ancillary_variables' attribute."
        )
    every = list({flag.name: flag for own in flagged.values() for flag in own}.values())
    if keep is None:
        _check_schemes(every)
    else:
        keep = (keep,) if isinstance(keep, bytes) else as_names(keep, "keep=")
        _check_keep(keep, every)
    result = ds.copy()
    for name, own in flagged.items():
        result[name] = _masked(name, ds.variables[name], own, keep)
    return result


def _values(ds: xr.Dataset) -> list[Hashable]:
    """The measurements, and any whole numbers that are no positions, labels or flags."""
    variables = variables_of(ds)
    taken = Axes(ds).names() | cell_bounds(variables)

    def counted(name: Hashable, variable: xr.Variable) -> bool:
        whole = variable.ndim > 0 and pd.api.types.is_integer_dtype(variable.dtype)
        linked = "ancillary_variables" in variable.attrs or "scale_factor" in variable.attrs
        named = any(str(key).lower().startswith(f"{name}_".lower()) for key in variables)
        return whole and (linked or named) and not is_ancillary(name, variable) and not is_label(name)

    free = [name for name in ds.data_vars if name not in taken]
    return [name for name in free if is_measurement(name, variables[name]) or counted(name, variables[name])]


def _check_schemes(flags: Sequence[Flag]) -> None:
    for flag in flags:
        codes = flag.untold()
        if codes:
            shown = [" ".join([code, *flag.scheme.says(code)]) for code in codes]
            raise ObjmapError(
                f"Cannot tell which values of the flag {flag.name!r} are good. It holds {listed(shown)}. "
                "List the values or meanings to keep with keep=, or give it CF's 'flag_values' and "
                "'flag_meanings' attributes."
            )


def _check_keep(keep: Sequence[Any], flags: Sequence[Flag]) -> None:
    """Refuse a word that no flag has, which would otherwise keep nothing."""
    if not keep:
        raise ObjmapError("keep= is empty. List the flag values or meanings to keep, or leave it out.")
    meanings = list(dict.fromkeys(meaning for flag in flags for meaning in flag.scheme.vocabulary))
    if not meanings or not all(flag.scheme.vocabulary for flag in flags):
        return
    for one in keep:
        is_word = len(code_of(one)) > 1 and not code_of(one).lstrip("-").isdigit()
        if is_word and not any(names(one, meaning) for meaning in meanings):
            raise ObjmapError(f"keep= has {one!r}, which no flag means. They mean {listed(meanings, 20)}.")


def _masked(name: Hashable, variable: xr.Variable, flags: Sequence[Flag], keep: Any) -> xr.Variable:
    """A variable with NaN where a flag rejects it, and with its own attributes and encoding."""
    rejected = xr.Variable((), False)
    for flag in flags:
        own = flag.rejected(keep)
        if keep is not None and not own.chunks and own.size and own.all():
            warn(f"No value of {flag.name!r} is among keep={list(keep)}, so nothing is left of {name!r}.")
        rejected = rejected | own
    if not rejected.chunks and not rejected.any():
        return variable
    result = variable.copy(data=variable.where(~rejected).transpose(*variable.dims).data)
    stored = result.encoding.get("dtype")
    has_fill = {"_FillValue", "missing_value"} & {*result.encoding, *result.attrs}
    if isinstance(stored, np.dtype) and stored.kind in "iu" and not has_fill:
        # Integers cannot be written with gaps unless they have a fill.
        limits = np.iinfo(stored)
        result.encoding["_FillValue"] = stored.type(limits.min or limits.max)
    return result
