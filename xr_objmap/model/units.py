"""Units as ocean and climate files spell them, read with a private pint registry."""

import re
from functools import cache, lru_cache
from typing import Any

_SALINITY = re.compile(r"psu|pss[-_ ]?(19)?78|pss|ppt|1e-0*3|0\.001|practical[ _]salinity([ _]units?)?|‰")
#: Whole strings, in lower case, that pint would misread or refuse.
_SPELLINGS = {
    r"(i?p?ts[-_ ]?(90|68)[, ]*)?((deg(rees?)?|[°ºo])?[ _.]*(c|celsius|centigrade)|℃)": "degC",
    r"i?p?ts[-_ ]?(90|68)": "degC",
    r"(deg(rees?)?|[°ºo])?[ _.]*(f|fahrenheit)": "degF",
    r"(deg(rees?)?|°)[ _.]*(k|kelvin)|kelvins?": "K",
    r"(deg(rees?)?|[°º])[ _]*([ensw]|east|north|south|west|true)|decimal[ _]deg(rees)?": "degree",
    r"db|dbars?|deci[- ]?bars?": "dbar",
    r"mb|mbars?|millibars?": "mbar",
    r"sv|sverdrups?|1e6 m3 s-1": "hm**3/s",
    r"count|unitless|none|dimensionless|1": "dimensionless",
}
#: Words inside a compound unit.
_WORDS = {
    r"\b(deg(rees?)?_?(C|[Cc]elsius)|[Cc]elsius)(?![A-Za-z])|°C": "K",
    r"\b(psu|PSU)(?![A-Za-z])": "dimensionless",
    r"\b(db|decibars)(?![A-Za-z])": "dbar",
    r"\bSv(?![A-Za-z])": "(hm**3/s)",
}
_UDUNITS = {"d": "day", "a": "year", "°": "degree", "deg": "degree", "kn": "knot", "%": "percent"}


@cache
def registry() -> Any:
    """A registry of our own, so that nothing depends on what others do to pint's application registry."""
    import pint

    return pint.UnitRegistry()


@lru_cache(maxsize=512)
def parse(text: str) -> Any:
    """The pint unit that a string means, or None if it means nothing that we know.

    >>> [str(parse(text)) for text in ("deg C", "m s-1", "decibars", "furlongs per fluff")]
    ['degree_Celsius', 'meter / second', 'decibar', 'None']
    """
    text = text.strip()
    if _SALINITY.fullmatch(text.lower()):
        return registry().dimensionless
    for pattern, meaning in _SPELLINGS.items():
        if re.fullmatch(pattern, text.lower()) and text != "dB":
            return registry().Unit(meaning)
    for pattern, meaning in _WORDS.items():
        text = re.sub(pattern, meaning, text)
    # UDUNITS writes powers without a sign and products with a dot.
    text = re.sub(r"(?<=[A-Za-z)])(?<![0-9][eE])(-?\d+)(?![A-Za-z_\d])", r"**\1", text)
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text)
    if re.search(r"\d\s*(\*\*|\^)", text):
        return None  # a power of a number is no unit, and pint would work it out, however large
    # In a string of capitals, such as UMOL/KG, letter case carries no meaning.
    for attempt in (text.lower(), text) if text.isupper() and len(text) > 1 and "K*" not in text else (text,):
        try:
            return registry().Unit(attempt) if attempt else None
        except Exception:  # pint's parser raises errors of many kinds
            continue
    return None


def of_difference(unit: Any) -> Any:
    """The unit of a difference of two values: kelvin for Celsius."""
    name = str(unit).replace("delta_", "").replace("degree_Celsius", "kelvin")
    return registry().Unit(name.replace("degree_Fahrenheit", "degree_Rankine"))


def is_temperature(text: str | None) -> bool:
    unit = parse(text or "")
    return unit is not None and "[temperature]" in unit.dimensionality


def measures(text: str | None, example: str) -> bool:
    """Whether a unit has the same dimension as the example."""
    unit = parse(text or "")
    return unit is not None and unit.dimensionality == parse(example).dimensionality


def _salinities(source: str, target: str) -> bool:
    """Practical salinity, parts per thousand, g/kg and "1" are all the same number to an oceanographer."""
    texts = source.strip().lower(), target.strip().lower()
    alike = (parse("1"), parse("g/kg"))
    return any(_SALINITY.fullmatch(t) for t in texts) and all(parse(t) in alike for t in texts)


def factor(source: str, target: str, power: int = 1) -> float | None:
    """What turns a difference in `source` into one in `target` to the `power`. None if nothing does."""
    if (power == 1 and source.strip() == target.strip()) or _salinities(source, target):
        return 1.0
    old, new = parse(source), parse(target)
    if old is None or new is None or old.dimensionality != (of_difference(new) ** power).dimensionality:
        return None
    if old == parse("1") and _salinities("psu", target):
        return 1.0
    return float(registry().Quantity(1.0, of_difference(old)).m_as(of_difference(new) ** power))


def linear(source: str, target: str) -> tuple[float, float] | None:
    """The factor and then the offset that turn a value in `source` into one in `target`."""
    scale = factor(source, target)
    if scale is None:
        return None
    if parse(source) == parse(target) or not is_temperature(source):
        return scale, 0.0
    return scale, float(registry().Quantity(0.0, parse(source)).m_as(parse(target)))


def spell(unit: Any) -> str:
    """A pint unit as UDUNITS writes it.

    >>> spell(parse("cm/sec") ** 2)
    'cm2 s-2'
    """
    if str(unit) in (celsius := {"degree_Celsius": "degC", "degree_Fahrenheit": "degF"}):
        return celsius[str(unit)]
    words = []
    for name, power in sorted(
        registry().Quantity(1, of_difference(unit)).unit_items(), key=lambda item: item[1] < 0
    ):
        symbol = "degR" if name == "degree_Rankine" else registry().get_symbol(name)
        symbol = re.sub("[µμ]", "u", _UDUNITS.get(symbol, symbol))
        words.append(symbol + ("" if power == 1 else f"{power:g}"))
    return " ".join(words) or "1"


def for_output(text: str | None) -> str | None:
    """A variable's units in UDUNITS' spelling. A string that nobody can parse is kept."""
    unit = parse(text or "")
    if text is None or unit is None:
        return text
    if _SALINITY.fullmatch(text.strip().lower()):
        return "1e-3" if text.strip().lower() in ("1e-3", "0.001", "ppt", "‰") else "1"
    if text in ("degC", "degree_Celsius", "degree_C", "degrees_C", "degrees_Celsius", "Celsius", "%"):
        return text
    return "1e6 m3 s-1" if text.strip().lower() in ("sv", "sverdrup", "sverdrups") else spell(unit)


def for_difference(text: str | None, power: int = 1) -> str | None:
    """The units of an error (or of a variance, for a `power` of 2) in UDUNITS' spelling."""
    unit = parse(text or "")
    if unit is None:
        return text if power == 1 or not text else f"({text}){power}"
    if power == 1 and not is_temperature(text):
        return for_output(text)
    return spell(of_difference(unit) ** power)
