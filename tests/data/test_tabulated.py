"""Covariances from a table, and lengths from the physics."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import (
    assert_map,
    mapped,
    table,
    warned,
)

LAG = np.arange(45) / 5


def test_a_table_of_a_known_family_maps_as_that_family():
    model = om.Tabulated(xr.DataArray(1e5 * LAG, attrs={"units": "m"}), (1 + LAG) * np.exp(-LAG))
    assert_map(mapped(table(), covariance=model + om.Noise(0.1)), atol=1e-3)


def test_a_table_that_is_no_covariance():
    model = om.Tabulated([f"{100 * lag} km" for lag in LAG], (LAG < 2) * 1.0)
    with warned("not a valid covariance"):
        assert (mapped(table(), covariance=model + om.Noise(0.1)).temp_error > 0).all()


def test_rossby_radius():
    omega, radius = 7.292115e-5, 6371008.8
    found = om.rossby_radius([0, -30], "250 cm/s").m_as("m")
    assert found == pytest.approx([np.sqrt(2.5 * radius / (4 * omega)), 2.5 / omega])
