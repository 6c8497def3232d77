"""Sea level in the western Mediterranean, seen along sparse tracks. Run with -s to see the scores."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

NOISE = 0.02


def along_tracks(truth, seed):
    """Two straight passes a day, each somewhere new, with a noisy value about every 20 km."""
    rng, along, passes = np.random.default_rng(seed), np.linspace(-0.5, 0.5, 24), []
    for time in truth.time.values:
        for slope in (-0.6, 0.6):
            lon = rng.uniform(*truth.longitude[[0, -1]].values) + 4 * slope * along
            lat = float(truth.latitude.mean()) + np.ptp(truth.latitude.values) * along
            where = {"longitude": ("obs", lon), "latitude": ("obs", lat)}
            passes.append(xr.Dataset(coords={**where, "time": ("obs", np.full(24, time))}))
    track = xr.concat(passes, "obs")
    seen = truth.interp(track.coords).dropna("obs")
    return (seen + rng.normal(0, NOISE, seen.size)).assign_attrs(units="m").to_dataset(name="adt")


@pytest.mark.slow
def test_the_smoother_beats_the_filter_which_beats_daily_maps(data):
    with xr.open_dataset(data / "altimetry/dt_med_allsat_phy_l4_2005T2.nc") as file:
        box = file.adt.sel(longitude=slice(2.5, 8), latitude=slice(37.2, 41.5))
        truth = box[:45, ::2, ::2].load()
    obs, sea = along_tracks(truth, 0), truth.notnull().all("time")

    # One model, fitted to the tracks alone, serves every method.
    held = om.Markov(length={"horizontal": None}) * om.Exponential(1.0, {"time": None}) + om.Noise(std=NOISE)
    fitted = obs.objmap.fit_covariance("adt", held, grid=truth)
    signal = fitted.objmap.covariance().terms[0]
    space, memory = om.Markov(signal.variance, signal.length["horizontal"]), signal.length["time"]
    evolving = {"dynamics": om.Persistence(memory), "model_error": om.ModelError(space, per=memory / 2)}
    shared = {"covariance": space + om.Noise(std=NOISE), "mask": sea}
    maps = {
        "each day alone": obs.objmap.interpolate(truth, batch="time", mean=float(obs.adt.mean()), **shared),
        "filter": obs.objmap.assimilate(truth, **evolving, **shared),
        "smoother": obs.objmap.assimilate(truth, method="smoother", **evolving, **shared),
        "space-time interpolate": fitted.objmap.interpolate(truth, mask=sea),
    }
    misses, scores = {}, {}
    for name, mapped in maps.items():
        mapped = mapped.compute()
        misses[name] = float(np.sqrt(((mapped.adt - truth) ** 2).mean()))
        scores[name] = float(np.sqrt((((mapped.adt - truth) / mapped.adt_error) ** 2).mean()))
        print(f"{name}: rms {100 * misses[name]:.2f} cm, {scores[name]:.2f} of its error")
    print(
        f"{obs.sizes['obs']} observations, {int(sea.sum())} cells, spread {100 * float(truth.std()):.2f} cm"
    )
    assert misses["smoother"] < 0.9 * misses["filter"] < 0.9**2 * misses["each day alone"]
    assert all(0.7 < scores[name] < 1.3 for name in ("filter", "smoother"))
