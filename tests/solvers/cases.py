"""Layouts of observations that are hard to tile. Each case takes a number of observations and a seed."""

from dataclasses import replace

import numpy as np

from .dense import Case, Part, single


def square(side, cells):
    return {"y": np.linspace(0, side, cells), "x": np.linspace(0, side, cells)}


def uniform(rng, n, **spans):
    return {axis: rng.uniform(*span, n) for axis, span in spans.items()}


def track_points(side):
    """Tracks 25 degrees either side of north, 110 km apart and sampled every 6.5 km, on a square."""
    across, along = np.meshgrid(np.arange(-side, side, 110.0), np.arange(-side, side, 6.5), indexing="ij")
    turns = np.exp(1j * np.radians([25, -25]))[:, None]
    z = (turns * (across + 1j * along).ravel()).ravel() + side / 2 * (1 + 1j)
    z = z[(z.real >= 0) & (z.real <= side) & (z.imag >= 0) & (z.imag <= side)]
    return {"x": z.real, "y": z.imag}


def cluster_points(rng, n, **spans):
    """Clusters of very different sizes and densities, with a few strays in the gaps between them."""
    which, points = rng.choice(9, n, p=rng.dirichlet(np.full(9, 2.0))), {}
    width = np.geomspace(0.005, 0.06, 9)[which]
    for axis, (low, high) in spans.items():
        place = rng.uniform(0.1, 0.9, 9)[which] + width * rng.normal(size=n)
        place[: n // 100] = rng.uniform(0, 1, n // 100)
        points[axis] = low + (high - low) * place
    return points


def floats(n, seed, family="Markov", length=80.0, cells=48, **options):
    side = 3000 * np.sqrt(n / 12_000)
    points = uniform(np.random.default_rng(seed), n, x=(0, side), y=(0, side))
    return Case(points, square(side, cells), single(family, length), seed=seed, **options)


def tracks(n, seed, family="Markov", length=50.0, cells=48, **options):
    side = 2000 * np.sqrt(n / 11_200)
    return Case(track_points(side), square(side, cells), single(family, length), seed=seed, **options)


def clusters(n, seed, family="Markov", length=100.0, **options):
    points = cluster_points(np.random.default_rng(seed), n, x=(0, 2000), y=(0, 2000))
    return Case(points, square(2000, 48), single(family, length), seed=seed, **options)


def one_cluster(n, seed, family, **options):
    """Nine observations in ten lie within one length."""
    rng = np.random.default_rng(seed)
    points = uniform(rng, n, x=(0, 600), y=(0, 600))
    for column in points.values():
        column[n // 10 :] = rng.uniform(250, 320, n - n // 10)
    return Case(points, square(600, 48), single(family, 100.0), seed=seed, **options)


def dateline(n, seed, place=uniform, lengths=(("horizontal", 150.0),), **options):
    points = place(np.random.default_rng(seed), n, lon=(165, 195), lat=(-50, -25))
    points["lon"] = (points["lon"] + 180) % 360 - 180
    axes = {"lat": np.linspace(-50, -25, 40), "lon": np.linspace(165, 195, 48)}
    return Case(points, axes, single("Markov", **dict(lengths)), seed=seed, **options)


def cap(n, seed, edge, length, **options):
    """The sphere north of a latitude."""
    rng = np.random.default_rng(seed)
    lat = np.degrees(np.arcsin(rng.uniform(np.sin(np.radians(edge)), 1, n)))
    axes = {"lat": np.linspace(edge, 90, 32), "lon": np.arange(-180, 180, 5.0)}
    return Case(
        {"lon": rng.uniform(0, 360, n), "lat": lat}, axes, single("Markov", length), seed=seed, **options
    )


def series(n, seed, family, **options):
    time = np.random.default_rng(seed).uniform(0, n, 2 * n)
    time = time[np.sin(time / 37) > 0][:n]
    return Case(
        {"time": time}, {"time": np.linspace(0, n, 2000)}, single(family, time=8.0), seed=seed, **options
    )


def space_time(n, seed, terms, **options):
    side = 1000 * np.sqrt(n / 2000)
    points = uniform(np.random.default_rng(seed), n, x=(0, side), y=(0, side), time=(0, 60))
    return Case(points, {"time": np.linspace(0, 60, 4), **square(side, 24)}, terms, seed=seed, **options)


def passes(n, seed, terms, **options):
    """Tracks that are flown one after another, and again every ten days."""
    once = track_points(side := 2000 * np.sqrt(n / 11_200 / 5))
    track = np.cumsum(np.hypot(*(np.diff(c, prepend=0) for c in once.values())) > 7)
    day = (track * 0.382) % 1 * 10
    points = {k: np.tile(v, 5) for k, v in once.items()} | {
        "time": np.add.outer(np.arange(0, 50, 10), day).ravel()
    }
    return Case(points, {"time": np.arange(22.0, 26.0), **square(side, 24)}, terms, seed=seed, **options)


def profiles(n, seed, **options):
    """Ten depths at each station, in four dimensions."""
    rng = np.random.default_rng(seed)
    points = {k: v.repeat(10) for k, v in uniform(rng, n // 10, x=(0, 900), y=(0, 900), time=(0, 60)).items()}
    points["depth"] = rng.uniform(0, 500, n // 10 * 10)
    axes = {"time": np.array([10.0, 35.0]), "depth": np.array([20.0, 200.0, 450.0]), **square(900, 18)}
    return Case(points, axes, single("Markov", 90.0, z=80.0, time=15.0), seed=seed, **options)


def image(n, seed, family, length, **options):
    """A grid with round holes, filled in."""
    rng, axes = np.random.default_rng(seed), square(100, int(np.sqrt(n * 1.4)))
    x, y = map(np.ravel, np.meshgrid(axes["x"], axes["y"]))
    clear = np.all([np.hypot(x - a, y - b) > r for a, b, r in rng.uniform(0, [100, 100, 22], (8, 3))], axis=0)
    return Case({"x": x[clear], "y": y[clear]}, axes, single(family, length), seed=seed, **options)


def scattered(n, seed):
    case = floats(n, seed, mean="constant", scattered=True)
    side = case.axes["x"][-1]
    return replace(case, axes=uniform(np.random.default_rng(seed + 1), 1500, x=(0, side), y=(-side, side)))


def uneven_noise(n, seed):
    return floats(n, seed, noise=10 ** np.random.default_rng(seed).uniform(-3, 1, n), mean="constant")


def two_scales(n, seed, **options):
    terms = [(0.6, Part("Gaussian", {"horizontal": 500.0})), (0.4, Part("Markov", {"horizontal": 30.0}))]
    return replace(floats(n, seed, **options), terms=terms)


SPACE, TIME = Part("Markov", {"horizontal": 80.0}), Part("Exponential", {"time": 15.0})
BOTH = Part("Markov", {"horizontal": 60.0, "time": 8.0})

CASES = {
    "floats": floats,
    "tracks": tracks,
    "tracks-gaussian": lambda n, s: tracks(n, s, "Gaussian", 100.0),
    "floats-constant": lambda n, s: floats(n, s, mean="constant"),
    "tracks-linear": lambda n, s: tracks(n, s, mean="linear"),
    "exponential": lambda n, s: floats(n, s, "Exponential", 150.0, mean="constant"),
    "spherical": lambda n, s: floats(n, s, "Spherical", 250.0, mean="constant"),
    "matern": lambda n, s: floats(n, s, "Matern", 100.0),
    "exact-exponential": lambda n, s: floats(n, s, "Exponential", 150.0, noise=0.0),
    "exact-markov": lambda n, s: floats(n, s, noise=0.0, mean="constant"),
    "exact-spherical": lambda n, s: floats(n, s, "Spherical", 200.0, noise=0.0),
    "precise-gaussian": lambda n, s: floats(n, s, "Gaussian", 80.0, noise=1e-4),
    "noisy": lambda n, s: floats(n, s, noise=10.0, mean="constant"),
    "uneven-noise": uneven_noise,
    "long": lambda n, s: floats(n, s, length=5000.0, noise=0.01, mean="constant"),
    "long-exponential": lambda n, s: floats(n, s, "Exponential", 20_000.0, noise=0.001, mean="linear"),
    "short": lambda n, s: floats(n, s, length=2.0, mean="constant"),
    "clusters": lambda n, s: clusters(n, s, mean="constant"),
    "clusters-gaussian": lambda n, s: clusters(n, s, "Gaussian", 200.0, noise=0.02, mean="linear"),
    "clusters-exponential": lambda n, s: clusters(n, s, "Exponential", 300.0, noise=0.02, mean="constant"),
    "dense-markov": lambda n, s: one_cluster(n, s, "Markov", mean="constant"),
    "dense-exponential": lambda n, s: one_cluster(n, s, "Exponential"),
    "image": lambda n, s: image(n, s, "Exponential", 40.0, noise=0.003, mean="constant"),
    "image-markov": lambda n, s: image(n, s, "Markov", 8.0, noise=0.01, mean="linear"),
    "scattered": scattered,
    "dateline": lambda n, s: dateline(n, s, mean="constant"),
    "dateline-clusters": lambda n, s: dateline(n, s, cluster_points, mean="constant"),
    "east-north": lambda n, s: dateline(n, s, lengths={"x": 200.0, "y": 70.0}),
    "pole": lambda n, s: cap(n, s, 75.0, 120.0, mean="constant"),
    "globe": lambda n, s: cap(n, s, -90.0, 700.0),
    "series": lambda n, s: series(n, s, "Markov", mean="constant"),
    "series-gaussian": lambda n, s: series(n, s, "Gaussian", noise=0.01),
    "space-time": lambda n, s: space_time(n, s, [(1.0, BOTH)], mean="constant"),
    "space-time-gaussian": lambda n, s: space_time(n, s, single("Gaussian", 120.0, time=12.0)),
    "product": lambda n, s: space_time(n, s, [(1.0, SPACE, TIME)], mean="constant"),
    "space-time-sum": lambda n, s: space_time(n, s, [(0.5, SPACE), (0.5, BOTH)]),
    "passes": lambda n, s: passes(n, s, single("Markov", 70.0, time=8.0), mean="constant"),
    "passes-product": lambda n, s: passes(n, s, [(1.0, SPACE, TIME)]),
    "two-scales": lambda n, s: two_scales(n, s, mean="constant"),
    "profiles": lambda n, s: profiles(n, s, mean="constant"),
}
