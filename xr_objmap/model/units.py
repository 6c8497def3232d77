"""Units as ocean and climate files spell them, read with a private pint registry."""

import re
from functools import cache, lru_cache
from typing import Any

_SALINITY = re.compile(r"psu|pss[-_ ]?(19)?78|pss|ppt|1e-0*3|0\.001|practical[ _]salinity([ _]units?)?|‰")
#: Whole strings, in lower case, that pint would misread or refuse.
_SPELLINGS = {
    r"(i?p?ts[-_ ]?(90|68)[, ]*)?((deg(ree)?s?|[°ºo])?[ _.]*(c|celsius|centigrade)|℃)": "degC",
    r"i?p?ts[-_ ]?(90|68)": "degC",
    r"(deg(rees?)?|[°ºo])?[ _.]*(f|fahrenheit)": "degF",
    r"(deg(rees?)?|°)[ _.]*(k|kelvin)|kelvins?": "K",
    r"(deg(rees?)?|[°º])[ _]*([enswt]|east|north|south|west|true)": "degree",
    r"decimal[ _]deg(rees)?|arc_degrees?": "degree",
    r"db|dbars?|deci[- ]?bars?": "dbar",
    r"mb|mbars?|millibars?": "mbar",
    r"nmiles?": "nautical_mile",
    r"pa": "Pa",
    r"hpa": "hPa",
    r"mgals?|milligals?": "mGal",
    r"sv|sverdrups?|1e6 m3 s-1": "hm**3/s",
    r"count|unitless|none|dimensionless|1": "dimensionless",
}
_CELSIUS = r"\b(deg(rees?)?[_ ]?(C|[Cc]elsius)|[Cc]elsius)(?![A-Za-z])|°C"
#: Words inside a compound unit.
_WORDS = {
    _CELSIUS: "K",
    r"\b(psu|PSU)(?![A-Za-z])": "dimensionless",
    r"\b(db|decibars)(?![A-Za-z])": "dbar",
    r"\bSv(?![A-Za-z])": "(hm**3/s)",
    r"\bmph\b": "(mile/hour)",
    r"\b([pnuµμm])M\b": r"(\1mol/L)",
    r"\b(pico|nano|micro|milli)?molar\b": r"(\1mole/L)",
}
#: What symbols mean in a string of capitals. Any other, such as W or MJ, is taken as it stands.
_CAPITALS = {
    r"^(M?)S(?= ?/ ?C?M$| C?M-1$)": lambda found: "milli" * len(found[1]) + "siemens",
    r"\b([HK]?)PA\b": lambda found: f"{found[1].lower()}Pa",
    r"\b([KCM]?M|[KMU]?G|M?L|S|SEC|MIN|H|HR|D|DAY|YR|MOL|PPM|BAR|ATM|FT|KTS?|DEG|RAD|PER)(?![A-Z])": (
        lambda found: found[0].lower()
    ),
}
#: Units whose symbol in pint is unknown to UDUNITS or means another unit there, such as "a" for the are.
_BY_NAME = (
    *("day", "year", "degree", "knot", "percent", "nautical_mile", "micron"),
    *("langley", "gauss", "gamma"),
)
#: Where a name may give units.
BRACKETS = re.compile(r"[\[(](.*?)[\])]")
_SCALED = re.compile(r"\s*(\d+\.?\d*(?:[eE][-+]?\d+)?)(?:\s+([A-Za-z].*))?")


class Difference(str):
    """The units of a variable that holds differences of temperature, which convert without an offset."""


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
    if text.isupper() and (len(text) > 1 or text == "M"):
        for pattern, lowered in _CAPITALS.items():
            text = re.sub(pattern, lowered, text)
    for pattern, meaning in _WORDS.items():
        text = re.sub(pattern, meaning, text)
    # UDUNITS writes powers without a sign and products with a dot.
    text = re.sub(r"(?<=[A-Za-z)])(?<![0-9][eE])(-?\d+)(?![A-Za-z_\d])", r"**\1", text)
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text)
    if not text or re.search(r"\d\s*(\*\*|\^)", text):
        return None  # a power of a number is no unit, and pint would work it out, however large
    # Letter case matters in symbols, but not in names.
    return _proportional(text) or _proportional(re.sub(r"[A-Za-z]{4,}", lambda name: name[0].lower(), text))


def _proportional(text: str) -> Any:
    """The unit as pint reads it. None if it cannot, or if it is logarithmic, as the decibel is."""
    try:
        unit = registry().Unit(text)
        zero = registry().Quantity(0.0, of_difference(unit)).to_base_units()
    except Exception:  # pint's parser raises errors of many kinds
        return None
    return unit if zero.magnitude == 0 else None


def of_difference(unit: Any) -> Any:
    """The unit of a difference of two values: kelvin for Celsius."""
    name = str(unit).replace("delta_", "").replace("degree_Celsius", "kelvin")
    return registry().Unit(name.replace("degree_Fahrenheit", "degree_Rankine"))


def as_distance(text: str | None) -> str | None:
    """Along an axis, "nm" and "fm" are the sailor's units and not the physicist's."""
    return {"nm": "nmile", "fm": "fathom"}.get((text or "").strip().lower(), text)


def is_temperature(text: str | None) -> bool:
    unit = parse(text or "")
    return unit is not None and "[temperature]" in unit.dimensionality


def measures(text: str | None, example: str) -> bool:
    """Whether a unit has the same dimension as the example."""
    unit = parse(text or "")
    return unit is not None and unit.dimensionality == parse(example).dimensionality


def _is_salinity(text: str) -> bool:
    return bool(_SALINITY.fullmatch(text.strip().lower()))


def _scaled(text: str) -> tuple[float, Any]:
    """The number that leads a unit such as "1e-5 s-1", or one, and the unit after it."""
    if parse(text) is None and (found := _SCALED.fullmatch(text)) and float(found[1]):
        return float(found[1]), parse(found[2] or "1")
    return 1.0, parse(text)


def factor(source: str, target: str, power: int = 1) -> float | None:
    """What turns a difference in `source` into one in `target` to the `power`. None if nothing does.

    >>> factor("km", "100 m"), factor("g/kg", "psu"), factor("1", "psu")
    (10.0, 1.0, 1.0)
    """
    if power == 1 and source.strip() == target.strip():
        return 1.0
    if _is_salinity(source) or _is_salinity(target):
        # Practical salinity, parts per thousand, g/kg and "1" are all the same number to an oceanographer.
        if {parse(source), parse(target)} <= {parse("1"), parse("g/kg")}:
            return 1.0
        source = "g/kg" if _is_salinity(source) else source
        target = "g/kg" if _is_salinity(target) else target
    above, old = _scaled(source)
    below, new = _scaled(target)
    if old is None or new is None or old.dimensionality != (of_difference(new) ** power).dimensionality:
        return None
    if 1e-3 in (above, below) and "psu" in f"{source} {target}".lower():
        above = 1.0 if above == 0.001 else above
        below = 1.0 if below == 0.001 else below
    return (
        above
        / below**power
        * float(registry().Quantity(1.0, of_difference(old)).m_as(of_difference(new) ** power))
    )


def linear(source: str, target: str) -> tuple[float, float] | None:
    """The factor and then the offset that turn a value in `source` into one in `target`."""
    scale = factor(source, target)
    if scale is None:
        return None
    _, old = _scaled(source)
    below, new = _scaled(target)
    if old == new or isinstance(source, Difference) or isinstance(target, Difference):
        return scale, 0.0
    on_scales = all(unit.dimensionality == parse("K").dimensionality for unit in (old, new))
    return scale, float(registry().Quantity(0.0, old).m_as(new)) / below if on_scales else 0.0


def spell(unit: Any) -> str:
    """A pint unit as UDUNITS writes it.

    >>> spell(parse("cm/sec") ** 2)
    'cm2 s-2'
    """
    # Alone, "C" and "F" would be read back as temperatures.
    alone = {"degree_Celsius": "degC", "degree_Fahrenheit": "degF", "coulomb": "coulomb", "farad": "farad"}
    if str(unit) in alone:
        return alone[str(unit)]
    words = []
    for name, power in sorted(
        registry().Quantity(1, of_difference(unit)).unit_items(), key=lambda item: item[1] < 0
    ):
        symbol = "degR" if name == "degree_Rankine" else registry().get_symbol(name)
        symbol = re.sub("[µμ]", "u", name if name.endswith(_BY_NAME) else symbol)
        words.append(symbol + ("" if power == 1 else f"{power:g}"))
    return " ".join(words) or "1"


def product(one: str | None, other: str | None, power: int = 1) -> str | None:
    """The units of a difference in `one` times one in `other` to a `power`. None unless both are known.

    >>> product("degC", "km", power=-1)
    'K km-1'
    """
    first = parse(one or "")
    second = parse(other or "")
    if first is None or second is None:
        return None
    return spell(of_difference(first) * of_difference(second) ** power)


def for_output(text: str | None) -> str | None:
    """A variable's units in UDUNITS' spelling. A string that nobody can parse is kept."""
    unit = parse(text or "")
    if text is None or unit is None:
        return text and str(text)
    if _is_salinity(text):
        return "1e-3" if text.strip().lower() in ("1e-3", "0.001", "ppt", "‰") else "1"
    if text in ("degC", "degree_Celsius", "degree_C", "degrees_C", "degrees_Celsius", "Celsius", "%"):
        return str(text)
    if text.strip().lower() in ("sv", "sverdrup", "sverdrups"):
        return "1e6 m3 s-1"
    # A transport of Celsius temperature is not the same number as one of kelvins.
    return re.sub(r"\bK(?![A-Za-z])", "degC", spell(unit)) if re.search(_CELSIUS, text) else spell(unit)


def for_difference(text: str | None, power: int = 1) -> str | None:
    """The units of an error (or of a variance, for a `power` of 2) in UDUNITS' spelling."""
    unit = parse(text or "")
    if unit is None:
        return text if power == 1 or not text else f"({text}){power}"
    if power == 1 and not is_temperature(text):
        return for_output(text)
    return spell(of_difference(unit) ** power)
