"""Bounded and circular maps against plain ones, on withheld real data. XR_OBJMAP_DATA names the folder."""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xr_objmap as om

DATA = Path(os.environ["XR_OBJMAP_DATA"])
SCORES = ("rmse", "crps", "coverage_68", "coverage_95")


def halves(cells, known, splits):
    """Random cells to map from, and 1,000 others."""
    table = cells.stack(obs=cells.dims).reset_index("obs").dropna("obs").to_dataset()
    for seed in range(splits):
        order = np.random.default_rng(seed).permutation(table.sizes["obs"])
        yield table.isel(obs=order[:known]), table.isel(obs=order[known : known + 1000])


def ice():
    cells = xr.open_dataset(DATA / "model/Arctic20_1to5Feb_2016.nc").aice.isel(time=0).reset_coords(drop=True)
    return om.Field("aice", bounds=(0, 1)), halves(cells.drop_attrs(deep=False), 400, 6)


def rain():
    table = pd.read_csv(DATA / "benchmarks/sic97.csv")
    parts = (table[table.is_train == kept][["x", "y", "rainfall"]].to_xarray() for kept in (1, 0))
    return om.Field("rainfall", bounds=(0, None)), [tuple(parts)]


def heading():
    model = xr.open_dataset(DATA / "model/small_glorys_region.nc").reset_coords(drop=True)
    box = model.sel(longitude=slice(35, 41), latitude=slice(-42, -37))
    cells = (np.degrees(np.arctan2(box.uo, box.vo)) % 360).drop_attrs(deep=False).rename("heading")
    return om.Field("heading", transform="direction"), halves(cells, 300, 2)


def radar():
    totals = xr.open_dataset(DATA / "velocity/hfr_rtv_midatl_6km_oi_maracoos_2022_02_21_1200.nc")
    good = totals.squeeze(drop=True).pipe(lambda ds: ds.where(ds.qc_primary_flag == 1))
    cells = (np.degrees(np.arctan2(good.u, good.v)) % 360).drop_attrs(deep=False).rename("heading")
    return om.Field("heading", transform="direction"), halves(cells, 300, 2)


def main(names):
    for case in (ice, rain, heading, radar):
        if names and case.__name__ not in names:
            continue
        field, splits = case()
        rows = []
        for known, withheld in splits:
            for label, var in (("plain", field.name), ("described", field)):
                check = known.objmap.validate(withheld, var, covariance=om.Markov())
                row = {"map": label, **{key: float(check[key]) for key in SCORES}}
                if field.transform:
                    row["rmse"] = float(np.sqrt((((check.residual + 180) % 360 - 180) ** 2).mean()))
                inside = withheld[field.name] > 1e-3
                row["95 off the bound"] = float((abs(check.z[inside]) < 1.96).mean())
                rows.append(row | {"negative": float((check.predicted < 0).mean())})
        print(
            case.__name__, pd.DataFrame(rows).groupby("map").mean().round(4).to_string(), sep="\n", flush=True
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", om.ObjmapWarning)
    main(sys.argv[1:])
