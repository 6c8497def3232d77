"""A covariate that holds classes, as CF flags, text or a pandas categorical do."""

import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from .coordinates import Coordinate, read_coordinate
from .missing import as_floats, text_of
from .variables import dequantified

_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}


@dataclass(frozen=True, eq=False)
class Classes(Coordinate):
    """The values are codes, whose order and size mean nothing."""

    meanings: Mapping[float, str] = field(default_factory=dict)  #: by code, where they are known

    def like(self, other: Coordinate, latitude: xr.Variable | float = 45.0) -> Coordinate:
        """In the other's codes. Where both say what theirs mean, the meanings are what must agree."""
        theirs = {meaning: code for code, meaning in getattr(other, "meanings", {}).items()}
        if not theirs.keys() & set(self.meanings.values()):
            return replace(self, lazy=None)
        codes = self.values.values.copy()
        for code, meaning in self.meanings.items():
            codes[self.values.values == code] = theirs.get(meaning, _code(meaning))
        meanings = {theirs.get(meaning, _code(meaning)): meaning for meaning in self.meanings.values()}
        return replace(self, values=xr.Variable(self.dims, codes), meanings=meanings, lazy=None)


def read_covariate(name: Hashable, variable: xr.Variable) -> Coordinate:
    """`Classes` if the variable holds any, and else its valid numbers."""
    stored = dequantified(variable)[0]
    is_categorical = isinstance(stored.dtype, pd.CategoricalDtype)
    if is_categorical or stored.dtype.kind in "OUST":
        text = text_of(np.asarray(stored.values))
        numbers = pd.to_numeric(text, errors="coerce")
        if numbers.notna().sum() <= text.notna().sum() / 2:
            meanings = {_code(word): word for word in text.dropna().unique()}
            codes = text.map({word: code for code, word in meanings.items()})
            values = codes.to_numpy(dtype=float, na_value=np.nan).reshape(variable.shape)
            return Classes("covariate", name, xr.Variable(variable.dims, values), None, meanings=meanings)
    attrs = variable.attrs
    if not is_categorical and not attrs.keys() & _FLAGS:
        return read_coordinate("covariate", name, variable, screened=True)
    flags = pd.to_numeric(_listed(attrs.get("flag_values", ())), errors="coerce")
    words = _listed(attrs.get("flag_meanings", ()))
    meanings = dict(zip(map(float, flags), words, strict=True)) if len(flags) == len(words) else {}
    return Classes("covariate", name, as_floats(name, stored).compute(), None, meanings=meanings)


def _listed(attribute: object) -> list[str]:
    """The entries of an attribute, which may be an array, or text with blanks or commas between them."""
    return " ".join(map(str, np.ravel(np.asarray(attribute)))).replace(",", " ").split()


def _code(meaning: str) -> float:
    """A number for a word, the same wherever it is read."""
    return float(zlib.crc32(meaning.encode(errors="replace")))
