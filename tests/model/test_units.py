"""Units against UDUNITS, which defines those of CF."""

import pytest

from xr_objmap.cf.attributes import difference_attributes
from xr_objmap.model import units

Unit = pytest.importorskip("cf_units").Unit

VALID = [
    *("m/s", "kg m^-2 s^-1", "W/m2", "meters per second", "Meters", "METERS", "S/m", "MW", "J/K", "hPa"),
    *("kyr", "Myr", "mm/yr", "nmile", "nautical_mile", "knots", "micron", "langley", "gauss", "mGal"),
    *("uatm", "mL L-1", "percent", "degreesT", "arc_degree", "degsC", "degF/day", "coulomb", "1e-5 s-1"),
]


@pytest.mark.parametrize("text", VALID)
def test_a_result_is_in_the_units_of_its_observations(text):
    assert Unit(text).convert(7.0, Unit(units.for_output(text))) == pytest.approx(7.0)


@pytest.mark.parametrize("text", [text for text in VALID if text != "degsC"])
def test_a_variance_is_in_their_square(text):
    assert (Unit(text) ** 2).convert(7.0, Unit(units.for_difference(text, 2))) == pytest.approx(7.0)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        *[("M", "m"), ("PA", "Pa"), ("HPA", "hPa"), ("W M-2", "W m-2"), ("N/M2", "Pa"), ("KG/M3", "kg m-3")],
        *[("S/M", "S m-1"), ("MS/CM", "mS cm-1"), ("M/S", "m s-1"), ("ML/L", "1e-3"), ("DU", "Dobson")],
        *[("uM", "umol/L"), ("mph", "mile/hour"), ("mgal", "1e-5 m s-2"), ("Ma", "1e6 year")],
    ],
)
def test_spellings_that_udunits_lacks_or_misreads(text, meaning):
    assert Unit(units.for_output(text)).convert(1.0, Unit(meaning)) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        *[("1e-5 s-1", "day-1"), ("cm", "0.01 m"), ("ppm", "1e-6"), ("100 Pa", "dbar"), ("nmile", "km")],
        *[("degC", "0.01 K"), ("0.1 K", "degF"), ("degF", "degC"), ("mg/kg", "1e-3"), ("1e-3", "percent")],
    ],
)
def test_conversions(source, target):
    scale, offset = units.linear(source, target)
    assert 7 * scale + offset == pytest.approx(Unit(source).convert(7.0, Unit(target)))


def test_salinity_is_one_number_in_powers_and_products_too():
    assert units.factor("g2 kg-2", "psu", 2) == units.factor("1", "1e-3", 2) == pytest.approx(1)
    assert units.factor("psu/s", "1e-3 s-1") == 1


@pytest.mark.parametrize(("text", "square"), [("1e-3", "1e-6"), ("ppt", "1e-6"), ("psu", "1")])
def test_the_variance_of_a_salinity_is_labelled_as_the_square_of_its_error(text, square):
    assert difference_attributes("variance", text, 2)["units"] == square
    assert units.factor(square, text, 2) == pytest.approx(1)


def test_a_year_is_julian_and_so_next_to_the_tropical_one_of_udunits():
    assert units.factor("year", "day") == 365.25
    assert units.factor("month", "day") == pytest.approx(Unit("month").convert(1.0, "day"), rel=3e-5)


@pytest.mark.parametrize("text", ["dB", "dB/m", "dBm", "dBZ"])
def test_logarithmic_units_are_kept_and_never_converted(text):
    assert units.for_output(text) == units.for_difference(text) == text
    assert units.factor(text, text) == 1
    assert units.factor(text, "1") is units.factor(text, "mW") is None
