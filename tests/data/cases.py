"""A small clean survey, and its map by a dense solve, which every untidy form of it must give."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

N = 30
_random = np.random.default_rng(0)
LON, LAT = _random.uniform(-42, -38, N), _random.uniform(28, 32, N)
DEPTH, DAYS = _random.uniform(0, 400, N), _random.integers(0, 20 * 24, N) / 24
TIME = np.datetime64("2010-06-05", "s") + np.round(DAYS * 86400).astype("timedelta64[s]")
TEMP = np.round(15 + np.sin(LON) + np.cos(1.3 * LAT) + _random.normal(0, 0.3, N), 2)
GRID_LON, GRID_LAT = np.array([-42.0, -41.0, -40.0, -38.5]), np.array([28.5, 30.0, 31.0])

#: The lengths are those of `dense`.
MODEL = om.Markov(1.0, "100 km") + om.Noise(0.1)
MODEL_Z = om.Markov(1.0, {"horizontal": "100 km", "z": "150 m"}) + om.Noise(0.1)
MODEL_T = om.Markov(1.0, {"horizontal": "100 km", "time": "5 days"}) + om.Noise(0.1)


def table(**columns):
    """The survey, with columns added, replaced or, if None, removed."""
    columns = {"lon": LON, "lat": LAT, "temp": (TEMP, "degC"), **columns}
    return xr.Dataset(
        {
            name: ("obs", v[0], {"units": v[1]} if isinstance(v[1], str) else v[1])
            if isinstance(v, tuple)
            else ("obs", v)
            for name, v in columns.items()
            if v is not None
        }
    ).copy(deep=True)


def grid(**axes):
    return om.grid(**{"lon": GRID_LON, "lat": GRID_LAT, **axes})


def mapped(ds, target=None, var="temp", covariance=MODEL, **options):
    target = grid() if target is None else target
    return ds.objmap.interpolate(target, var, covariance=covariance, **options).compute()


def places(lon, lat, *scaled):
    """Positions in units of 100 km, on the sphere, followed by any other coordinates."""
    lon, lat, *scaled = (np.ravel(a) for a in np.broadcast_arrays(np.radians(lon), np.radians(lat), *scaled))
    unit = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return np.column_stack([*(63.710088 * component for component in unit), *scaled])


def markov(a, b):
    r = np.linalg.norm(a[:, None] - b[None], axis=-1)
    return (1 + r) * np.exp(-r)


def dense(points, values, targets, noise=0.1, terms=None):
    """Estimate and error from the bordered system. `terms` are the mean's, at the points and the targets."""
    known = np.isfinite(values)
    ours, theirs = terms or (np.ones((len(points), 1)), np.ones((len(targets), 1)))
    points, ours, size = points[known], ours[known], ours.shape[1]
    data = markov(points, points) + np.diag(np.broadcast_to(noise, known.shape)[known])
    right = np.vstack([markov(points, targets), theirs.T])
    weights = np.linalg.solve(np.block([[data, ours], [ours.T, np.zeros((size, size))]]), right)
    return values[known] @ weights[: len(points)], np.sqrt(np.maximum(1 - (weights * right).sum(axis=0), 0))


def expected(values=TEMP, along=(), known_mean=False, **options):
    """The map on `grid()`. `along` has, for each further axis, the data's and the target's scaled values."""
    points = places(LON, LAT, *(ours for ours, _ in along))
    targets = places(GRID_LON, GRID_LAT[:, None], *(theirs for _, theirs in along))
    if known_mean:
        options["terms"] = np.empty((len(points), 0)), np.empty((len(targets), 0))
    return tuple(layer.reshape(3, 4) for layer in dense(points, values, targets, **options))


def without(*rows):
    values = TEMP.copy()
    values[list(rows)] = np.nan
    return values


def replaced(values, row, value):
    values = values.copy()
    values[row] = value
    return values


def assert_map(result, wanted=None, var="temp", atol=1e-7):
    estimate, error = expected() if wanted is None else wanted
    assert result[var].shape == np.shape(estimate)
    np.testing.assert_allclose(result[var], estimate, rtol=0, atol=atol)
    np.testing.assert_allclose(result[f"{var}_error"], error, rtol=0, atol=atol)


def refused(pattern):
    return pytest.raises(om.ObjmapError, match=pattern)


def warned(pattern):
    return pytest.warns(om.ObjmapWarning, match=pattern)
