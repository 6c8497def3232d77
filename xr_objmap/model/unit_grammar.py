"""A string of units, by the grammar of UDUNITS, as a number times powers of words."""

import re
from dataclasses import dataclass

#: Longer strings are prose, and higher powers are years or identifiers.
_LONGEST = 200
_HIGHEST = 99
_SIGNS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺\u2212·\u00d7", "0123456789-+-**")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORD = re.compile(r"[%‰℃℉]|°?[^\W\d]+(\d+[^\W\d]+)*|°")
_POWER = re.compile(r"\s*(?:\^|\*\*)\s*(?:\(([-+]?\d+)\)|([-+]?\d+(?:\.\d+)?))|([-+]?\d+(?:\.\d+)?)")
_OVER = re.compile(r"\s*/\s*|\s+(per|PER)\s+")
_TIMES = re.compile(r"\s*\*\s*|[-.]|\s*")
_OPEN = re.compile(r"\(\s*")
_CLOSE = re.compile(r"\s*\)")


@dataclass(frozen=True)
class Product:
    scale: float
    powers: tuple[tuple[str, float], ...] = ()

    def __mul__(self, other: "Product") -> "Product":
        return Product(self.scale * other.scale, self.powers + other.powers)

    def __pow__(self, power: float) -> "Product":
        return Product(self.scale**power, tuple((word, own * power) for word, own in self.powers))


class _Reader:
    """Products and quotients bind alike, from the left, and powers bind closer."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.at = 0

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.text, self.at)
        if found:
            self.at = found.end()
        return found

    def product(self) -> Product:
        result = self.power()
        while self.at < len(self.text) and not _CLOSE.match(self.text, self.at):
            if self.take(_OVER):
                result = result * self.power() ** -1
            else:
                between = self.take(_TIMES)
                if between and between[0] in ("-", ".", "") and _NUMBER.match(self.text, self.at):
                    raise ValueError(self.text)
                result = result * self.power()
        return result

    def power(self) -> Product:
        base = self.base()
        found = self.take(_POWER)
        power = float(next(filter(None, found.groups()))) if found else 1.0
        if abs(power) > _HIGHEST:
            raise ValueError(self.text)
        return base**power

    def base(self) -> Product:
        if self.take(_OPEN):
            inner = self.product()
            if self.take(_CLOSE):
                return inner
        elif number := self.take(_NUMBER):
            return Product(float(number[0]))
        elif word := self.take(_WORD):
            return Product(1.0, ((word[0], 1.0),))
        raise ValueError(self.text)


def read_product(text: str) -> Product | None:
    """None if the string breaks the grammar.

    >>> read_product("10^-3 kg/m2.s")
    Product(scale=0.001, powers=(('kg', 1.0), ('m', -2.0), ('s', 1.0)))
    """
    if len(text) > _LONGEST:
        return None
    reader = _Reader(text.strip().translate(_SIGNS))
    try:
        result = reader.product()
    except (ValueError, ArithmeticError):
        return None
    return result if reader.at == len(reader.text) and 0 < result.scale < float("inf") else None
