"""A coordinate across a flow: constant along its streamlines, and growing as the distance between them."""

import numpy as np
import scipy

from .arrays import Floats
from .geometry import HORIZONTAL, Space
from .water import Raster

#: The weight of an edge where the flow is unknown, which keeps the streamfunction level over land.
_UNKNOWN = 1e-2
#: Streamlines slower than this share of the typical speed are followed the less, the slower they are.
_SLOW = 0.3
_BANDS = 64


def across_flow(raster: Raster, u: Floats, v: Floats) -> tuple[Floats, float]:
    """The coordinate at each cell, and the share of the flow's energy that its streamfunction holds.

    The streamfunction is fitted by least squares to the flow across the line between each two cells.
    """
    space = Space(HORIZONTAL, raster.sphere)
    points = raster.positions(np.indices(raster.shape).reshape(2, -1).astype(float))
    east, north = space.compass(points) if raster.sphere else np.eye(2)
    speed = np.hypot(u, v).ravel()
    known = np.isfinite(speed)
    gradient = np.nan_to_num(v.reshape(-1, 1) * east - u.reshape(-1, 1) * north)
    cells = np.arange(u.size).reshape(u.shape)
    beside = np.hstack([cells, cells[:, :1]]) if raster.cyclic else cells
    first = np.concatenate([cells[:-1].ravel(), beside[:, :-1].ravel()])
    second = np.concatenate([cells[1:].ravel(), beside[:, 1:].ravel()])
    places = space.cartesian(points)
    step = places[second] - places[first]
    rise = np.einsum("ij,ij->i", step, gradient[first] + gradient[second]) / 2
    length = np.linalg.norm(step, axis=1)
    weight = np.where(known[first] & known[second], 1.0, _UNKNOWN) / length.clip(0.1 * np.median(length))
    identity = scipy.sparse.eye_array(u.size, format="csr")
    slopes = scipy.sparse.diags_array(weight) @ (identity[second] - identity[first])
    normal = slopes.T @ slopes
    normal = normal + 1e-12 * normal.diagonal().mean() * identity  # the level is free
    stream = scipy.sparse.linalg.spsolve(normal.tocsc(), slopes.T @ (weight * rise), "MMD_AT_PLUS_A")
    held = float(np.sum(np.square(slopes @ stream)) / np.sum(np.square(weight * rise)))

    edges = np.linspace(stream.min(), stream.max(), _BANDS + 1)
    band = np.searchsorted(edges[1:-1], stream[known])
    mean = np.bincount(band, speed[known], _BANDS) / np.bincount(band, minlength=_BANDS).clip(1)
    distance = np.cumsum(np.diff(edges) / mean.clip(_SLOW * speed[known].mean()))
    return np.interp(stream, edges, np.append(0.0, distance)).reshape(u.shape), held
