"""The variables of a Dataset: their names and units as files write them, and which are measurements."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd
import xarray as xr

from ..model import units
from ..model.amount import is_quantity, units_of
from ..problems import ObjmapError, listed

Variables = dict[Hashable, xr.Variable]

_BRACKETS = re.compile(r"[\[(](.*?)[\])]")
#: Words that mark a variable as being about another one.
_ANCILLARY = re.compile(
    r"qc\d*|qcf|q?flags?|wodflag|qual|quality|errs?|errors?|std|stdev|stddev|sd|uncertainty|unc|bnds|bounds"
    r"|count|sigfigs|outlier|mask|covariance"
)
_IDENTIFIER = re.compile(
    r"ids?|\w*index|idx|no|num|number|nbr|stnnbr|castno|sampno|btlnbr|expocode|wmo|unnamed|code"
    r"|year|month|day|hour|minute|quarter|season"
)
_THING = re.compile(
    r"station|stn|sta|cast|cycle|platform|float|cruise|track|pass|profile|bottle|niskin|site|sample"
)
_METADATA = re.compile(r"\b(bot|bottom|seafloor|floor) depth\b|\b(duration|version)\b")


def variables_of(source: xr.Dataset | xr.DataArray) -> Variables:
    """Coordinates and data variables alike. A MultiIndex is left to its levels."""
    found = dict(source.variables if isinstance(source, xr.Dataset) else source.coords.variables)
    stacked = [d for d in source.dims if is_stacked(source.xindexes.get(d))]
    return {name: variable for name, variable in found.items() if name not in stacked}


def words(name: Hashable) -> list[str]:
    """The words of a name, in lower case, without any units in brackets.

    >>> words(" Lon_Dec [degrees_east]")
    ['lon', 'dec']
    """
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _BRACKETS.sub(" ", str(name)))
    return re.findall(r"[^\W_]+", spaced.lower())


def units_in(name: Hashable, variable: xr.Variable) -> str | None:
    """A variable's units: from its attributes, or else from brackets in its name."""
    text = variable.attrs.get("units")
    if text is not None and str(text).strip():
        return text.decode(errors="replace") if isinstance(text, bytes) else str(text)
    inside = _BRACKETS.findall(str(name))
    return next((text for text in inside if " since " in text or units.parse(text) is not None), None)


def dequantified(variable: xr.Variable) -> tuple[xr.Variable, Any]:
    """The variable with its pint units moved to an attribute, and the pint unit that it had, if any."""
    data = variable.data
    if not is_quantity(data):
        return variable.to_base_variable(), None
    return xr.Variable(variable.dims, data.magnitude, {**variable.attrs, "units": units_of(data)}), data.units


def lookup(available: Iterable[Hashable], name: Hashable) -> Hashable | None:
    """The name itself, or else the one name that differs from it only in case and padding."""
    names = list(available)
    if name in names:
        return name
    alike = [other for other in names if _bare(other) == _bare(name)]
    return alike[0] if len(alike) == 1 else None


def _bare(name: Hashable) -> str:
    return str(name).strip("\ufeff \t\xa0").lower()


def require(available: Iterable[Hashable], name: Hashable, purpose: str) -> Hashable:
    names = list(available)
    if (found := lookup(names, name)) is None:
        raise ObjmapError(f"There is no variable {name!r} {purpose}. There are: {listed(names, 40)}.")
    return found


def is_ancillary(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds flags, errors, counts or cell bounds."""
    if variable.attrs.keys() & {"flag_values", "flag_masks", "flag_meanings", "cf_role", "sample_dimension"}:
        return True
    modified = " " in str(variable.attrs.get("standard_name", "")).strip()
    return modified or any(_ANCILLARY.fullmatch(word) for word in words(name))


def _holds_decimal_text(variable: xr.Variable) -> bool:
    """Whether a column is mostly decimals, left as text by a stray cell or by decimal commas."""
    if variable.chunks is not None or variable.dtype.kind not in "OUT":
        return False
    cells = [str(cell).strip() for cell in variable.values.flat[:200] if not pd.isna(cell)]
    return sum(bool(re.fullmatch(r"[-+]?\d*[.,]\d+", cell)) for cell in cells) > len(cells) / 2


def is_measurement(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds floating-point values that are no identifiers, flags or errors."""
    parts, plain = words(name), dequantified(variable)[0]
    if not plain.ndim or not plain.size or is_ancillary(name, plain) or _METADATA.search(" ".join(parts)):
        return False
    labelling = any(_IDENTIFIER.fullmatch(part) or _THING.fullmatch(part) for part in parts)
    if not pd.api.types.is_float_dtype(plain.dtype):
        return not labelling and _holds_decimal_text(plain)
    if plain.chunks is None and plain.size < 1e6 and plain.isnull().all():
        return False  # an empty column of a table
    if parts and all(map(_THING.fullmatch, parts)):
        return False
    if labelling:
        # Gaps turn whole numbers into floats. Anything else of such a name, like rain_day, is measured.
        return bool((plain.astype(float).fillna(0.0) % 1 != 0).any())
    return True


def is_stacked(index: Any) -> bool:
    """Whether an xarray index is a pandas MultiIndex."""
    return isinstance(getattr(index, "index", None), pd.MultiIndex)
