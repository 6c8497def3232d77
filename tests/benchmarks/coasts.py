"""What a coast and a followed field gain and cost: the figures and the pictures of docs/coasts.md.

    python tests/benchmarks/coasts.py [case ...]

The real cases need XR_OBJMAP_DATA. Times are CPU seconds on one thread.
"""

import os
import resource
import sys
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import binary_erosion, gaussian_filter
from threadpoolctl import threadpool_limits

import xr_objmap as om

DATA = Path(os.environ.get("XR_OBJMAP_DATA", "data"))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def sampled(field, count, seed, noise=0.0):
    """Some random cells of a field, as observations."""
    random = np.random.default_rng(seed)
    cells = field.stack(obs=field.dims).dropna("obs").reset_index("obs")
    chosen = cells.isel(obs=random.choice(cells.size, count, replace=False))
    return (chosen + noise * random.normal(size=count)).to_dataset(name="t")


def scores(ds, truth, coast, **keywords):
    """The rms error and the share within 1.96 errors, without the coast and with it."""
    found = []
    for own in (False, coast):
        mapped = ds.objmap.interpolate(truth, "t", mask=truth.notnull(), coast=own, **keywords).compute()
        miss = mapped.t - truth
        found += [rms(miss), float((abs(miss) < 1.96 * mapped.t_error).sum() / miss.count())]
    return found


def report(name, rows):
    straight, covered, by_water, covered_by_water = np.mean(np.atleast_2d(rows), axis=0)
    print(
        f"{name}: rms {straight:.3f} -> {by_water:.3f} ({by_water / straight:.2f}); "
        f"within 1.96 errors {covered:.0%} -> {covered_by_water:.0%}"
    )


def horseshoe_field():
    """Ramsay's (2002) test function, as Wood, Bravington and Hedley (2008) give it."""
    plane = xr.Dataset(coords={"y": np.arange(-1, 1.01, 0.02), "x": np.arange(-1, 3.5, 0.02)})
    y, x = xr.broadcast(plane.y, plane.x)
    along = xr.where(x >= 0, np.sign(y) * (np.pi / 4 + x), 0.5 * np.arctan2(y, -x))
    across = xr.where(x >= 0, abs(y), np.hypot(x, y)) - 0.5
    return (along + across**2).where(np.hypot((x - 3).clip(0), across) <= 0.4)


def horseshoe():
    field = horseshoe_field()
    draws = (sampled(field, 150, seed, 0.1) for seed in range(10))
    truth = field.thin(2)
    report("Horseshoe", [scores(ds, truth, field.notnull(), covariance=om.Markov()) for ds in draws])


def chesapeake_field():
    """The model's salinity, and that inside the bay: west of its mouth, and of the peninsula."""
    field = xr.load_dataset(DATA / "coasts/chesapeake_cbofs_salinity_20220904.nc").salinity.astype(float)
    spine = np.interp(field.lat, [36.9, 37.15, 37.5, 38.0, 38.5], [-76.03, -75.97, -75.87, -75.55, -75.3])
    return field, field.where(
        (field.lon < xr.DataArray(spine, field.lat.coords)) & ((field.lat > 36.9) | (field.lon < -76.05))
    )


def chesapeake_stations(field):
    table = pd.read_csv(DATA / "coasts/chesapeake_stations.csv")
    at = {"lon": xr.DataArray(table.longitude, dims="obs"), "lat": xr.DataArray(table.latitude, dims="obs")}
    return field.sel(at, method="nearest").dropna("obs").to_dataset(name="t")


def chesapeake():
    field, bay = chesapeake_field()
    truth = bay.thin(3)
    for model in (om.Matern(nu=1),):
        stations = chesapeake_stations(field)
        report(f"Chesapeake, stations, {model}", scores(stations, truth, field.notnull(), covariance=model))
        draws = (sampled(bay, 200, seed) for seed in range(6))
        report(
            f"Chesapeake, random, {model}",
            [scores(ds, truth, field.notnull(), covariance=model) for ds in draws],
        )


def aral():
    from matplotlib.path import Path as Outline

    outline = Outline(pd.read_csv(DATA / "coasts/aral_boundary.csv")[["lon", "lat"]].values)
    lon = np.arange(57.9, 61.2, 0.02)
    lat = np.arange(43.9, 46.6, 0.02)
    inside = outline.contains_points(np.dstack(np.meshgrid(lon, lat)).reshape(-1, 2))
    coast = xr.DataArray(inside.reshape(len(lat), -1), {"lat": lat, "lon": lon})
    table = pd.read_csv(DATA / "coasts/aral_chlorophyll.csv").dropna()
    pixels = np.log(table.to_xarray().set_coords(["lon", "lat"]).chl).drop_vars("index")
    rows = []
    for seed in range(6):
        order = np.random.default_rng(seed).permutation(pixels.size)
        ds = pixels[order[:80]].to_dataset(name="t")
        rows.append(scores(ds, pixels[order[80:]], coast, covariance=om.Markov(), include_noise=True))
    report("Aral Sea, log chlorophyll from 80 pixels", rows)


def altimetry():
    """Three weeks of Mediterranean heights, the sea's mask, and the number of each height's pass."""
    lon, lat, days, height = np.loadtxt(DATA / "altimetry/ADT_20140515_20140604.dat").T
    ds = xr.Dataset({"adt": ("obs", height, {"units": "m"})}, {"lon": ("obs", lon), "lat": ("obs", lat)})
    grid = xr.load_dataset(DATA / "altimetry/dt_med_allsat_phy_l4_2005T2.nc").adt[0].drop_vars("time")
    sea = grid.notnull().rename(longitude="lon", latitude="lat")
    return ds, sea, np.cumsum(np.diff(days, prepend=days[0]) ** 2 > 1e-4)


def mediterranean():
    ds, sea, passes = altimetry()
    known = ds.isel(obs=passes % 5 > 0)
    withheld = ds.isel(obs=passes % 5 == 0)
    north, east = np.gradient(gaussian_filter(sea.values * 1.0, 1.0))
    normal = np.arctan2(north, east / np.cos(np.radians(sea.lat.values[:, None])))
    coastal = sea.values & ~binary_erosion(sea.values, border_value=1)
    currents = om.Currents(height="adt")
    for family in (om.Markov,):
        for coast in (False, sea):
            mapped = known.objmap.interpolate(
                sea, currents, covariance=family(), coast=coast, mask=coastal, outputs=()
            ).compute()
            flow = 100 * (mapped.u + 1j * mapped.v).values * np.exp(-1j * normal)
            wet = sea.sel(lon=withheld.lon, lat=withheld.lat, method="nearest").values
            miss = (
                known.objmap.interpolate(
                    withheld.drop_vars("adt"), currents, covariance=mapped, outputs=()
                ).adt
                - withheld.adt
            )
            print(
                f"Mediterranean, {family.__name__}, coast={coast is not False}: across {rms(flow.real):.1f} "
                f"and along {rms(flow.imag):.1f} cm/s; withheld passes {100 * rms(miss[wet]):.2f} cm"
            )


def island():
    line = xr.DataArray(np.linspace(-40, 40, 161), dims="x", attrs={"units": "km"})
    plane = xr.Dataset(coords={"x": line, "y": line.rename(x="y")})
    z = plane.x + 1j * plane.y
    sea = abs(z) > 10
    flow = (1 - 100 / z.where(sea) ** 2).conj()
    ds = sampled(flow, 200, 0)
    ds = ds.assign(u=ds.t.real.assign_attrs(units="m/s"), v=ds.t.imag.assign_attrs(units="m/s")).drop_vars(
        "t"
    )
    for coast in (False, sea.drop_attrs(deep=False)):
        model = om.Matern(nu=2.5)
        mapped = ds.objmap.interpolate(plane, om.Currents(u="u", v="v"), covariance=model, coast=coast)
        miss = abs(mapped.u + 1j * mapped.v - flow)
        across = ((mapped.u + 1j * mapped.v) * z.conj() / abs(z).where(sea)).real.where(sea & (abs(z) < 10.5))
        print(
            f"Potential flow, coast={coast is not False}: rms {rms(miss):.3f} m/s, within 5 km of the island "
            f"{rms(miss.where(abs(z) < 15)):.3f}, and across its shore {rms(across):.3f}"
        )


def day():
    """The cost of one day of currents in the whole Mediterranean."""
    lon, lat, days, height = np.loadtxt(DATA / "altimetry/ADT_20140515_20140604.dat").T
    coords = {
        "lon": ("obs", lon),
        "lat": ("obs", lat),
        "time": ("obs", days, {"units": "days since 1950-01-01"}),
    }
    ds = xr.Dataset({"adt": ("obs", height, {"units": "m"})}, coords)
    grid = om.grid(lon=(-5.5, 36, 0.125), lat=(30, 46, 0.125), time=["2014-05-25"])
    model = om.Markov(std="6.3 cm", length={"horizontal": "40 km", "time": "10 days"}) + om.Noise(
        std="1.5 cm"
    )
    keywords = {"covariance": model, "outputs": ()}
    sea = ds.objmap.interpolate(grid, "adt", coast=True, **keywords).adt.notnull().compute()
    currents = om.Currents(height="adt")
    for label, var, outputs in (
        ("height", "adt", "error"),
        ("currents", currents, ()),
        ("with errors", currents, "error"),
    ):
        seconds = []
        for coast in (False, True):
            start = time.process_time()
            ds.objmap.interpolate(
                grid, var, covariance=model, coast=coast, mask=sea, outputs=outputs
            ).compute()
            seconds.append(time.process_time() - start)
        print(
            f"A Mediterranean day, {label}: {seconds[0]:.1f} s, with the coast {seconds[1]:.1f} s", flush=True
        )


def glorys():
    model = xr.load_dataset(DATA / "model/small_glorys_region.nc")
    model = model.sel(longitude=slice(35, 60), latitude=slice(-48, -33))
    truth = model[["thetao", "zos"]].thin(3)
    rows = []
    for seed in range(2):
        ds = sampled(model.thetao, 400, seed)
        ds["zos"] = model.zos.sel(longitude=ds.longitude, latitude=ds.latitude)
        families = om.Markov(), om.Markov(follow="zos")
        rows.append(
            [rms(ds.objmap.interpolate(truth, "t", covariance=one).t - truth.thetao) for one in families]
        )
    plain, followed = np.mean(rows, axis=0)
    print(f"GLORYS temperature: rms {plain:.2f} -> {followed:.2f} K ({followed / plain:.2f})")


def cost():
    sea = xr.load_dataset(DATA / "coasts/baltic_sea_mask_30sec.nc").sea.thin(2) == 1
    field = (np.sin(2 * sea.lat) * np.cos(sea.lon)).where(sea)
    target = sea.thin(4)
    model = om.Markov(1.0, "30 km") + om.Noise(0.05)
    for count in (2000, 20_000):
        ds = sampled(field, count, 0, 0.2)
        seconds = []
        for coast in (False, False, sea, sea):
            start = time.process_time()
            ds.objmap.interpolate(target, "t", covariance=model, mask=target, coast=coast).compute()
            seconds.append(time.process_time() - start)
        print(
            f"Baltic, {sea.size:,} cells, {count} observations: {seconds[1]:.1f} s, with the coast "
            f"{seconds[3]:.1f} s, and {seconds[2]:.1f} s the first time"
        )


def argo():
    ds = xr.load_dataset(DATA / "global/argo2016_global.nc").isel(pres=0)
    name = next(name for name in ds.data_vars if "temp" in str(name).lower())
    grid = om.grid(lon=(-179.5, 179.5, 1), lat=(-69.5, 69.5, 1))
    model = om.Markov(4.0, "300 km") + om.Noise(1.0)
    for coast in (False, True):
        start = time.process_time()
        ds.objmap.interpolate(grid, name, covariance=model, axes=("x", "y"), coast=coast).compute()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"Global Argo, coast={coast}: {time.process_time() - start:.0f} s, {peak:.1f} GB at most")
    east = (ds.lon + 180) % 360 - 180
    isthmus = np.interp(east, [-100, -90, -84, -77], [17, 14, 9.5, 8])
    pacific = (east > -100) & (east < -77) & (ds.lat > 0) & (ds.lat < isthmus)
    caribbean = om.grid(lon=(-82.5, -75.5, 1), lat=(10.5, 14.5, 1))
    for coast in (False, True):
        keywords = {"covariance": model, "mean": 0, "axes": ("x", "y"), "coast": coast, "outputs": ()}
        moved = ds.assign({name: 1.0 * pacific}).objmap.interpolate(caribbean, name, **keywords)[name]
        print(f"A degree more off Panama, coast={coast}: {float(abs(moved).max()):.3f} in the Caribbean")


def pictures():
    """Write coasts.png and coasts_currents.png into the working directory."""
    import matplotlib.pyplot as plt

    field, bay = chesapeake_field()
    stations = chesapeake_stations(field)
    truth = bay.thin(2).dropna("lon", how="all").dropna("lat", how="all")
    panels = {"Model": truth}
    for title, coast in (("Straight distance", False), ("By water", field.notnull())):
        keywords = {"covariance": om.Matern(nu=1), "mask": truth.notnull(), "coast": coast, "outputs": ()}
        panels[f"{title}: error"] = stations.objmap.interpolate(truth, "t", **keywords).t.compute() - truth
    figure, axes = plt.subplots(1, 3, figsize=(10, 5), sharey=True, layout="constrained")
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        colours = {} if values is truth else {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
        figure.colorbar(ax.pcolormesh(truth.lon, truth.lat, values, **colours), label="salinity")
        ax.plot(stations.lon, stations.lat, "k.", markersize=2)
        ax.set(title=title, facecolor="0.8", aspect=1.27)
    figure.savefig("coasts.png", dpi=90)

    ds, sea, _ = altimetry()
    ds = ds.where((abs(ds.lon - 9) < 6) & (ds.lat > 36), drop=True)
    box = sea.sel(lon=slice(6.5, 11.5), lat=slice(38, 43.5))
    figure, axes = plt.subplots(1, 2, figsize=(9, 6), sharey=True, layout="constrained")
    for ax, title, coast in zip(axes, ("Without the coast", "With it"), (False, sea), strict=True):
        keywords = {"covariance": om.Markov(), "mask": box, "coast": coast, "outputs": ()}
        mapped = ds.objmap.interpolate(box, om.Currents(height="adt"), **keywords).compute()
        ax.pcolormesh(box.lon, box.lat, mapped.adt, cmap="RdBu_r", alpha=0.6)
        ax.quiver(box.lon, box.lat, mapped.u, mapped.v, scale=5)
        ax.set(title=title, facecolor="0.7", aspect=1.32)
    figure.savefig("coasts_currents.png", dpi=90)


CASES = (pictures, glorys, cost, day, horseshoe, chesapeake, aral, island, mediterranean, argo)

if __name__ == "__main__":
    warnings.simplefilter("ignore", om.ObjmapWarning)
    with dask.config.set(scheduler="synchronous", num_workers=1), threadpool_limits(1):
        for case in CASES:
            if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                case()
