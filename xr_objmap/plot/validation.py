"""The result of a validation: where it failed, and whether its errors were of the right size."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import special

from ..labelled.side import Side
from ..labelled.variables import dequantified
from ..numerics.arrays import Floats, Ints, spaced
from ..numerics.geometry import longitude_span, wrap
from ..problems import ObjmapError, listed
from .canvas import caption, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DOTS = 20_000
_DOTS = {"linewidths": 0, "rasterized": True}


def plot_validation(ds: xr.Dataset, var: Hashable | None) -> "Figure":
    prefix = _prefix(ds, getattr(var, "name", var))
    predicted, residual, standardised = (
        dequantified(ds.variables[prefix + key])[0] for key in ("predicted", "residual", "z")
    )
    z = standardised.values.ravel()
    known = np.flatnonzero(np.isfinite(z))
    # The worst are drawn last, and always.
    ranked = known[np.argsort(np.abs(z[known]))]
    shown = np.append(spaced(ranked[:-200], _MOST_DOTS), ranked[-200:])
    size = float(np.clip(8000 / max(len(shown), 1), 2, 24))

    figure, (pairs, histogram, where) = subplots(1, 3, (12.5, 4.0))
    pairs.axline((float(predicted.mean()),) * 2, slope=1, color="C3", linewidth=1)
    pairs.scatter(
        *(v.values.ravel()[shown] for v in (predicted, predicted + residual)), s=size, color="0.25", **_DOTS
    )
    pairs.set(xlabel=caption("predicted", predicted.attrs), ylabel=caption("observed", predicted.attrs))
    _histogram(histogram, z[known])
    dots = where.scatter(
        *_positions(ds, prefix + "z", where, shown),
        c=z[shown],
        s=size,
        cmap="coolwarm",
        vmin=-3,
        vmax=3,
        **_DOTS,
    )
    figure.colorbar(dots, label="residual / error", extend="both")

    def score(key: str) -> float:
        return float(dequantified(ds.variables[prefix + key])[0])

    pairs.set_title(f"rmse {score('rmse'):.3g}, bias {score('bias'):.2g}, CRPS {score('crps'):.3g}")
    histogram.set_title(f"coverage {score('coverage_68'):.0%} for 68%, {score('coverage_95'):.0%} for 95%")
    where.set_title(f"χ² per degree of freedom {score('chi2'):.2f}, p = {score('p_value'):.2g}")
    figure.suptitle(str(predicted.attrs.get("long_name", "")))
    return figure


def _prefix(ds: xr.Dataset, var: Hashable | None) -> str:
    stems = [
        str(name).removesuffix("coverage_68") for name in ds.variables if str(name).endswith("coverage_68")
    ]
    prefixes = [stem for stem in stems if f"{stem}predicted" in ds.variables]
    if not prefixes:
        raise ObjmapError(
            "plot.validation shows the result of cross_validate or validate, as in "
            "ds.objmap.cross_validate().objmap.plot.validation()."
        )
    if len(prefixes) > 1 and f"{var}_" not in prefixes:
        raise ObjmapError(
            f"Name one of {listed(p[:-1] for p in prefixes)}, as in plot.validation({prefixes[0][:-1]!r})."
        )
    return f"{var}_" if len(prefixes) > 1 else prefixes[0]


def _histogram(axes: Any, z: Floats) -> None:
    """Values beyond the ends are counted in the last bins."""
    edges = np.linspace(-5, 5, 41 if len(z) > 400 else 21)
    axes.hist(z.clip(-5, 5), edges, color="0.7", label="found")
    fine = np.linspace(-5, 5, 201)
    half = (edges[1] - edges[0]) / 2
    axes.plot(fine, len(z) * (special.ndtr(fine + half) - special.ndtr(fine - half)), "C3", label="expected")
    axes.set(xlabel="residual / error", ylabel="observations")
    axes.legend()


def _positions(ds: xr.Dataset, name: str, axes: Any, shown: Ints) -> list[Any]:
    """Two coordinates of the observations, or one and the standardised residual."""
    side, z = Side(ds, None, name), dequantified(ds.variables[name])[0]
    kinds = ("lon", "lat") if side.has("lon") or side.has("lat") else ("x", "y")
    columns = []
    for kind in [kind for kind in (*kinds, "time", "z") if side.has(kind)][:2]:
        key = side.likeliest(kind)
        values = side.variables[key].set_dims(z.sizes).values.ravel()[shown]
        if values.dtype.kind not in "fiuM":
            values = side.coordinate(kind, key).values.set_dims(z.sizes).values.ravel()[shown]
        if kind == "lon":
            values = wrap(values, longitude_span(values)[0])
        columns.append((caption(key, side.variables[key].attrs), values))
    columns = [*(columns or [("observation", shown)]), ("residual / error", z.values.ravel()[shown])][:2]
    axes.set(xlabel=columns[0][0], ylabel=columns[1][0])
    return [values for _, values in columns]
