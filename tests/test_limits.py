"""Requests past any real need, and damaged stored data, are refused before the memory is taken."""

import base64
import json
import re
import sys
import warnings
import zlib
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.released import samples
from tests.released.damage import damaged
from xr_objmap.numerics import limits

MODEL = om.Markov(1.0, 20.0) + om.Noise(0.1)
SMALL = om.grid(x=(0, 100, 50), y=(0, 100, 50))


@pytest.fixture
def capped():
    """A gigabyte of memory more than the process has now."""
    if sys.platform != "linux":
        pytest.skip("the cap on memory needs Linux")
    import resource

    points().objmap.interpolate(SMALL, covariance=MODEL)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


def points(count=30):
    x, y, h = np.random.default_rng(0).uniform(0, 100, (3, count))
    return xr.Dataset({"h": ("obs", h)}, {"x": ("obs", x), "y": ("obs", y)})


def square(side):
    return om.grid(x=np.arange(float(side)), y=np.arange(float(side)))


def with_classes():
    ds = points(3000).assign(kind=("obs", np.char.add("k", np.arange(3000).astype(str))))
    return ds.objmap.fit_covariance("h", MODEL, mean=om.Trend(covariates="kind"))


def in_four_dimensions():
    ds = points().assign_coords(depth=points().h, time=points().h)
    return ds.objmap.fit_covariance("h", mean=om.Trend(30, axes=("x", "y", "z", "time")))


def in_tiny_steps():
    dynamics = om.LinearDynamics(np.eye(12), step=1e-9)
    return samples.drifting().objmap.assimilate(
        samples.LINE, covariance=MODEL, dynamics=dynamics, model_error=None
    )


REQUESTS = {
    "axis": lambda: om.grid(x=(0, 1e5, 1e-6)),
    "endless axis": lambda: om.grid(x=(0, 1e300, 1e-300)),
    "dates": lambda: om.grid(time=("1900", "2100", "1 s")),
    "dates by frequency": lambda: om.grid(time=("1900", "2100", "ns")),
    "track": lambda: om.track((0, 0), (90, 0), spacing="1 mm"),
    "map": lambda: points().objmap.interpolate(square(400_000), covariance=MODEL),
    "average": lambda: points().objmap.average(square(50_000), covariance=MODEL),
    "draws": lambda: points().objmap.simulate(SMALL, n=10**9, covariance=MODEL),
    "drawn cells": lambda: points().objmap.simulate(square(3000), n=10**5, covariance=MODEL),
    "drawn slices": lambda: points().expand_dims(day=500).objmap.simulate(SMALL, n=10**5, covariance=MODEL),
    "bins": lambda: points().objmap.binned_covariance(bins=10**10),
    "edges": lambda: points().objmap.binned_covariance(bins=range(10**10)),
    "degree": lambda: om.Trend(1000),
    "harmonics": lambda: om.Trend(harmonics=10**9),
    "monomials": in_four_dimensions,
    "classes": with_classes,
    "members": lambda: om.Ensemble(10**10),
    "time steps": in_tiny_steps,
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_past_a_limit_is_refused(name, capped):
    with pytest.raises(om.ObjmapError, match="but the limit is"):
        REQUESTS[name]()


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "errors.md").read_text(encoding="utf-8")
    stated = re.findall(r"^\|[^|]+\| ([\d,]+) \|$", page.partition("## Limits")[2], re.MULTILINE)
    known = [f"{one.most:,}" for one in vars(limits).values() if isinstance(one, limits.Limit)]
    assert stated == known


@pytest.mark.parametrize(("shape", "along"), [([3], [3]), ([2**28], [3]), ([2**27], [3]), ([2**28], [2**28])])
def test_a_stored_field_is_not_unpacked_past_its_shape_or_the_limit(shape, along, capped):
    fitted = points().objmap.fit_covariance("h", om.Markov(1.0, SMALL.x + 20) + om.Noise(0.1))
    data = json.loads(fitted.objmap_fit_h.attrs["fit"])
    packer = zlib.compressobj(1)
    first, more = (packer.compress(bytes(2**22)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    field = data["covariance"][0][0]["options"]["varying.length"]
    field["values"] |= {"shape": shape, "float64": base64.b64encode(first + 511 * more).decode()}
    field["coords"]["x"]["shape"] = along
    fitted.objmap_fit_h.attrs["fit"] = json.dumps(data)
    with pytest.raises(om.ObjmapError, match="damaged"):
        fitted.objmap.covariance()


def released(kind):
    with xr.open_datatree(samples.FOLDER / f"{kind}_1.nc") as tree:
        return {name: node["stored"].to_dataset().load() for name, node in tree.children.items()}


def test_a_huge_restart_or_reconstruction_is_not_read(capped):
    state = released("restart")["full"]
    state["h_state"] = xr.Variable("entry", da.zeros(10**9, chunks=-1), state.h_state.attrs)
    with pytest.raises(om.ObjmapError, match="longer than its header allows"):
        samples.use_restart("full", state)
    stored = released("reconstruction")["plain"]
    with pytest.raises(om.ObjmapError, match="predictors"):
        om.Reconstruction.from_dataset(stored.assign_attrs(predictors=2 * 10**9))


USES = samples.USES | {"fit": lambda name, stored: stored.objmap.covariance()}


@pytest.mark.parametrize(("kind", "count"), [("fit", 200), ("restart", 28), ("reconstruction", 50)])
def test_damage_to_stored_data_raises_nothing_but_our_own_error(kind, count, capped):
    cases = list(released(kind).items())
    refused = 0
    for seed in range(count):
        name, stored = cases[seed % len(cases)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                USES[kind](name, damaged(stored, seed)[0])
            except om.ObjmapError:
                refused += 1
    # The rest is damage to labels, or a valid number in place of another.
    assert refused > count / 2
