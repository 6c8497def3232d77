"""Units as ocean and climate files spell them, read with a private pint registry.

A string is read by the grammar of UDUNITS, and each word as pint reads it unless a table here says otherwise.
"""

import math
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from .unit_grammar import Product, read_product

_PRACTICAL = re.compile(r"psu|pss[-_ ]?(19)?78|pss|practical[ _]salinity([ _]units?)?")
_PER_MILLE = ("ppt", "‰")
_ONE = r"count|unitless|none|dimensionless|1(\.0*)?"
_DEGREE = r"(deg(ree)?s?|[°º])"
#: Whole strings, in lower case, that would be misread or refused word by word.
_SPELLINGS = {
    rf"(i?p?ts[-_ ]?(90|68)[, ]*)?({_DEGREE}|o)?[ _.]*(c|celsius|centigrade)|c[ _]*{_DEGREE}": "degC",
    r"i?p?ts[-_ ]?(90|68)": "degC",
    rf"({_DEGREE}|o)?[ _.]*f|f[ _]*{_DEGREE}": "degF",
    rf"{_DEGREE}[ _.]*k|k[ _]*{_DEGREE}": "K",
    rf"{_DEGREE}[ _]*([enswt]|east|north|south|west|true)|decimal[ _]deg(rees)?": "degree",
    r"deci[- ]bars?": "dbar",
    r"pa": "Pa",
    r"hpa": "hPa",
    r"sv": "Sv",
    r"mb": "mbar",
    r"db": "dbar",
    _ONE: "1",
}
#: A scale of temperature with its "degree", on either side, which is then no angle.
_SCALES = {
    rf"(?<![^\W\d])((?i:{_DEGREE}[ _.]*({name})|({name})[ _]*{_DEGREE}(?![-^*\d]))"
    rf"|(?i:{_DEGREE})[ _]*{name[0].upper()})(?![^\W\d])": meaning
    for name, meaning in (("celsius|centigrade", "degC"), ("fahrenheit", "degF"), ("kelvins?", "K"))
}
#: Words to which oceanographers give another meaning than UDUNITS does, or that it lacks.
_HABITS = {
    r"(?i:psu)": "1",
    r"db|(?i:dbars?|decibars?)": "decibar",
    r"mb|(?i:mbars?)": "millibar",
    r"Sv|(?i:sverdrups?)": "hm3 s-1",
    r"mph": "mile/hour",
    r"nmi": "nautical_mile",
    r"(?i:mgals?|milligals?)": "mGal",
    r"([kMG]?)a": r"\1year",
    r"([pnuµμm])M": r"\1mol/L",
    r"(pico|nano|micro|milli)?molar": r"\1mole/L",
    r"(?i:centigrade)": "degC",
}
#: Words that UDUNITS knows, and that pint lacks or reads otherwise. Those with no meaning here are kept.
_UDUNITS = {
    r"(?i:celsius)|℃": "degC",
    r"(?i:fahrenheit)|℉": "degF",
    r"(?i:deg(ree)?s?_?)R|(?i:degrees?_rankine)": "degR",
    r"(?i:degrees?_?)[ENT]|(?i:arc_degrees?|degrees?_(east|north|true))|°": "degree",
    r"(?i:nmiles?)": "nautical_mile",
    r"(?i:(k?)(?:cal))|(?i:(kilo)?calories?)": r"\1\2cal_it",
    r"bbl|(?i:barrels?)": "oil_barrel",
    r"(?i:gal)": "Gal",
    r"hbar": "hectobar",
    r"(?i:gauss)": "1e-4 T",
    r"(?i:einsteins?)": "mol",
    r"(?i:ppmv)": "ppm",
    r"(?i:ppbv?)": "1e-9",
    r"(?i:pptv)": "1e-12",
    r"ppt|‰": "1e-3",
    r"DU|(?i:dobsons?)": "446.2 umol m-2",
    r"PVU": "1e-6 m2 s-1 K kg-1",
    r"R|Oe|oz|nt|ph|ua|ct|mcd|thm|cps": "",
    r"(?i:(mil|therm|oersted|maxwell|(printers_)?(pica|point)|stat\w+)s?)": "",
}
#: What symbols mean in a string of capitals. Any other, such as W or MJ, is taken as it stands.
_CAPITALS = {
    r"^(M?)S(?= ?/ ?C?M$| C?M-1$)": lambda found: "milli" * len(found[1]) + "siemens",
    r"\b([HK]?)PA\b": lambda found: f"{found[1].lower()}Pa",
    r"\b([KCM]?M|[KMU]?G|M?L|S|SEC|MIN|H|HR|D|DAY|YR|[MU]?MOL|PPM|BAR|ATM|FT|KTS?|DEG|RAD|PER)(?![A-Z_])": (
        lambda found: found[0].lower()
    ),
}
#: Pint's units that UDUNITS knows by the same symbol, and those that it knows by the same name.
_BY_SYMBOL = re.compile(
    r"meter|gram|second|ampere|kelvin|mole|candela|radian|steradian|hertz|newton|pascal|joule|watt|coulomb"
    r"|volt|farad|siemens|weber|tesla|henry|lumen|lux|becquerel|gray|liter|bar|standard_atmosphere|hour|minute"
)
_BY_NAME = re.compile(
    r"day|week|month|year|degree|knot|percent|ppm|nautical_mile|mile|foot|inch|yard|fathom|micron|langley"
    r"|gamma|ohm|count|hectare|metric_ton|torr|dyne|erg|pound|arcminute|arcsecond|degree_Rankine"
)
#: Where a name may give units.
BRACKETS = re.compile(r"[\[(](.*?)[\])]")


class Difference(str):
    """The units of a variable that holds differences of temperature, which convert without an offset."""


@cache
def registry() -> Any:
    """A registry of our own, so that nothing depends on what others do to pint's application registry."""
    import pint

    return pint.UnitRegistry()


@dataclass(frozen=True)
class _Reading:
    scale: float
    unit: Any  #: pint's
    ours: bool = False  #: whether UDUNITS would refuse the string, or read it otherwise
    celsius: bool = False  #: whether its kelvins were written as degrees Celsius


@lru_cache(maxsize=512)
def _read(text: str) -> _Reading | None:
    given = text = text.strip()
    if _is_salinity(text):
        return _Reading(1.0, registry().dimensionless)
    if text != "dB":
        text = next((new for old, new in _SPELLINGS.items() if re.fullmatch(old, text.lower())), text)
    is_capitals = text == given and text.isupper() and (len(text) > 1 or text == "M")
    for pattern, meaning in _SCALES.items():
        text = re.sub(pattern, meaning, text)
    for pattern, lowered in _CAPITALS.items() if is_capitals else ():
        text = re.sub(pattern, lowered, text)
    written = read_product(text)
    if written is None:
        return None
    ours = text != given
    product = Product(written.scale)
    for word, power in written.powers:
        habit = _translated(word, _HABITS)
        meant = habit or _translated(word, _UDUNITS)
        factors = read_product(word if meant is None else meant)
        if factors is None:
            return None
        product = product * factors**power
        ours = ours or habit is not None
    named = [(_word(word), power) for word, power in product.powers]
    if any(unit is None for unit, _ in named) or not 0 < product.scale < math.inf:
        return None
    celsius = any(str(unit) == "degree_Celsius" for unit, _ in named)
    if len(named) == 1 and named[0][1] == 1:
        return _Reading(product.scale, named[0][0], ours, celsius)
    whole = registry().dimensionless
    for unit, power in named:
        whole = whole * of_difference(unit) ** (int(power) if power % 1 == 0 else power)
    return _Reading(product.scale, whole, ours, celsius)


def _translated(word: str, table: dict[str, str]) -> str | None:
    matches = ((re.fullmatch(pattern, word), meaning) for pattern, meaning in table.items())
    return next((found.expand(meaning) for found, meaning in matches if found), None)


def _word(word: str) -> Any:
    """One unit as pint reads it. Letter case matters in symbols, but not in names."""
    is_name = len(word) > 3 or word.lower() in ("day", "bar", "ohm", "erg", "lux")
    return _proportional(word) or (_proportional(word.lower()) if is_name else None)


def _proportional(text: str) -> Any:
    """None if pint cannot read it, or if it is logarithmic, as the decibel is."""
    try:
        unit = registry().Unit(text)
        zero = registry().Quantity(0.0, of_difference(unit)).to_base_units()
    except Exception:  # pint's parser raises errors of many kinds
        return None
    return unit if zero.magnitude == 0 else None


def parse(text: str) -> Any:
    """The pint unit that a string means, or None if it has a factor or means nothing that we know.

    >>> [str(parse(text)) for text in ("deg C", "m s-1", "decibars", "furlongs per fluff")]
    ['degree_Celsius', 'meter / second', 'decibar', 'None']
    """
    scale, unit = _scaled(text)
    return unit if scale == 1 else None


def is_known(text: str | None) -> bool:
    """Whether units can be converted, even if they have a factor, as "1e-5 s-1" has."""
    return _read(text or "") is not None


def settled(text: str, standard_name: str) -> str:
    """Units whose meaning a variable's standard name decides.

    >>> settled("ppt", "mole_fraction_of_cfc11_in_air"), settled("psu", "sea_water_salinity")
    ('1e-12', '1e-3')
    """
    said = text.strip().lower()
    if "salinity" not in standard_name:
        return "1e-12" if said == "ppt" and standard_name else text
    if said == "ppt" and "practical" in standard_name:
        return "1"
    return "1e-3" if _PRACTICAL.fullmatch(said) and "practical" not in standard_name else text


def of_difference(unit: Any) -> Any:
    """The unit of a difference of two values: kelvin for Celsius."""
    name = str(unit).replace("delta_", "").replace("degree_Celsius", "kelvin")
    return registry().Unit(name.replace("degree_Fahrenheit", "degree_Rankine"))


def as_distance(text: str | None) -> str | None:
    """Along an axis, "nm" and "fm" are the sailor's units and not the physicist's."""
    return {"nm": "nmile", "fm": "fathom"}.get((text or "").strip().lower(), text)


def is_temperature(text: str | None) -> bool:
    unit = _scaled(text or "")[1]
    return unit is not None and "[temperature]" in unit.dimensionality


@lru_cache(maxsize=512)
def measures(text: str | None, example: str) -> bool:
    """Whether a unit has the same dimension as the example."""
    unit = _scaled(text or "")[1]
    return unit is not None and unit.dimensionality == parse(example).dimensionality


@lru_cache(maxsize=512)
def _is_salinity(text: str) -> bool:
    said = text.strip().lower()
    return bool(_PRACTICAL.fullmatch(said)) or said in _PER_MILLE or read_product(said) == Product(1e-3)


def _scaled(text: str) -> tuple[float, Any]:
    """The factor in a unit such as "1e-5 s-1", or one, and the pint unit that is left."""
    reading = _read(text)
    return (1.0, None) if reading is None else (reading.scale, reading.unit)


def _beside(text: str, other: str) -> str:
    """What a unit of salinity is to another unit.

    Practical salinity, parts per thousand, g/kg and "1" are all the same number to an oceanographer.
    """
    if re.fullmatch(_ONE, text.strip().lower()) and _is_salinity(other):
        return "g/kg"
    if not _is_salinity(text):
        return text
    is_trace = text.strip().lower() == "ppt" and not _is_salinity(other) and (factor(other, "ppm") or 2) <= 1
    return "1e-12" if is_trace else "g/kg"


@lru_cache(maxsize=512)
def factor(source: str, target: str, power: int = 1) -> float | None:
    """What turns a difference in `source` into one in `target` to the `power`. None if nothing does.

    >>> factor("km", "100 m"), factor("g/kg", "psu"), factor("1", "psu"), factor("kg/kg", "psu")
    (10.0, 1.0, 1.0, 1000.0)
    """
    if power == 1 and source.strip() == target.strip():
        return 1.0
    squares = [(scale, registry().dimensionless) for scale in (1.0, 1e-6)]
    if power != 1 and _is_salinity(target) and _scaled(source) in squares:
        return 1.0  # the square of a salinity
    above, old = _scaled(_beside(source, target))
    below, new = _scaled(_beside(target, source))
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


@lru_cache(maxsize=512)
def _symbol(name: str) -> str | None:
    """What UDUNITS calls one of pint's units, if it is among those that the two are known to share."""
    _, base, _ = registry().parse_unit_name(name)[0]
    if _BY_NAME.fullmatch(base):
        return name.replace("degree_Rankine", "degR")
    if not _BY_SYMBOL.fullmatch(base):
        return {"milligalileo": "mGal", "galileo": "Gal"}.get(name)
    symbol = re.sub("[µμ]", "u", registry().get_symbol(name))
    return name if base in ("hour", "minute") and name != base else symbol


def _powers(unit: Any) -> list[tuple[str, float]]:
    return sorted(registry().Quantity(1, of_difference(unit)).unit_items(), key=lambda item: item[1] < 0)


def is_shared(unit: Any) -> bool:
    """Whether UDUNITS has a word for each part of a pint unit, so that `spell` needs no factor."""
    return all(_symbol(name) for name, _ in _powers(unit))


def spell(unit: Any, scale: float = 1.0) -> str:
    """A pint unit, times a factor, as UDUNITS writes it.

    >>> spell(parse("cm/sec") ** 2), spell(parse("poise"))
    ('cm2 s-2', '0.1 kg m-1 s-1')
    """
    # Alone, "C" and "F" would be read back as temperatures.
    alone = {"degree_Celsius": "degC", "degree_Fahrenheit": "degF", "coulomb": "coulomb", "farad": "farad"}
    if str(unit) in alone:
        words = [alone[str(unit)]]
    else:
        if not is_shared(unit):
            base = registry().Quantity(scale, of_difference(unit)).to_base_units()
            scale = base.magnitude
            unit = base.units
        words = [(_symbol(name) or name) + ("" if own == 1 else f"{own:g}") for name, own in _powers(unit)]
    number = f"{scale:.12g}"
    spelt = " ".join(words if number == "1" else [number, *words]) or "1"
    return spelt.replace(" percent", " %")  # after a blank, UDUNITS reads "per cent"


def product(one: str | None, other: str | None, power: int = 1) -> str | None:
    """The units of a difference in `one` times one in `other` to a `power`. None unless both are known.

    >>> product("degC", "km", power=-1)
    'K km-1'
    """
    above, first = _scaled(one or "")
    below, second = _scaled(other or "")
    if first is None or second is None:
        return None
    return spell(of_difference(first) * of_difference(second) ** power, above * below**power)


def for_output(text: str | None) -> str | None:
    """A variable's units in UDUNITS' spelling. What it reads already, or nobody can, may stay as it is."""
    reading = _read(text or "")
    if text is None or reading is None:
        return text and str(text)
    said = text.strip().lower()
    if _is_salinity(text):
        return "1" if _PRACTICAL.fullmatch(said) else "1e-3"
    if text in ("degC", "degree_Celsius", "degree_C", "degrees_C", "degrees_Celsius", "Celsius", "%"):
        return str(text)
    if said in ("sv", "sverdrup", "sverdrups"):
        return "1e6 m3 s-1"
    if re.fullmatch(r"degrees?_?(w|west)", said):
        return "degrees_west"
    # What cancels, as in kg kg-1, still says what the number is.
    is_ratio = reading.unit == registry().dimensionless and not re.fullmatch(_ONE, said)
    if not reading.ours and (reading.scale != 1 or is_ratio or not is_shared(reading.unit)):
        return str(text)
    spelt = spell(reading.unit, reading.scale)
    if is_ratio and text.isupper() and "psu" not in said:
        return said
    # A transport of Celsius temperature is not the same number as one of kelvins.
    return re.sub(r"\bK(?![A-Za-z])", "degC", spelt) if reading.celsius else spelt


def for_difference(text: str | None, power: int = 1) -> str | None:
    """The units of an error (or of a variance, for a `power` of 2) in UDUNITS' spelling."""
    reading = _read(text or "")
    if reading is None:
        return text if power == 1 or not text else f"({text}){power}"
    if power == 1 and not is_temperature(text):
        return for_output(text)
    return spell(of_difference(reading.unit) ** power, reading.scale**power)
