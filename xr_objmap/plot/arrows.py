"""A flow, drawn over a map."""

from typing import Any

import numpy as np
import xarray as xr

#: About how many arrows there are along each side.
_ACROSS = 24


def draw_arrows(axes: Any, x: xr.Variable, y: xr.Variable, u: xr.Variable, v: xr.Variable) -> None:
    """Arrows at some of the cells, with a key whose speed few of them exceed."""
    most = _ACROSS ** (2 // u.ndim)
    some = {d: slice(size // most // 2, None, -(-size // most)) for d, size in u.sizes.items()}
    columns = [field.set_dims(u.sizes).isel(some).values.ravel() for field in (x, y, u, v)]
    speed = np.hypot(columns[2], columns[3])
    if (moving := speed > 0).any():
        key = float(f"{np.quantile(speed[moving], 0.9):.1g}")
        arrows = axes.quiver(*columns, scale=key * _ACROSS * 0.8, pivot="middle", width=0.003)
        axes.quiverkey(arrows, 0.05, 1.03, key, f"{key:g} m s-1", labelpos="E")
