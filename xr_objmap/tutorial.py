"""Synthetic data to try the package on."""

import numpy as np
import xarray as xr

from .cf.attributes import AXIS_ATTRIBUTES
from .numerics.arrays import Floats
from .numerics.geometry import HORIZONTAL, Space

__all__ = ["survey"]
_LENGTH_KM = 70.0
_STD = 1.2
_NOISE = 0.2
_MEAN = 18.0


def survey(n: int = 800, seed: int = 0) -> xr.Dataset:
    """A synthetic survey of sea temperature in the north-west Atlantic, with its true field.

    ``temp`` is observed at `n` positions (``lon``, ``lat``), half along ship tracks and half scattered, with
    0.2 K of noise. ``truth``, on a grid of its own, is a draw with a Markov covariance of 1.2 K and 70 km.
    It serves as a target: ``ds.objmap.interpolate(ds.truth, "temp")``.

    Examples
    --------
    >>> survey().temp.size, survey().truth.shape
    (800, (81, 121))
    """
    random = np.random.default_rng(seed)
    # The field is a sum of waves in random directions, with the amplitudes of the Markov spectrum.
    wavenumbers = np.geomspace(0.1, 50, 2000)
    directions = random.normal(size=(3, 2000))
    waves = directions / np.linalg.norm(directions, axis=0) * wavenumbers / _LENGTH_KM
    power = (wavenumbers / (1 + wavenumbers**2)) ** 3
    amplitudes = _STD * np.sqrt(2 * power / power.sum())
    phases = random.uniform(0, 2 * np.pi, 2000)

    def field(lon: Floats, lat: Floats) -> Floats:
        places = Space(HORIZONTAL, sphere=True).cartesian(np.column_stack([lon, lat]))
        parts = np.array_split(places, len(places) // 500 + 1)
        return _MEAN + np.concatenate([np.cos(part @ waves + phases) @ amplitudes for part in parts])  # type: ignore[no-any-return]

    along = np.linspace(0, 1, n // 2)
    lon = np.append(-65.5 + 9 * along, random.uniform(-66, -54, n - n // 2))
    lat = np.append(32.5 + 7 * np.abs(8 * along % 2 - 1), random.uniform(32, 40, n - n // 2))
    temp = field(lon, lat) + random.normal(0, _NOISE, n)
    grid_lon = np.linspace(-66, -54, 121)
    grid_lat = np.linspace(32, 40, 81)
    truth = field(*(axis.ravel() for axis in np.meshgrid(grid_lon, grid_lat))).reshape(81, 121)

    attrs = {"standard_name": "sea_water_temperature", "units": "degC"}
    east = AXIS_ATTRIBUTES["lon"]
    north = AXIS_ATTRIBUTES["lat"]
    return xr.Dataset(
        {"temp": ("obs", temp, {"long_name": "synthetic temperature", **attrs})},
        {
            "lon": ("obs", lon, east),
            "lat": ("obs", lat, north),
            "grid_lon": ("grid_lon", grid_lon, east),
            "grid_lat": ("grid_lat", grid_lat, north),
            "truth": (("grid_lat", "grid_lon"), truth, {"long_name": "true synthetic temperature", **attrs}),
        },
        {
            "title": "Synthetic survey",
            "source": f"xr_objmap.tutorial.survey(n={n}, seed={seed}): synthetic, not observed",
        },
    )
