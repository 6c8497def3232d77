"""Ratios of times that must stay small: ``python -m tests.benchmarks.cliffs [exact] [growth] [means]``."""

import warnings
from functools import partial

import numpy as np
import xarray as xr

import xr_objmap as om
from tests.benchmarks.timing import run, timed
from tests.solvers.dense import labelled
from tests.solvers.kinds import Survey, draw

#: The side of the square that holds a thousand observations, in km.
SIDE = 500.0
PLANE = {"horizontal": 60.0}


def scattered(rng, n, side):
    return {"x": rng.uniform(0, side, n), "y": rng.uniform(0, side, n)}, np.arange(n) // 25, {}


def floats(rng, n, side):
    points, label, _ = scattered(rng, n, side)
    return points | {"time": rng.uniform(0, 40, n)}, label, {"time": [10.0, 25.0]}


def casts(rng, n, side):
    label = np.arange(n) // 25
    places = {axis: rng.uniform(0, side, n)[label] for axis in "xy"}
    depth = np.geomspace(5, 1500, 25)[np.arange(n) % 25]
    return places | {"depth": depth}, label, {"depth": [0.0, 200, 1000]}


def passes(rng, n, side):
    label = np.arange(n) // 100
    start = side * (rng.random(n) + 1j * rng.random(n))
    z = start[label] + np.exp(2j * np.pi * rng.random(n))[label] * 5.0 * (np.arange(n) % 100 - 50)
    return {"x": z.real, "y": z.imag, "time": rng.uniform(0, 20, n)[label]}, label, {"time": [5.0, 12.0]}


def survey(n, layout, lengths, family="Markov", fine=False, offsets=False, currents=False):
    """The density of the observations and that of the cells are the same for any `n`."""
    rng = np.random.default_rng(0)
    side = SIDE * np.sqrt(n / 1000)
    n //= 1 + currents
    points, label, levels = layout(rng, n, side)
    terms = [(family, 1.0, lengths)]
    if fine:
        terms.append(("Exponential", 0.2, {axis: size / 3 for axis, size in lengths.items()}))
    values, slopes = (sum(parts) for parts in zip(*(draw(rng, points, *term) for term in terms), strict=True))
    ds = xr.Dataset(coords={name: labelled("obs", name, column) for name, column in points.items()})
    ds = ds.assign_coords(group=("obs", label))
    gain = 1.0
    if currents:
        gain = (1000 * lengths["horizontal"]) ** 2
        for name, slope in (("u", -slopes[:, 1]), ("v", slopes[:, 0])):
            ds[name] = ("obs", slope * lengths["horizontal"] + rng.normal(0, 0.2, n), {"units": "m s-1"})
    else:
        ds["h"] = ("obs", values + rng.normal(0, 0.2, n) + offsets * rng.normal(0, 0.3, n)[label])
    units = {"horizontal": "km", "z": "m", "time": "days"}
    model = om.Noise(0.04)
    for name, variance, sizes in terms:
        model += getattr(om, name)(gain * variance, {a: f"{size} {units[a]}" for a, size in sizes.items()})
    if offsets:
        model += om.Noise(0.09, by="group")
    axes = {**levels, "y": np.arange(0, side, 16.0), "x": np.arange(0, side, 16.0)}
    grid = xr.Dataset(coords={name: labelled(name, name, np.array(axis)) for name, axis in axes.items()})
    return Survey(ds, grid, {"var": om.Currents(u="u", v="v") if currents else "h", "covariance": model})


KINDS = {
    "plane": partial(survey, layout=scattered, lengths=PLANE),
    "rough": partial(survey, layout=scattered, lengths={"horizontal": 200.0}, family="Exponential"),
    "floats": partial(survey, layout=floats, lengths=PLANE | {"time": 10.0}),
    "casts": partial(survey, layout=casts, lengths=PLANE | {"z": 100.0}, fine=True, offsets=True),
    "passes": partial(survey, layout=passes, lengths=PLANE | {"time": 8.0}, offsets=True),
    "currents": partial(survey, layout=scattered, lengths=PLANE, currents=True),
}
VERBS = {
    "interpolate": lambda one: one.map(),
    "average": lambda one: one.ds.objmap.average(one.grid, **one.options).compute(),
    "cross_validate": lambda one: one.ds.objmap.cross_validate(**one.options).compute(),
    "by group": lambda one: one.ds.objmap.cross_validate(**one.options, by="group").compute(),
    "simulate": lambda one: one.ds.objmap.simulate(one.grid, **one.options, n=10, seed=0).compute(),
}


def seconds(verb, one, repeats=1):
    with warnings.catch_warnings(action="ignore"):
        return timed(partial(verb, one), repeats)[0]


def exact():
    """the default's time over that of ``tolerance=0``, which may be 1.5."""
    for name, make in KINDS.items():
        line = []
        for count in (600, 1500, 3000, 6000):
            one = make(count)
            default = seconds(Survey.map, one, 2)
            line.append(f"{count}: {default / seconds(partial(Survey.map, tolerance=0), one, 2):.2f}")
        print(f"{name:9}", ", ".join(line))


def growth():
    """the time of 20,000 observations over that of 2,000 at the same density, which may be 15."""
    for name, make in KINDS.items():
        few = make(2000)
        many = make(20_000)
        for verb, call in VERBS.items():
            short = seconds(call, few, 2)
            long = seconds(call, many)
            print(f"{name:9} {verb:15} {short:5.2f} s and {long:5.1f} s, {long / short:4.1f} times")


def means():
    """the time of `average` over that of the map, which may be 3."""
    for name, make in KINDS.items():
        line = []
        for count in (3000, 10_000):
            one = make(count)
            line.append(f"{count}: {seconds(VERBS['average'], one, 2) / seconds(Survey.map, one, 2):.2f}")
        print(f"{name:9}", ", ".join(line))


if __name__ == "__main__":
    run(exact, growth, means)
