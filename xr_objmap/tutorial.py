"""Synthetic data to try the package on."""

import numpy as np
import xarray as xr

from .labelled.output import AXIS_ATTRIBUTES
from .numerics.arrays import Floats
from .numerics.geometry import HORIZONTAL, Space

__all__ = ["survey"]

_LENGTH_KM, _STD, _NOISE, _MEAN = 70.0, 1.2, 0.2, 18.0


def survey(n: int = 800, seed: int = 0) -> xr.Dataset:
    """A synthetic survey of sea temperature in the north-west Atlantic, with its true field.

    ``temp`` is observed at `n` positions (``lon``, ``lat``), half along ship tracks and half scattered, with
    0.2 K of noise. ``truth``, on a grid of its own, is a draw with a Markov covariance of 1.2 K and 70 km.
    It serves as a target: ``ds.objmap.interpolate(ds.truth, "temp")``.

    Examples
    --------
    >>> dict(survey().sizes)
    {'obs': 800, 'grid_lat': 81, 'grid_lon': 121}
    """
    random = np.random.default_rng(seed)
    # A Markov field is a sum of waves whose wavenumbers have Student's distribution.
    waves = random.normal(size=(3, 1500)) / np.sqrt(random.chisquare(3, size=1500)) / _LENGTH_KM
    phases = random.uniform(0, 2 * np.pi, 1500)

    def field(lon: Floats, lat: Floats) -> Floats:
        places = Space(HORIZONTAL, sphere=True).cartesian(np.column_stack([lon, lat]))
        sums = [
            np.cos(part @ waves + phases).sum(axis=1)
            for part in np.array_split(places, len(places) // 500 + 1)
        ]
        return _MEAN + _STD * np.sqrt(2 / len(phases)) * np.concatenate(sums)  # type: ignore[no-any-return]

    along = np.linspace(0, 1, n // 2)
    lon = np.append(-65.5 + 9 * along, random.uniform(-66, -54, n - n // 2))
    lat = np.append(32.5 + 7 * np.abs(8 * along % 2 - 1), random.uniform(32, 40, n - n // 2))
    temp = field(lon, lat) + random.normal(0, _NOISE, n)
    grid_lon, grid_lat = np.linspace(-66, -54, 121), np.linspace(32, 40, 81)
    truth = field(*(axis.ravel() for axis in np.meshgrid(grid_lon, grid_lat))).reshape(81, 121)

    attrs = {"standard_name": "sea_water_temperature", "units": "degC"}
    east, north = AXIS_ATTRIBUTES["lon"], AXIS_ATTRIBUTES["lat"]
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
