"""The call with no arguments: ``python -m tests.benchmarks.automatic [case ...]``.

A case is one of `splits`, which need XR_OBJMAP_DATA, or a kind of simulated field, or ``million``. The
default is all the splits. ``--quick`` scores ``search="quick"``, and ``--summary`` prints what was chosen.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import xr_objmap as om
from tests.benchmarks.splits import CASES
from tests.verbs.dense import Waves, covariance, draw, plane

#: The most withheld rows that are scored, drawn at random.
SCORED = 2000
SEEDS = 20


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def misses(fitted, withheld, **options):
    """The misfits, those over their errors, and the CRPS."""
    mapped = fitted.objmap.interpolate(withheld.drop_vars("v"), include_noise=True, **options).compute()
    misfit = withheld.v.values - mapped.v.values
    z = misfit / mapped.v_error.values
    crps = np.mean(mapped.v_error.values * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    return misfit, z, crps


def report(name, search, summary):
    known, withheld = CASES[name]()
    withheld = withheld.isel(obs=np.sort(np.random.default_rng(0).permutation(withheld.v.size)[:SCORED]))
    start = time.process_time()
    fitted = known.objmap.fit_covariance("v", search=search)
    seconds = time.process_time() - start
    if summary:
        print(fitted.objmap.summary())
    misfit, z, crps = misses(fitted, withheld)
    print(f"{name}: RMSE {rms(misfit):.4g}, CRPS {crps:.4g}, rms z {rms(z):.2f}, fit {seconds:.1f} s")
    for depth in withheld.coords.keys() & {"pres", "depth"}:
        quartile = pd.qcut(withheld[depth].values, 4, labels=False)
        print("  by quartile of depth:", pd.Series(z).groupby(quartile).agg(rms).round(2).tolist())
    if name.startswith("global"):
        band = withheld.lat.values // 20 * 20
        print("  by 20 degrees:", pd.Series(z).groupby(band).agg(rms).round(2).to_dict())


def signals(model):
    return [term for term in model.terms if not term.is_noise]


def dated(ds, days):
    return ds.assign_coords(time=("obs", np.datetime64("2020-01-01") + (days * 86400e3).astype("m8[ms]")))


def scattered(random, count, matrix, noise=0.05):
    points = random.uniform(0, 1000, (2 * count, 2))
    return plane(points, v=draw(matrix(points) + noise * np.eye(2 * count), random))


# Each gives a field whose first half is known, the options of the true model, and a test of the chosen one.


def plain(random):
    family, length = ((om.Exponential, 150), (om.Markov, 70), (om.Gaussian, 130))[random.integers(3)]

    def found(model):
        extras = model.terms[0].aspect != 1 or model.terms[0].scale is not None or hasattr(model, "mean")
        return len(model.terms) == 2 and not extras

    ds = scattered(random, 300, lambda p: covariance(p, p, family, length))
    return ds, {"covariance": family(1.0, length) + om.Noise(0.05)}, found


def two_scales(random):
    ds = scattered(
        random, 1200, lambda p: covariance(p, p, length=200, variance=2.0) + covariance(p, p, length=20) / 2
    )
    true = om.Markov(2.0, 200) + om.Markov(0.5, 20) + om.Noise(0.05)
    return ds, {"covariance": true}, lambda model: len(signals(model)) == 2


def anisotropy(random):
    ds = scattered(random, 300, lambda p: covariance(p, p, length=np.array([150, 50])))
    true = om.Markov(1.0, {"x": 150, "y": 50}) + om.Noise(0.05)
    return ds, {"covariance": true}, lambda model: model.terms[0].aspect > 2


def seasons(random):
    places = random.uniform(0, [1000, 1000, 1500], (600, 3))
    scaled = places / [200, 200, 30]
    values = draw(covariance(scaled, scaled) + 0.05 * np.eye(600), random)
    ds = dated(plane(places[:, :2], v=values + 2 * np.cos(2 * np.pi * places[:, 2] / 365.25)), places[:, 2])
    true = om.Markov(1.0, {"horizontal": 200, "time": "30 days"}) + om.Noise(0.05)
    return ds, {"covariance": true, "mean": om.Trend(harmonics=1)}, lambda model: hasattr(model, "mean")


def tracks(random):
    track = np.repeat(np.arange(40), 25)
    along = np.tile(np.linspace(-500, 500, 25), 40)
    heading = random.uniform(0, np.pi, 40)[track]
    points = (
        random.uniform(200, 800, (40, 2))[track] + along[:, None] * np.c_[np.cos(heading), np.sin(heading)]
    )
    days = random.permutation(40)[track] / 2 + along * 1e-6
    scaled = np.column_stack([points / 120, days / 20])
    values = draw(covariance(scaled, scaled) + 0.02 * np.eye(1000), random) + random.normal(0, 0.4, 40)[track]
    ds = dated(plane(points, v=values), days).assign_coords(track=("obs", track))
    true = (
        om.Markov(1.0, {"horizontal": 120, "time": "20 days"}) + om.Noise(0.02) + om.Noise(0.16, by="track")
    )
    return ds, {"covariance": true}, lambda model: any(t.is_noise and t.is_shared for t in model.terms)


def spoilt(random):
    """A plain field, 3% of whose known values are 5 to 50 spreads off. They are masked for both maps."""
    ds, true, found = plain(random)
    wrong = np.zeros(600)
    wrong[:9] = random.choice([-1, 1], 9) * np.exp(random.uniform(np.log(5), np.log(50), 9))
    return ds.assign(wrong=("obs", wrong)), true, found


SIMULATED = {one.__name__: one for one in (plain, two_scales, anisotropy, seasons, tracks, spoilt)}


def simulate(name):
    """How often the model's form is found, and what is lost to the true model."""
    hits = 0
    losses = []
    seeds = SEEDS // 4 if name == "two_scales" else SEEDS  # its fields are the largest
    for seed in range(seeds):
        ds, true, found = SIMULATED[name](np.random.default_rng(seed))
        half = ds.v.size // 2
        known = ds.isel(obs=slice(half))
        withheld = ds[["v"]].isel(obs=slice(half, None))
        wrong = known.get("wrong", 0 * known.v).values
        model = known.assign(v=known.v + wrong).objmap.fit_covariance("v").objmap.covariance()
        hits += found(model)
        sound = known[["v"]].isel(obs=wrong == 0)
        losses.append(misses(sound, withheld, covariance=model)[2] / misses(sound, withheld, **true)[2] - 1)
    print(f"{name}: found in {hits} of {seeds}; CRPS {np.mean(losses):.1%} above the true model's")


def million():
    random = np.random.default_rng(0)
    points = random.uniform(0, 1000, (1_000_000, 2))
    values = Waves(30, random, 40)(points / [2, 1]) + random.normal(0, 0.2, len(points))
    ds = plane(points, v=values)
    for count in (30_000, len(points)):
        start = time.perf_counter()
        model = ds.isel(obs=slice(count)).objmap.fit_covariance().objmap.covariance()
        print(f"{count:,} observations: {time.perf_counter() - start:.1f} s, {model}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", om.ObjmapWarning)
    sys.stdout.reconfigure(line_buffering=True)
    om.tutorial.survey(100).objmap.fit_covariance("temp")  # loads the libraries
    for case in [name for name in sys.argv[1:] if not name.startswith("--")] or CASES:
        if case in SIMULATED:
            simulate(case)
        elif case == "million":
            million()
        else:
            report(case, "quick" if "--quick" in sys.argv else "full", "--summary" in sys.argv)
