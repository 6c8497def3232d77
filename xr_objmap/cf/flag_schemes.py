"""What the codes of a quality flag mean: by its ``flag_meanings``, or by the convention that it follows."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .variables import words

_ARGO = {
    "0": "no_qc_performed",
    "1": "good_data",
    "2": "probably_good_data",
    "3": "probably_bad_data",
    "4": "bad_data",
    "5": "value_changed",
    "7": "nominal_value",
    "8": "estimated_value",
    "9": "missing_value",
}
_SEADATANET = {
    "0": "no_quality_control",
    "1": "good_value",
    "2": "probably_good_value",
    "3": "probably_bad_value",
    "4": "bad_value",
    "5": "changed_value",
    "6": "value_below_detection",
    "7": "value_in_excess",
    "8": "interpolated_value",
    "9": "missing_value",
    "A": "value_phenomenon_uncertain",
    "B": "nominal_value",
    "Q": "value_below_limit_of_quantification",
}
_WOCE = {
    "1": "not_calibrated",
    "2": "acceptable",
    "3": "questionable",
    "4": "bad",
    "5": "not_reported",
    "6": "interpolated_or_mean_of_replicates",
    "7": "despiked_or_manual_peak",
    "8": "irregular_peak_integration",
    "9": "not_sampled",
}
_QARTOD = {"1": "pass", "2": "not_evaluated", "3": "suspect", "4": "fail", "9": "missing_data"}
_WOD = {"0": "accepted"} | {str(code): "failed_a_check" for code in range(1, 10)}
#: The meanings of each convention's codes, by what gives it away in a flag's name or attributes.
_CONVENTIONS = {
    r"\bwod(profile)?(flag|f|fp|fd)?\b|\bworld ocean database\b": _WOD,
    r"\bflag w\b|\bwoce": _WOCE,
    r"\bqartod\b|^prim\b": _QARTOD,
    r"\bsea ?data ?net\b|\bsdn l20": _SEADATANET,
    r"\bargo\b|\bocean ?sites\b|\bego\b|\bigoss\b|\bflag i\b": _ARGO,
}
#: Variables by which a table is known as Argo's, once it has lost its attributes.
_ARGO_COLUMNS = {"platform_number", "position_qc"}

_FAULT = (
    r"bad|fail\w*|suspect|suspicious|questionable|doubtful|dubious|uncertain|missing|reject\w*|erroneous"
    r"|errors?|wrong|invalid|spikes?|outliers?|poor|worst|unusable|unreliable|problems?"
)
_GOOD = r"good|pass(ed)?|accept\w+|ok|valid|best|excellent|correct|(high|highest) quality"
_ABSENT = r"\bno (data|value)\b|\bnot (sampled|reported|drawn|received)\b|\blow quality\b|\bout of range\b"
_UNJUDGED = (
    r"\b(no|not) (qc|quality|flag|evaluated|used|calibrated|checked|assessed|applied|performed)\b|\bbelow\b"
    r"|\b(unknown|unchecked|unevaluated|unused|changed|modified|adjusted|corrected|estimated|interpolated"
    r"|nominal|excess|replicates?|despiked|peak)\b"
)
#: Whether a meaning rejects a value. The first that matches decides.
_VERDICTS = (
    (rf"\b(no|not) ({_FAULT})\b", False),
    (rf"\b(no|not) ({_GOOD})\b|\b({_FAULT})\b|{_ABSENT}", True),
    (rf"\b({_GOOD})\b|{_UNJUDGED}", False),
)
#: The bytes of "0" to "Z", which SeaDataNet's files store as numbers.
_CHARACTER_CODES = {str(code): chr(code) for code in range(ord("0"), ord("Z") + 1)}


def rejects(meaning: str) -> bool | None:
    """Whether a meaning says suspect, bad or missing. None if its words do not tell.

    >>> rejects("probably_bad_data"), rejects("not_evaluated"), rejects("ascending")
    (True, False, None)
    """
    said = " ".join(words(meaning))
    return next((verdict for pattern, verdict in _VERDICTS if re.search(pattern, said)), None)


def code_of(value: Any) -> str:
    """One spelling of a flag's value, which is empty if there is none.

    >>> [code_of(value) for value in (1, 1.0, b"1", " 1.0", "A", " ", float("nan"))]
    ['1', '1', '1', '1', 'A', '', '']
    """
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return re.sub(r"(?<=\d)\.0*$", "", text.strip())


@dataclass(frozen=True)
class Scheme:
    """The codes of one flag. Without `meanings`, a code can only speak for itself, as "bad" does."""

    meanings: Mapping[str, str] = field(default_factory=dict)  #: by code
    usual: Mapping[str, str] = field(default_factory=dict)  #: those of its convention, if it has one
    bits: tuple[tuple[int, int, str], ...] = ()  #: a mask, the value under it, and what that means
    characters: bool = False  #: whether 49 stands for "1"

    def code(self, value: Any) -> str:
        code = code_of(value)
        return _CHARACTER_CODES.get(code, code) if self.characters else code

    @property
    def vocabulary(self) -> list[str]:
        return [*self.meanings.values(), *self.usual.values(), *(meaning for _, _, meaning in self.bits)]

    def says(self, code: str) -> list[str]:
        """The meanings that a code has."""
        if self.bits and re.fullmatch(r"-?\d+", code):
            return [meaning for mask, value, meaning in self.bits if int(code) & mask == value]
        meaning = self.meanings.get(code) or self.usual.get(code)
        return [meaning] if meaning else []

    def rejects(self, code: str) -> bool | None:
        """Whether a code says suspect, bad or missing. None if there is no telling."""
        if not code:
            return False
        if not self.vocabulary:
            return rejects(code)
        verdicts = [rejects(meaning) for meaning in self.says(code)]
        if None not in verdicts or any(verdicts):
            return any(verdicts)
        if code in self.usual:
            return rejects(self.usual[code])
        # Where zero is good, the other codes are the reasons why a value is not.
        return True if re.fullmatch(_GOOD, self.meanings.get("0", "").lower()) else None

    def keeps(self, code: str, keep: Collection[Any]) -> bool:
        """Whether a code is among some values or meanings."""
        if code in map(self.code, keep):
            return True
        said = self.says(code)
        if not said:
            return bool(self.bits) and code == "0"
        return all(any(names(one, meaning) for one in keep) for meaning in said)


def names(given: Any, meaning: str) -> bool:
    """Whether a user's word is a meaning, give or take its case and a "data" or "value" beside it."""

    def bare(text: str) -> list[str]:
        return [word for word in words(text) if word not in ("data", "value", "measurement")]

    return bare(code_of(given)) == bare(meaning)


def scheme_of(name: Hashable, flag: xr.Variable, source: xr.Dataset | xr.DataArray) -> Scheme:
    attrs = flag.attrs
    if isinstance(source, xr.Dataset) and str(attrs.get("flag_definitions")) in source.variables:
        attrs = source.variables[attrs["flag_definitions"]].attrs | attrs
    meanings = _listed(attrs.get("flag_meanings"))
    values = _listed(attrs.get("flag_values"))
    masks = _listed(attrs.get("flag_masks"))
    if "0" in masks and not values:
        values = masks  # no mask is zero, so these are values under the wrong name
    elif len(masks) == len(meanings) > 0 and all(re.fullmatch(r"-?\d+", one) for one in masks + values):
        bits = zip(map(int, masks), map(int, values or masks), meanings, strict=False)
        return Scheme(bits=tuple(bits))
    declared = len(values) == len(meanings) > 0
    usual = _convention(" ".join(map(str, [name, *attrs.values()])))
    if not usual and not declared:
        usual = _file_convention(name, source)
    characters = usual is _SEADATANET or ("49" in values and set(values) <= _CHARACTER_CODES.keys())
    codes = map(Scheme(characters=characters).code, values)
    return Scheme(dict(zip(codes, meanings, strict=True)) if declared else {}, usual, (), characters)


def _listed(attribute: Any) -> list[str]:
    """The items of an attribute, which may be an array or text."""
    items: Any = [] if attribute is None else np.ravel(attribute)
    return [code_of(part) for item in items for part in re.findall(r"[^\s,]+", code_of(item))]


def _convention(text: str) -> Mapping[str, str]:
    said = " ".join(re.findall(r"[^\W_]+", text.lower()))
    return next((table for pattern, table in _CONVENTIONS.items() if re.search(pattern, said)), {})


def _file_convention(name: Hashable, source: xr.Dataset | xr.DataArray) -> Mapping[str, str]:
    """That which the whole file follows, for a flag that is named as those conventions name theirs."""
    if "qc" not in words(name) or not isinstance(source, xr.Dataset):
        return {}
    columns = {"_".join(words(key)) for key in source.variables}
    if columns >= _ARGO_COLUMNS or any(column.endswith("_adjusted_qc") for column in columns):
        return _ARGO
    return _convention(str(source.attrs.get("Conventions", "")))
