"""Models whose observations do not screen one another: shared errors, currents, and several scales.

Each kind takes a number of observations and a seed. Its data are drawn from its model, as sums of random
waves.
"""

from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add

import numpy as np
import xarray as xr

import xr_objmap as om

from .dense import labelled

WAVES = 1000
#: The degrees of freedom of each family's spectrum, which is a Student's t.
FREEDOM = {"Exponential": 1, "Markov": 3}
UNITS = {"horizontal": "km", "z": "m", "time": "days"}
COLUMNS = {"horizontal": ("x", "y"), "z": ("depth",), "time": ("time",)}
SIDE = 1000.0


@dataclass
class Survey:
    ds: xr.Dataset
    grid: xr.Dataset
    options: dict = field(default_factory=dict)

    def map(self, **options):
        return self.ds.objmap.interpolate(self.grid, **self.options, **options).compute()

    def deviations(self):
        """The worst output's figures, as from `dense.deviations`."""
        mapped = self.map()
        exact = self.map(tolerance=0)
        found = []
        for name in (name for name in exact.data_vars if f"{name}_error" in exact):
            error = exact[f"{name}_error"].values
            scaled = (mapped[name].values - exact[name].values) / error
            misfit = np.abs(mapped[f"{name}_error"].values / error - 1).max()
            found.append((np.sqrt(np.mean(scaled**2)), np.abs(scaled).max(), misfit))
        return np.max(found, axis=0)


def scattered(rng, n):
    return {"x": rng.uniform(0, SIDE, n), "y": rng.uniform(0, SIDE, n)}, np.arange(n) % 30, {}


def casts(rng, n):
    label = np.arange(n) // 25
    places = {axis: rng.uniform(0, SIDE, n)[label] for axis in "xy"}
    return (
        places | {"depth": np.geomspace(5, 1500, 25)[np.arange(n) % 25]},
        label,
        {"depth": [0.0, 200, 1000]},
    )


def stations(rng, n):
    label = np.arange(n) % 40
    places = {axis: rng.uniform(0, SIDE, 40)[label] for axis in "xy"}
    return places | {"time": np.arange(n) // 40.0}, label, {"time": [3.0, n / 80]}


def passes(rng, n, timed=True):
    label = np.arange(n) // 100
    heading = np.exp(1j * rng.uniform(0, np.pi, n))[label]
    middle = (rng.uniform(0.2, 0.8, n) + 1j * rng.uniform(0.2, 0.8, n))[label]
    z = SIDE * (middle + heading * (np.arange(n) % 100 / 100 - 0.5))
    if not timed:
        return {"x": z.real, "y": z.imag}, label, {}
    return {"x": z.real, "y": z.imag, "time": rng.uniform(0, 20, n)[label]}, label, {"time": [5.0, 12.0]}


def draw(rng, points, family, variance, lengths):
    """A field at the points, and its slopes to the east and north for each km."""
    scaled = np.column_stack([points[c] / length for axis, length in lengths.items() for c in COLUMNS[axis]])
    numbers = rng.normal(size=(WAVES, scaled.shape[1]))
    numbers = numbers / np.sqrt(rng.chisquare(FREEDOM[family], (WAVES, 1)))
    phase = scaled @ numbers.T + rng.uniform(0, 2 * np.pi, WAVES)
    size = np.sqrt(2 * variance / WAVES)
    return size * np.cos(phase).sum(axis=1), -size * np.sin(phase) @ numbers[:, :2] / lengths["horizontal"]


def survey(n, seed, layout, terms, noise, offset=0.0, seen="values", mean="constant"):
    """`terms` are a family, a variance and lengths. Each group of the layout shares an `offset` variance."""
    rng = np.random.default_rng(seed)
    points, label, levels = layout(rng, n)
    terms = [
        (family, variance, {axis: size for axis, size in lengths.items() if COLUMNS[axis][0] in points})
        for family, variance, lengths in terms
    ]
    values, slopes = (sum(parts) for parts in zip(*(draw(rng, points, *term) for term in terms), strict=True))
    length = terms[0][2]["horizontal"]
    heading = rng.uniform(0, 2 * np.pi, n)
    u = -slopes[:, 1] * length
    v = slopes[:, 0] * length
    exact = {"values": {"h": values}, "vectors": {"u": u, "v": v}}.get(
        seen, {"radial": u * np.sin(heading) + v * np.cos(heading)}
    )
    units = {} if seen == "values" else {"units": "m s-1"}
    ds = xr.Dataset(coords={name: labelled("obs", name, column) for name, column in points.items()})
    for name, column in exact.items():
        errors = rng.normal(0, np.sqrt(noise), n) + rng.normal(0, np.sqrt(offset), n)[label]
        ds[name] = ("obs", column + errors, units)
    ds = ds.assign(heading=("obs", np.degrees(heading), {"units": "degree"})).assign_coords(
        group=("obs", label)
    )
    gain = 1.0 if seen == "values" else (1000 * length) ** 2
    parts = [
        getattr(om, family)(
            gain * variance, {axis: f"{size} {UNITS[axis]}" for axis, size in lengths.items()}
        )
        for family, variance, lengths in terms
    ]
    parts += [om.Noise(noise), *([om.Noise(offset, by="group")] if offset else [])]
    var = {"values": "h", "vectors": om.Currents(u="u", v="v")}.get(
        seen, om.Currents(radial="radial", direction="heading")
    )
    axes = {**levels, "y": np.linspace(0, SIDE, 14), "x": np.linspace(0, SIDE, 14)}
    grid = xr.Dataset(coords={name: labelled(name, name, np.array(axis)) for name, axis in axes.items()})
    options = {"var": var, "covariance": reduce(add, parts)}
    return Survey(ds, grid, options | ({"mean": mean} if seen == "values" else {}))


EDDIES = ("Markov", 1.0, {"horizontal": 100.0, "z": 100.0, "time": 8.0})
FINE = ("Exponential", 0.2, {"horizontal": 30.0, "z": 200.0, "time": 3.0})
STEADY = ("Exponential", 0.3, {"horizontal": 60.0})

KINDS = {
    "cast-offsets": partial(survey, layout=casts, terms=[EDDIES], noise=0.0025, offset=0.25, mean=0.0),
    "station-offsets": partial(survey, layout=stations, terms=[EDDIES], noise=0.05, offset=0.3),
    "pass-offsets": partial(survey, layout=passes, terms=[EDDIES], noise=0.01, offset=0.25),
    "steady-term": partial(survey, layout=stations, terms=[FINE, STEADY], noise=0.02),
    "two-scale-casts": partial(survey, layout=casts, terms=[EDDIES, FINE], noise=0.004),
    "radials": partial(survey, layout=scattered, terms=[EDDIES], noise=0.02, seen="radials"),
    "vectors": lambda n, seed: survey(n // 2, seed, scattered, [EDDIES], 0.01, seen="vectors"),
}


def random_survey(n, seed):
    """Any layout, model and kind of observation, and a line that says which."""
    rng = np.random.default_rng([seed, 1])

    def between(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.2g}")

    layouts = {"scattered": scattered, "casts": casts, "stations": stations, "passes": passes}
    layout = rng.choice([*layouts, "tracks"])
    seen = rng.choice(["values", "radials", "vectors"], p=[0.7, 0.15, 0.15])
    terms = []
    for number in range(rng.integers(1, 3)):
        lengths = {"horizontal": between(30, 400), "z": between(50, 600), "time": between(2, 40)}
        if number and rng.random() < 0.4:
            del lengths["time"]
        family = str(rng.choice(list(FREEDOM))) if seen == "values" else "Markov"
        terms.append((family, between(0.1, 1) if number else 1.0, lengths))
    noise = between(1e-3, 1)
    offset = between(0.01, 1) if seen != "vectors" and rng.random() < 0.5 else 0.0
    made = layouts.get(layout, partial(passes, timed=False))
    found = survey(n // (1 + (seen == "vectors")), seed, made, terms, noise, offset, seen)
    families = "+".join(family for family, _, _ in terms)
    return found, f"{seed}: {seen} on {layout}, {families}, noise {noise}, offsets {offset}"
