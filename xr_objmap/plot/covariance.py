"""The binned covariance beside the model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..labelled.variables import dequantified
from ..verbs.binned import binned
from ..verbs.chosen import chosen_names, only_one
from ..verbs.options import Options
from ..verbs.problem import read_problem
from ..verbs.settled import settle
from .canvas import caption, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_covariance(ds: xr.Dataset, var: Any, options: Options, bins: Any, along: str | None) -> "Figure":
    problem = read_problem(ds, only_one(chosen_names(ds, var, options), "plot.covariance"), options)
    table, settled = binned(problem, bins, along), settle(problem)
    model = settled.bound
    frame, key = problem.observed.frame, table.attrs["along"]
    # Lags are laid along one axis of a plane.
    kernel = frame.for_lags().kernel(model)
    points = np.zeros((200, len(frame.space.axes)))
    points[:, frame.space.axes.index(frame.spanned(key)[0])] = lags = np.linspace(
        0, table["lag_upper"].max().item(), 200
    )
    curve = kernel(kernel.embed(points), kernel.embed(points[:1]))[:, 0]
    noise = float(settled.uniform[0].mean())

    figure, (axes,) = subplots(1, 1, (6.4, 4.2))
    covariance, count = dequantified(table["covariance"].variable)[0], table["count"].values
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.scatter(
        table["lag"], covariance, s=10 + 40 * count / max(count.max(), 1), color="0.25", label="binned pairs"
    )
    families = " + ".join(
        " * ".join(type(p).__name__ for p in t.factors) for t in model.terms if not t.is_noise
    )
    axes.plot(lags, curve, label=families)
    axes.plot(
        [0, 0], [curve[0], curve[0] + noise], "_-", color="C3", linewidth=3, label=f"noise, {noise:.3g}"
    )
    axes.plot(0, dequantified(table["variance"].variable)[0], "x", color="0.25", label="variance of the data")
    axes.set(xlabel=caption(f"{key} lag", table["lag"].attrs), ylabel=caption("covariance", covariance.attrs))
    axes.set_title(frame.variable)
    axes.legend()
    return figure
