"""Which rows of a table of samples belong to one cast."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..numerics.arrays import Floats, Ints
from ..problems import ObjmapError, listed
from .observations import Observations
from .variables import dequantified, require, words

PLACES = ("lon", "lat", "x", "y")
#: Words in the names of columns that number the casts, and of those within which such numbers run.
_CAST = {"cast", "castno", "station", "stnnbr", "stn", "sta", "profile", "prof", "cycle", "dive"}
_WIDER = {"platform", "cruise", "expocode", "direction"}
#: Words that may stand beside them.
_NUMBER = {"id", "no", "num", "number", "nbr", "name", "index", "code"}
#: Days between samples at one station, past which they are of two casts.
_PAUSE = 0.25


def at_samples(observed: Observations, variable: xr.Variable) -> Any:
    """A variable at each valid sample."""
    return observed.layout.fold(dequantified(variable)[0], lazy=False)[observed.rows, 0]


def cast_numbers(observed: Observations, by: Sequence[Hashable]) -> Ints | None:
    """The cast of each valid sample, or -1. None if the casts are the rows of an array."""
    side, sizes = observed.side, observed.layout.rows
    if by:
        names = [require(side.variables, key, "for by=") for key in by]
        if wrong := [name for name in names if not set(side.variables[name].dims) <= sizes.keys()]:
            raise ObjmapError(
                f"by= names {listed(wrong)}, which does not label the samples of {observed.name!r}."
            )
        return _numbered([at_samples(observed, side.variables[name]) for name in names])
    if len(sizes) > 1 or not side["z"].dims:
        return None
    depth = pd.Series(observed.table.points[observed.rows, 0])
    ways = [labels for labels in _groupings(observed) if 2 * (labels.max() + 1) <= len(labels)]
    spans = [(depth.groupby(labels).max() - depth.groupby(labels).min()).mean() for labels in ways]
    if not any(span > 0 for span in spans):
        raise ObjmapError(
            f"Cannot tell which samples of {observed.name!r} make a cast: hardly any at different depths "
            "share a position and a time. Name the variable that numbers the casts, as in by='station'."
        )
    # Joining the pieces of a cast lengthens it much, and joining whole casts does not.
    return next(labels for labels, span in zip(ways, spans, strict=True) if span >= 0.55 * max(spans))


def _groupings(observed: Observations) -> Iterator[Ints]:
    """Ways to group the samples, the finest first: bottles may each have a time, and a ship may drift."""
    side = observed.side
    places = [at_samples(observed, side[kind].values) for kind in PLACES if side.has(kind)]
    time = at_samples(observed, side["time"].values) if side.has("time") else None
    identifiers, numbers_casts = [], False
    for name, variable in side.variables.items():
        parts, role = set(words(name)), variable.attrs.get("cf_role")
        named = bool(parts - _NUMBER) and parts <= _CAST | _WIDER | _NUMBER
        if (role or named) and name != observed.name and variable.dims == tuple(observed.layout.rows):
            codes, values = pd.factorize(at_samples(observed, variable))
            if 2 * len(values) <= len(codes):
                identifiers.append(codes)
                numbers_casts |= role == "profile_id" or bool(parts & _CAST)
    station = _numbered([np.zeros(len(observed.rows)), *places, *identifiers])
    yield _split(station, time, 0.0)
    # Plain numbers have no known unit, so no pause can be told from the time that a cast takes.
    days = time if time is None or side["time"].calendar else time * side["time"].scale_to("days")
    if time is None or side["time"].scale_to("days"):
        yield _split(station, days, _PAUSE)
    if numbers_casts:
        yield _split(_numbered(identifiers), days, _PAUSE)


def _numbered(keys: Sequence[Any]) -> Ints:
    """A number for each combination of keys, in the order of first appearance, and -1 if one is missing."""
    table = pd.DataFrame(dict(enumerate(keys)))
    return np.asarray(table.groupby(list(table), sort=False).ngroup().fillna(-1), dtype=int)


def _split(labels: Ints, time: Floats | None, pause: float) -> Ints:
    """Groups cut wherever their times pause for longer than this."""
    if time is None:
        return labels
    order = np.lexsort((time, labels))
    visits = np.empty(len(labels), dtype=int)
    visits[order] = np.append(0, np.cumsum(np.diff(np.nan_to_num(time[order], nan=1e99)) > pause))
    return _numbered([np.where(labels < 0, np.nan, labels), visits])
