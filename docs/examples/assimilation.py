"""Three moorings in a current: the filter, the smoother, and the layers of the steady error."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import xr_objmap as om

grid = om.grid(x=("0 km", "600 km", "5 km"), time=("0 days", "40 days", "0.5 days"))
truth = np.sin((grid.x - 15 * grid.time) / 35) * np.cos(grid.time / 9 + grid.x / 400)
seen = truth.sel(x=[150, 300, 450], time=slice(2, None, 4))  # every second day
noisy = seen + np.random.default_rng(0).normal(0, 0.1, seen.shape)
obs = noisy.drop_attrs(deep=False).assign_attrs(units="K").to_dataset(name="anomaly")

model = {
    "covariance": om.Gaussian(0.3, "50 km") + om.Noise(std="0.1 K"),
    "mean": 0,
    "dynamics": om.Advection("15 km/day", boundary=0, boundary_error="0.5 K"),
    "model_error": om.ModelError(om.Gaussian(0.01, "50 km"), per="1 day"),
}
filtered = obs.objmap.assimilate(grid, **model).compute()
smoothed = obs.objmap.assimilate(grid, method="smoother", **model).compute()
steady = obs.objmap.assimilate(grid, economy=om.Steady(), **model).compute()

figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
fields = {"Truth": truth, "Filter": filtered.anomaly, "Smoother": smoothed.anomaly}
for ax, (title, field) in zip(axes[0], fields.items(), strict=True):
    mesh = field.plot(ax=ax, x="x", vmax=1, center=0, add_colorbar=False)
    ax.plot(*np.meshgrid(obs.x, obs.time), "k.", markersize=2)
    ax.set_title(title)
figure.colorbar(mesh, ax=axes[0], label="anomaly [K]")
for ax, (title, result) in zip(axes[1, 1:], {"Filter": filtered, "Smoother": smoothed}.items(), strict=True):
    mesh = result.anomaly_error.plot(ax=ax, x="x", vmin=0, vmax=0.6, add_colorbar=False)
    ax.set_title(f"{title}'s error")
figure.colorbar(mesh, ax=axes[1], label="standard error [K]")
for day, label in ((20, "at an analysis"), (21.5, "1.5 days later")):
    steady.anomaly_error.sel(time=day).plot(ax=axes[1, 0], label=label)
axes[1, 0].plot(obs.x, np.zeros(3), "k^", clip_on=False, label="moorings")
axes[1, 0].set(title="Steady error", ylabel="standard error [K]", ylim=(0, None))
axes[1, 0].legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "assimilation.png", dpi=80)
