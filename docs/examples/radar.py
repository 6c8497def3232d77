"""Surface currents off Catalonia from the radials of five HF radars, beside the network's own totals.

Data: Institut Català de Recerca per a la Governança del Mar (ICATMAR), 1 July 2024, 01:00.
XR_OBJMAP_DATA names the folder of public data.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import xr_objmap as om

folder = Path(os.environ["XR_OBJMAP_DATA"]) / "velocity"
radials = pd.read_csv(folder / "catalan_radials.csv").to_xarray()
totals = pd.read_csv(folder / "catalan_totals.csv").to_xarray()

radials.VELO.attrs = {"units": "cm/s", "ancillary_variables": "PRIM"}
radials.PRIM.attrs = {"flag_values": [1, 3, 4], "flag_meanings": "pass suspect fail"}
currents = om.Currents(radial="VELO", direction="HEAD", divergent=True)
flow = radials.objmap.select_good().objmap.interpolate(totals, currents).compute()
network = flow.assign(u=totals.VELU / 100, v=totals.VELV / 100)
figure, axes = plt.subplots(1, 3, figsize=(13, 4.6), sharey=True, layout="constrained")
for one, where, title in ((network, axes[0], "the network's totals"), (flow, axes[1:], "from the radials")):
    speed = np.hypot(one.u, one.v).drop_attrs().assign_attrs(units="m s-1", long_name=title)
    one.assign(speed=speed).objmap.plot.map("speed", ax=where, vmin=0, vmax=0.6, cmap="YlGnBu")
figure.savefig("radar.png", dpi=80)
