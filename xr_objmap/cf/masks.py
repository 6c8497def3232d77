"""A mask as booleans, whether it is written as those, as numbers or as CF flags."""

import re

import numpy as np
import xarray as xr

from ..exceptions import ObjmapError, listed, warn
from .flag_schemes import Scheme, scheme_of
from .missing import as_floats
from .variables import standard_name, words

_WATER = re.compile(r"\b(water|sea|ocean|wet|lake|river)\b")
_LAND = re.compile(r"\b(land|dry|not?)\b")


def wanted_cells(mask: xr.Variable) -> xr.Variable:
    """Where a mask asks for a map: where it is true or one, or where its flags say water."""
    if mask.dtype == bool:
        return xr.Variable(mask.dims, mask.values)
    numbers = as_floats("mask", mask).compute()
    codes = np.unique(numbers.values[~np.isnan(numbers.values)])
    scheme = scheme_of("mask", mask, xr.Dataset())
    is_binary = set(codes) <= {0, 1}
    if (scheme.meanings or scheme.bits) and not is_binary:
        return _water(numbers, codes, scheme)
    has_gaps = bool(numbers.isnull().any())
    if has_gaps and codes.tolist() == [0]:
        raise ObjmapError(
            "mask= holds only 0 and NaN, as the number of one region does, so nothing would be mapped. Give "
            "true where the map is wanted, as mask.notnull() is."
        )
    says_land = any("land" in words(meaning) for meaning in scheme.says("1"))
    if is_binary and (says_land or standard_name(mask.attrs) == "land_binary_mask"):
        warn(
            "mask= is 1 on land by its attributes, so the land is mapped. Give mask == 0 for the water, or "
            "mask == 1 to say that you want the land."
        )
    # A field that is NaN where it is not wanted is a mask as it stands.
    if not is_binary and (0 in codes or not has_gaps):
        warn(
            f"mask= holds {listed(f'{code:g}' for code in codes[:5])} rather than true and false, so every "
            "value but 0 and NaN is mapped. Say which are wanted, as in mask == 1 or mask.notnull()."
        )
    return numbers.fillna(0).astype(bool)  # type: ignore[no-any-return]


def _water(numbers: xr.Variable, codes: np.ndarray, scheme: Scheme) -> xr.Variable:
    def is_water(meanings: list[str]) -> bool:
        said = " ".join(word for meaning in meanings for word in words(meaning))
        return bool(_WATER.search(said)) and not _LAND.search(said)

    if not any(is_water([meaning]) for meaning in scheme.vocabulary):
        raise ObjmapError(
            f"mask= holds codes for {listed(scheme.vocabulary)}, and none of those is water. Give true where "
            f"the map is wanted, as in mask == {codes[-1]:g}."
        )
    wet = [code for code in codes if is_water(scheme.says(scheme.code(code)))]
    return xr.Variable(numbers.dims, np.isin(numbers.values, wet))
