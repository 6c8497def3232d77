"""Figures that check a model: its variogram, its vertical modes and its validation."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import special

from ..analysis.fitted import FittedProblem, fitted_problem
from ..cf.axes import Axes
from ..cf.variables import dequantified
from ..data.options import Options
from ..data.problem import read_problem
from ..data.selection import only_one, select_variables
from ..exceptions import ObjmapError, listed
from ..fitting.data import sampled_extents
from ..fitting.variogram import BINS
from ..kernels.functionals import Functionals
from ..model.covariance import Covariance, components, length_axes, sum_of, value_of
from ..model.frame import Frame
from ..model.numeric import kernel_of
from ..model.parameters import ASPECT
from ..numerics.arrays import Floats, Ints, spaced
from ..numerics.geometry import longitude_span, wrap
from ..profiles.modes import vertical_modes
from ..verbs.binned_covariance import variogram_table
from .canvas import caption, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure
#: More curves than this cannot be told apart.
_MOST_CURVES = 5
_TERM_COLOURS = ("C1", "C2", "C4", "C5")
#: The observations that show what the mean takes up, and the share of the signal from which it is drawn.
_SAMPLED = 500
_NOTABLE = 0.15
_MOST_DOTS = 20_000
_DOTS = {"linewidths": 0, "rasterized": True}


def plot_covariance(ds: xr.Dataset, var: Any, options: Options, bins: Any, along: str | None) -> "Figure":
    problem = read_problem(ds, only_one(select_variables(ds, var, options), "plot.covariance"), options)
    fitted = fitted_problem(problem)
    about = replace(problem.observed, mean=fitted.observed.mean, basis=fitted.observed.basis)
    table = variogram_table(replace(problem, observed=about), bins, along)
    frame = problem.observed.frame
    key = table.attrs["along"]
    signal = sum_of([term for term in fitted.bound.terms if not term.is_noise])
    some = about.table.at[spaced(about.rows, _SAMPLED)]
    reach = _reach(frame, signal, key, some)
    if bins is None and table["lag_upper"].max() < reach / 4:
        # The default bins end where the pairs first fade, which among a few close ones is chance.
        table = variogram_table(replace(problem, observed=about), np.linspace(0, reach, BINS + 1), along)
    lags = np.linspace(0, table["lag_upper"].max().item(), 200)
    curve = _curve(frame, signal, key, lags)
    noise = float(fitted.uniform[0].mean())

    figure, (axes,) = subplots(1, 1, (6.4, 4.2))
    covariance = dequantified(table["covariance"].variable)[0]
    count = table["count"].values
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.scatter(
        table["lag"], covariance, s=10 + 40 * count / max(count.max(), 1), color="0.25", label="binned pairs"
    )
    axes.plot(lags, curve, label=" + ".join(map(_families, signal.terms)))
    absorbed = _absorbed(fitted, some)
    if absorbed > _NOTABLE * curve[0]:
        axes.plot(lags, curve - absorbed, color="0.25", linewidth=1, label="less what the mean takes up")
    for number, term in enumerate(signal.terms if len(signal.terms) > 1 else (), start=1):
        label = f"term {number}: {_families(term)}"
        color = _TERM_COLOURS[(number - 1) % len(_TERM_COLOURS)]
        axes.plot(lags, _curve(frame, term, key, lags), "--", color=color, linewidth=1, label=label)
    directional = [term for term in signal.terms if _is_directional(term)]
    if key == "horizontal" and directional:
        first = np.degrees(kernel_of(frame.for_lags(), directional[0]).correlations[0].metric.angle)
        for angle, style in ((first, ":"), (first + 90, "-.")):
            one = _curve(frame, signal, key, lags, [angle])
            axes.plot(lags, one, style, color="C0", linewidth=1, label=f"{angle % 180:.0f}° from the x axis")
    axes.plot(
        [0, 0], [curve[0], curve[0] + noise], "_-", color="C3", linewidth=3, label=f"noise, {noise:.3g}"
    )
    axes.plot(0, dequantified(table["variance"].variable)[0], "x", color="0.25", label="variance of the data")
    axes.set(xlabel=caption(f"{key} lag", table["lag"].attrs), ylabel=caption("covariance", covariance.attrs))
    axes.set_title(frame.variable)
    if len(axes.lines) > _MOST_CURVES:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, fontsize="small", frameon=False)
    else:
        axes.legend()
    return figure


def _reach(frame: Frame, signal: Covariance, key: str, at: Functionals) -> float:
    """Twice the shortest length along an axis, or half the extent of some observations if that is less."""
    column = frame.space.axes.index(frame.spanned(key)[0])
    lengths = [part.metric.lengths[column] for part in kernel_of(frame.for_lags(), signal).correlations]
    return min(2 * min(lengths), sampled_extents(frame, [at.position])[key].span / 2)


def _absorbed(fitted: FittedProblem, at: Functionals) -> float:
    """The variance of the signal that a least-squares mean of some observations takes from their pairs."""
    kernel = replace(kernel_of(fitted.observed.frame, fitted.bound), shared=())
    features = kernel.embed(at)
    terms = fitted.observed.basis(at)
    return float(np.trace(np.linalg.pinv(terms) @ kernel(features, features) @ terms)) / len(at)


def _families(term: Covariance) -> str:
    return " * ".join(type(part).__name__ for part in term.factors)


def _is_directional(model: Covariance) -> bool:
    return any(value_of(part, ASPECT) or "y" in length_axes(part) for part in components(model))


def _curve(frame: Frame, model: Covariance, key: str, lags: Floats, angles: Sequence[float] = ()) -> Floats:
    """The typical covariance at some lags on a plane. Horizontal ones are averaged over some directions."""
    kernel = kernel_of(frame.for_lags(), model)
    spanned = [frame.space.axes.index(axis) for axis in frame.spanned(key)]
    usual = np.arange(0.0, 180.0, 10.0) if len(spanned) > 1 and _is_directional(model) else [0.0]
    curves = []
    for angle in np.radians(angles or usual):
        points = np.zeros((len(lags), len(frame.space.axes)))
        points[:, spanned] = lags[:, None] * [np.cos(angle), np.sin(angle)][: len(spanned)]
        curves.append(kernel(kernel.embed(points), kernel.embed(points[:1]))[:, 0])
    return np.mean(curves, axis=0)  # type: ignore[no-any-return]


def plot_modes(ds: xr.Dataset, var: Any = None) -> "Figure":
    """Draw what `vertical_modes` returned or, given profiles, the modes of `var`."""
    if not {"mean", "eof", "explained"} <= ds.data_vars.keys():
        ds = vertical_modes(ds, var, None, None, None, None, None)
    if "mode" not in ds.dims:
        ds = ds[["eof", "explained"]].expand_dims("mode").assign(mean=ds["mean"])
    mean, eof, explained = (dequantified(ds[key].variable)[0] for key in ("mean", "eof", "explained"))
    axes = Axes(ds["mean"])
    name = axes["z"].name if axes.has("z") else mean.dims[0]
    depth = dequantified(ds[name].variable)[0]
    numbers = ds["mode"].values
    shares = 100 * explained.values
    order = np.argsort(depth.values)

    figure, (left, middle, right) = subplots(1, 3, (10.0, 4.2))
    left.plot(mean.values[order], depth.values[order], color="0.15")
    left.set(xlabel=caption(mean.attrs.get("long_name", "mean"), mean.attrs), title="mean profile")
    left.set_ylabel(caption(name, depth.attrs))
    if not (axes.has("z") and axes["z"].flipped):
        left.invert_yaxis()
    middle.sharey(left)
    middle.axvline(0, color="0.8", linewidth=0.8)
    for number, shape, share in zip(
        numbers[:_MOST_CURVES], eof.transpose("mode", ...).values, shares, strict=False
    ):
        middle.plot(shape[order], depth.values[order], label=f"{number}: {share:.1f}%")
    middle.set(xlabel="amplitude", title="modes")
    middle.tick_params(labelleft=False)
    middle.legend()
    right.bar(numbers, shares, color=[f"C{i}" if i < _MOST_CURVES else "0.6" for i in range(len(numbers))])
    right.plot(numbers, np.cumsum(shares), ".-", color="0.15", label="cumulative")
    right.set(xlabel="mode", ylabel="variance explained [%]", ylim=(0, 102), title="variance")
    right.locator_params(axis="x", integer=True, min_n_ticks=1)
    right.legend(loc="center right")
    return figure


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


def _positions(ds: xr.Dataset, name: str, panel: Any, shown: Ints) -> list[Any]:
    """Two coordinates of the observations, or one and the standardised residual."""
    axes = Axes(ds, None, name)
    z = dequantified(ds.variables[name])[0]
    kinds = ("lon", "lat") if axes.has("lon") or axes.has("lat") else ("x", "y")
    columns = []
    for kind in [kind for kind in (*kinds, "time", "z") if axes.has(kind)][:2]:
        key = axes.likeliest(kind)
        values = axes.variables[key].set_dims(z.sizes).values.ravel()[shown]
        if values.dtype.kind not in "fiuM":
            values = axes.coordinate(kind, key).values.set_dims(z.sizes).values.ravel()[shown]
        if kind == "lon":
            values = wrap(values, longitude_span(values)[0])
        columns.append((caption(key, axes.variables[key].attrs), values))
    columns = [*(columns or [("observation", shown)]), ("residual / error", z.values.ravel()[shown])][:2]
    panel.set(xlabel=columns[0][0], ylabel=columns[1][0])
    return [values for _, values in columns]
