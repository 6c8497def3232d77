"""Mapped profiles against CalCOFI's bottles."""

import numpy as np
import pandas as pd
import pytest

import xr_objmap as om
from xr_objmap.profiles.limiter import Limiter


@pytest.mark.filterwarnings("ignore:.*outside the mapped levels")
@pytest.mark.slow
def test_the_modes_invent_no_inversions_and_lose_nothing_at_withheld_casts(data, monkeypatch):
    frame = pd.read_csv(data / "hydrography/calcofi_bottle_2016.csv", parse_dates=["date"])
    cast = frame.groupby(["lon", "lat", "date"]).ngroup()
    known, withheld = frame[cast % 5 != 0].to_xarray(), frame[cast % 5 == 0].to_xarray()
    places = frame[cast % 5 != 0].groupby(cast).first()[["lon", "lat", "date"]].to_xarray()
    target = places.set_coords(list(places)).assign_coords(depth=np.arange(0.0, 501, 10))

    def inversions(result):
        return int((result.t_degc.diff("depth") > 0.1).sum())

    options = {"axes": ["x", "y", "time"], "outputs": ()}
    result = known.objmap.interpolate_profiles(
        target, "t_degc", covariance=om.Exponential(), modes=6, **options
    )
    scores = known.objmap.validate(withheld, covariance=result)
    assert inversions(result) < 15
    assert 0.92 < scores.coverage_95 < 0.98
    monkeypatch.setattr(Limiter, "of", lambda *_: None)
    ringing = known.objmap.interpolate_profiles(target, "t_degc", covariance=result, **options)
    assert inversions(ringing) > 50
    unlimited = known.objmap.validate(withheld, covariance=result)
    assert scores.rmse <= unlimited.rmse
