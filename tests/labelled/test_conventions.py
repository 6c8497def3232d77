"""Input as the CF conventions and the netCDF User Guide define it."""

import pytest

from tests.labelled.cases import LAT, LON, assert_map, mapped, table


@pytest.mark.parametrize("unit", ["degrees", "Degrees", "DEGREES", "degs", "degree", "decimal degrees"])
def test_plain_degrees_count_east_and_north(unit):
    assert_map(mapped(table(lon=(LON, unit), lat=(LAT, unit))))


@pytest.mark.parametrize("unit", ["degrees_south", "degrees_S", "degreesS", "degree_S", "deg S", "°S"])
def test_degrees_south(unit):
    assert_map(mapped(table(lat=(-LAT, unit))))
