"""The mean profile, the vertical modes and the variance that they hold."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..labelled.side import Side
from ..labelled.variables import dequantified
from ..verbs.modes import vertical_modes
from .canvas import caption, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: More curves than this cannot be told apart.
_MOST = 5


def plot_modes(ds: xr.Dataset, var: Any = None) -> "Figure":
    """Draw what `vertical_modes` returned or, given profiles, the modes of `var`."""
    if not {"mean", "eof", "explained"} <= ds.data_vars.keys():
        ds = vertical_modes(ds, var, None, None, None, None, None)
    if "mode" not in ds.dims:
        ds = ds[["eof", "explained"]].expand_dims("mode").assign(mean=ds["mean"])
    mean, eof, explained = (dequantified(ds[key].variable)[0] for key in ("mean", "eof", "explained"))
    side = Side(ds["mean"])
    name = side["z"].name if side.has("z") else mean.dims[0]
    depth, numbers, shares = dequantified(ds[name].variable)[0], ds["mode"].values, 100 * explained.values
    order = np.argsort(depth.values)

    figure, (left, middle, right) = subplots(1, 3, (10.0, 4.2))
    left.plot(mean.values[order], depth.values[order], color="0.15")
    left.set(xlabel=caption(mean.attrs.get("long_name", "mean"), mean.attrs), title="mean profile")
    left.set_ylabel(caption(name, depth.attrs))
    if not (side.has("z") and side["z"].flipped):
        left.invert_yaxis()
    middle.sharey(left)
    middle.axvline(0, color="0.8", linewidth=0.8)
    for number, shape, share in zip(numbers[:_MOST], eof.transpose("mode", ...).values, shares, strict=False):
        middle.plot(shape[order], depth.values[order], label=f"{number}: {share:.1f}%")
    middle.set(xlabel="amplitude", title="modes")
    middle.tick_params(labelleft=False)
    middle.legend()
    right.bar(numbers, shares, color=[f"C{i}" if i < _MOST else "0.6" for i in range(len(numbers))])
    right.plot(numbers, np.cumsum(shares), ".-", color="0.15", label="cumulative")
    right.set(xlabel="mode", ylabel="variance explained [%]", ylim=(0, 102), title="variance")
    right.locator_params(axis="x", integer=True, min_n_ticks=1)
    right.legend(loc="center right")
    return figure
