"""Seeded spellings of units, read and written again, against UDUNITS."""

import random

import pytest

from xr_objmap.model import units

Unit = pytest.importorskip("cf_units").Unit

PREFIXES = {"": "", "k": "kilo", "c": "centi", "m": "milli", "u": "micro", "n": "nano", "h": "hecto"}
PREFIXED = {
    **{"m": "meter", "g": "gram", "s": "second", "mol": "mole", "Pa": "pascal", "W": "watt", "J": "joule"},
    **{"L": "liter", "bar": "bar", "N": "newton", "K": "kelvin", "V": "volt", "Bq": "becquerel"},
}
OTHERS = [
    *("day", "d", "h", "hr", "hours", "min", "sec", "week", "knot", "knots", "ft", "feet", "inch", "mile"),
    *("nmile", "fathom", "dyne", "erg", "cal", "kcal", "calorie", "langley", "atm", "torr", "psi", "mmHg"),
    *("%", "percent", "ppm", "ppb", "ppbv", "ppmv", "molec", "DU", "PVU", "gauss", "bbl", "t", "Gt", "tonne"),
    *("lb", "ha", "S", "ohm", "Hz", "sr", "rad", "degC", "degree_C", "degrees_Celsius", "degF", "deg_K"),
    *("Celsius", "metres", "litre", "poise", "einstein", "eV", "hp", "Btu", "acre", "cc", "gal", "count"),
]
NUMBERS = ("1e-5", "1.e-6", "0.01", "100", "1E+3", "10^-2", "2.5")


def spelling(draw):
    def word():
        if draw.random() < 0.4:
            return draw.choice(OTHERS)
        short, long = draw.choice(list(PREFIXES.items()))
        symbol, name = draw.choice(list(PREFIXED.items()))
        case = draw.choice([str, str, str.capitalize])
        return draw.choice([short + symbol, case(long + name + draw.choice(["", "s"]))])

    def raised(base):
        power = draw.choice(["", "", "2", "3", "-1", "-2"])
        return base + (draw.choice(["", "^", "**"]) + power if power else "")

    def joined(parts):
        return parts[0] + "".join(
            draw.choice([" ", " ", ".", "*", "/", " / ", " per "]) + p for p in parts[1:]
        )

    parts = [raised(word()) for _ in range(draw.randint(1, 3))]
    if draw.random() < 0.2:
        parts.append(raised(f"({joined([word(), word()])})"))
    return (draw.choice(NUMBERS) + " " if draw.random() < 0.25 else "") + joined(parts)


def readable(count):
    draw = random.Random(0)
    for text in (spelling(draw) for _ in range(count)):
        if text.isupper():
            continue  # capitals have their usual meaning
        try:
            yield text, Unit(text) * Unit("m") / Unit("m")
        except ValueError:
            continue


def ratio(unit, text):
    """As differences, which have no offset."""
    return (unit * Unit("m")).convert(1.0, Unit(text) * Unit("m"))


def test_what_udunits_reads_keeps_its_meaning_in_and_out():
    cases = list(readable(600))
    assert len(cases) > 500
    for text, unit in cases:
        assert ratio(unit, units.for_output(text)) == pytest.approx(1, rel=1e-5), text
        assert ratio(unit, units.for_difference(text)) == pytest.approx(1, rel=1e-5), text
        assert ratio(unit**2, units.for_difference(text, 2)) == pytest.approx(1, rel=1e-5), text
        # UDUNITS' own definition is in base units, with a factor.
        assert units.factor(text, unit.definition) == pytest.approx(1, rel=1e-5), text


@pytest.mark.parametrize("case", [str.lower, str.upper, str.title])
@pytest.mark.parametrize(("name", "meant"), [("celsius", "degC"), ("kelvin", "K"), ("fahrenheit", "degF")])
def test_the_degree_of_a_temperature_is_no_angle(name, meant, case):
    for form in ("{} degree", "{} degrees", "{}_degree", "degree {}", "degrees_{}", "deg. {}", "°{}", "{}"):
        text = case(form.format(name))
        assert units.linear(text, meant) == pytest.approx((1, 0)), text
        assert units.factor(f"{text}/day", f"{meant} day-1") == pytest.approx(1), text
        assert Unit(units.for_output(text)) == Unit(meant), text
    assert units.factor(f"{name} degree-1", f"{meant} rad-1") == pytest.approx(57.29578)


@pytest.mark.parametrize(
    ("text", "standard", "meant"),
    [
        ("ppt", "mole_fraction_of_cfc11_in_air", "1e-12"),
        ("ppt", "sea_water_salinity", "1e-3"),
        ("ppt", "", "1e-3"),
        ("PSU", "sea_water_salinity", "1e-3"),
        ("psu", "sea_water_practical_salinity", "1"),
        ("1.e-03", "", "1e-3"),
        ("kg kg-1", "", "kg kg-1"),
        ("furlongs per fluff", "", "furlongs per fluff"),
    ],
)
def test_the_standard_name_settles_ppt_and_psu(text, standard, meant):
    assert units.for_output(units.settled(text, standard)) == meant


def test_a_parameter_in_ppt_follows_its_variable():
    assert units.factor("ppt", "1e-12") == units.factor("ppt", "psu") == pytest.approx(1)
    assert units.factor("kg kg-1", "1e-3") == pytest.approx(1000)


@pytest.mark.parametrize("text", ["9^9^9^9", "(" * 150, "m/0", "1e999 m", "m 1e-400", "m s -1", "m999", "?"])
def test_nonsense_is_kept_as_it_is(text):
    assert not units.is_known(text)
    assert units.for_output(text) == text
