"""Sound speed and its error between a source and a receiver, from casts that reach different depths.

The casts and the sea floor are synthetic. Needs gsw and matplotlib.
"""

import gsw
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import xr_objmap as om

rng = np.random.default_rng(1)


def floor(lon, lat):
    """A plain at 3000 m, with a seamount."""
    return 3000 - 2300 * np.exp(-((lon + 63.2) ** 2 + (lat - 35.2) ** 2) / 0.3**2)


def cast(station):
    """Samples through a thermocline that a front and a cold eddy move. Most casts stop early."""
    lon, lat = rng.uniform(-66.3, -61.7), rng.uniform(34.2, 36.0)
    bottom = min(rng.choice([500, 1000, 2000, 3000]), floor(lon, lat))
    depth = np.append(np.arange(0, bottom, rng.uniform(15, 30)), bottom)
    eddy = np.exp(-((lon + 64.9) ** 2 + (lat - 34.9) ** 2) / 0.55**2)
    warm = 0.5 - 0.5 * np.tanh((depth - 750 + 350 * eddy + 120 * np.tanh(lat - 35)) / 300)
    temp = 4.5 - depth / 1800 + 14 * warm + (6 + 0.4 * np.sin(2 * lon)) * np.exp(-depth / 70)
    temp += rng.normal(0, 0.02, depth.size)
    columns = {
        "station": station,
        "lon": lon,
        "lat": lat,
        "depth": depth,
        "temp": temp,
        "salt": 35 + 1.6 * warm,
    }
    return pd.DataFrame(columns)


casts = pd.concat(map(cast, range(70)), ignore_index=True).to_xarray()
chart = om.grid(lon=(-67, -61, 0.02), lat=(34, 36.5, 0.02))
bathymetry = floor(chart.lon, chart.lat).assign_attrs(units="m")

# Sound speed is computed for each sample and then mapped, so that its error needs no linearising.
pressure = gsw.p_from_z(-casts.depth, casts.lat)
salinity = gsw.SA_from_SP(casts.salt, pressure, casts.lon, casts.lat)
speed = gsw.sound_speed(salinity, gsw.CT_from_t(salinity, casts.temp, pressure), pressure)
casts["sound_speed"] = (speed.dims, speed.values, {"long_name": "sound speed", "units": "m s-1"})

path = om.track((-66, 34.7), (-62, 35.4), spacing="2 km", depth=(0, 2950, 25))
section = casts.objmap.interpolate_profiles(path, "sound_speed", bathymetry=bathymetry).compute()

figure, axes = plt.subplots(2, 1, figsize=(8, 6), sharex=True, layout="constrained")
panels = [("sound_speed", "viridis", "sound speed [m/s]"), ("sound_speed_error", "magma_r", "error [m/s]")]
for panel, (name, colours, label) in zip(axes, panels, strict=True):
    section[name].plot.contourf(
        ax=panel, levels=14, cmap=colours, yincrease=False, cbar_kwargs={"label": label}
    )
    panel.set(facecolor="0.5", title="", xlabel="", ylabel="depth [m]")

# Casts within 20 km of the path, each drawn to the depth that it reached.
ends = casts[["lon", "lat", "depth"]].groupby(casts.station).max()
apart = np.hypot(91 * (path.lon - ends.lon), 111 * (path.lat - ends.lat))
near = apart.min("distance") < 20
axes[1].vlines(apart.idxmin("distance")[near], 0, ends.depth[near].clip(max=2950), color="C0", linewidth=1)
axes[0].set_title("Synthetic casts: sound speed from source to receiver")
axes[1].set(title="Standard error, and the casts within 20 km", xlabel="distance from the source [km]")
figure.savefig("sound_speed.png", dpi=80)
