"""The variables of a Dataset: their names and units as files write them, and which are measurements."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from xarray.indexes import PandasMultiIndex

from ..exceptions import ObjmapError, listed
from ..model import units
from ..model.amount import Amount, is_quantity, units_of

Variables = dict[Hashable, xr.Variable]
#: What UDUNITS takes between a unit of time and a date.
SINCE = re.compile(r"(?i) since | (?:after|from|ref|@) (?=\d+-\d)")
#: Words that mark a variable as being about another one.
_ANCILLARY = re.compile(
    r"qc\d*|qcf|q?flags?|wod(profile)?flag|origflag|qartod|qual|quality|errs?|errors?|std|stdev|stddev|sd"
    r"|uncertainty|unc|bnds|bounds|count|sigfigs|outlier|mask|covariance"
)
_IDENTIFIER = re.compile(
    r"ids?|\w*index|idx|no|num|number|nbr|stnnbr|castno|sampno|btlnbr|expocode|wmo|unnamed|code"
    r"|year|month|day|hour|minute|quarter|season"
)
_THING = re.compile(
    r"station|stn|sta|cast|cycle|platform|float|cruise|track|pass|profile|bottle|niskin|site|sample"
)
#: Standard names, and modifiers of them, that mark one.
_ANCILLARY_NAME = re.compile(r"(.*\s)?(\w+_flag|number_of_observations|standard_error|detection_minimum)")
#: Standard names and cell methods of a difference.
_DIFFERENCE = re.compile(
    r"anomaly|difference|change_over_time|depression|_bias_|standard_error"
    r"|: (range|standard_deviation|variance)\b"
)
#: Each ``sep=`` of ``read_csv``, with what it splits at.
_SEPARATORS = {";": ";", "\t": "\t", "|": r"\|", ",": ",", r"\s+": r"\s+"}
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
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", units.BRACKETS.sub(" ", str(name)))
    return re.findall(r"[^\W_]+", spaced.lower())


def units_in(name: Hashable, variable: xr.Variable) -> str | None:
    """A variable's units: from its attributes, or else from brackets in its name."""
    text = variable.attrs.get("units")
    if text is not None and str(text).strip():
        found = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
    else:
        inside = units.BRACKETS.findall(str(name))
        found = next((one for one in inside if counts_from_date(one) or units.parse(one) is not None), "")
    found = units.settled(found, standard_name(variable.attrs))
    return (units.Difference(found) if holds_differences(variable.attrs) else found) or None


def counts_from_date(unit: object) -> bool:
    """Whether units are such as "days since 1950-01-01"."""
    return bool(SINCE.search(str(unit)))


def holds_differences(attrs: Mapping[Hashable, Any]) -> bool:
    """Whether CF attributes say that a temperature is a difference, rather than on a scale."""
    if "on_scale" in str(attrs.get("units_metadata")):
        return False
    said = (str(attrs.get(key)) for key in ("units_metadata", "standard_name", "cell_methods"))
    return any(map(_DIFFERENCE.search, said))


def dequantified(variable: xr.Variable) -> tuple[xr.Variable, Any]:
    """The variable with its pint units moved to an attribute, and the pint unit that it had, if any."""
    data = variable.data
    if not is_quantity(data):
        return variable.to_base_variable(), None
    attrs = {**variable.attrs, "units": units_of(data)}
    if "delta_" in format(data.units, "D"):
        attrs["units_metadata"] = "temperature: difference"
    return xr.Variable(variable.dims, data.magnitude, attrs, variable.encoding), data.units


def declared(field: xr.Variable | xr.DataArray, key: str) -> str:
    """An attribute that names other variables, which xarray may have moved to the encoding."""
    return str(field.attrs.get(key) or field.encoding.get(key) or "")


def cell_bounds(variables: Variables) -> set[Hashable]:
    """The variables that hold the edges of others' cells."""
    named = (declared(v, key) for v in variables.values() for key in ("bounds", "climatology"))
    return {name for name in named if name in variables}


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
    found = lookup(names, name)
    if found is None:
        message = f"There is no variable {name!r} {purpose}. There are: {listed(names, 40)}."
        raise ObjmapError(f"{message} {misread_table(names)}".strip())
    return found


def misread_table(columns: Collection[Hashable]) -> str:
    """Advice, if the names of the columns show that ``read_csv`` lacked an option."""
    names = [str(name) for name in columns if not re.fullmatch(r"index|level_\d+", str(name))]
    unnamed = [name for name in names if re.fullmatch(r"Unnamed: [1-9]\d*", name)]
    # pandas makes an index of the fields for which the first line has no name.
    too_few = "level_1" in columns and len(names) <= 2
    for separator, pattern in _SEPARATORS.items():
        joined = len(names) == 1 and len(re.split(pattern, names[0].strip())) > 2
        if joined and not (too_few and separator in (",", r"\s+")):
            return (
                f"The table has one column, named {names[0]!r}, so it seems to be read with the wrong "
                f"separator. Give pandas.read_csv sep={separator!r}, and decimal=',' for decimal commas."
            )
    if too_few or len(unnamed) >= len(names) / 2 > 0:
        return (
            f"The table's columns are named {listed(names, 3)}, so a title seems to stand above its header. "
            "Give pandas.read_csv skiprows=, the number of lines above the header."
        )
    return ""


def standard_name(attrs: Mapping[Hashable, Any]) -> str:
    return str(attrs.get("standard_name") or "").strip()


def is_ancillary(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds flags, errors, counts or cell bounds."""
    if variable.attrs.keys() & {"flag_values", "flag_masks", "flag_meanings", "cf_role", "sample_dimension"}:
        return True
    named = _ANCILLARY_NAME.fullmatch(standard_name(variable.attrs))
    return bool(named) or any(_ANCILLARY.fullmatch(word) for word in words(name))


def _holds_decimal_text(variable: xr.Variable) -> bool:
    """Whether a column is mostly decimals, left as text by a stray cell or by decimal commas."""
    if variable.chunks is not None or variable.dtype.kind not in "OUT":
        return False
    cells = [str(cell).strip() for cell in variable.values.flat[:200] if not pd.isna(cell)]
    return sum(bool(re.fullmatch(r"[-+]?\d*[.,]\d+", cell)) for cell in cells) > len(cells) / 2


def is_label(name: Hashable) -> bool:
    """Whether a name is such as identifiers have."""
    return any(_IDENTIFIER.fullmatch(part) or _THING.fullmatch(part) for part in words(name))


def is_measurement(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds floating-point values that are no identifiers, flags or errors."""
    parts = words(name)
    plain = dequantified(variable)[0]
    if not plain.ndim or not plain.size or is_ancillary(name, plain) or _METADATA.search(" ".join(parts)):
        return False
    labelling = is_label(name)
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
    return isinstance(index, PandasMultiIndex)


def error_multiplier(key: Hashable, variable: xr.Variable) -> float:
    """How many standard errors a variable holds, by CF's attribute."""
    multiple = Amount.of(variable.attrs.get("standard_error_multiplier", 1.0), f"The multiplier of {key!r}")
    if multiple.value <= 0:
        raise ObjmapError(f"The standard_error_multiplier of {key!r} must be positive, but is {multiple!r}.")
    return multiple.value
