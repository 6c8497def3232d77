"""Records along a time dimension: their values and seasons, the times that two share, and regions."""

from collections.abc import Hashable, Mapping
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import delayed

from ..cf.axes import Axes
from ..cf.coordinates import Coordinate, read_coordinate
from ..cf.missing import FillStatistics, as_floats, valid_range
from ..cf.times import calendar_fields
from ..cf.variables import dequantified, is_stacked, units_in
from ..data.lazy import computed, require_streaming
from ..exceptions import ObjmapError, listed, warn
from ..model import units
from ..numerics.arrays import Ints

_DESCRIPTIVE = ("long_name", "standard_name", "units_metadata")
Region = xr.DataArray | Mapping[Hashable, Any] | None


def read_record(array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """An array in float64 with `dim` first, its fills as NaN and its units an attribute. It stays lazy."""
    name = array.name
    if dim not in array.dims:
        if dim not in array.coords or array[dim].ndim:
            raise ObjmapError(
                f"{name!r} has no dimension {dim!r}, only {listed(array.dims)}. Name the dimension along "
                "which the records run with dim=."
            )
        array = array.expand_dims(dim)
    stacked = [d for d in array.dims if is_stacked(array.xindexes.get(d))]
    array = array.reset_index(stacked).transpose(dim, ...)
    variable = dequantified(array.variable)[0]
    if variable.chunks:
        require_streaming(name)
    values = as_floats(name, variable).data
    valid = valid_range(variable)
    if isinstance(values, np.ndarray):
        census = FillStatistics.of(values, valid)
    else:
        census = reduce(
            add, computed(delayed(FillStatistics.of)(b, valid) for b in values.to_delayed().ravel())
        )
    screen = census.screen(valid)
    if screen:
        warn(f"{name!r} holds {screen.found}. Those values are taken as missing.")
        values = screen(values)
    attrs = {key: variable.attrs[key] for key in _DESCRIPTIVE if key in variable.attrs}
    attrs |= {"units": unit} if (unit := units_in(name, variable)) else {}
    coords = {key: dequantified(v)[0] for key, v in array.coords.variables.items()}
    return xr.DataArray(values, coords, array.dims, name, attrs)


def record_in_units(record: xr.DataArray, unit: str | None) -> xr.DataArray:
    """A record in the units that it had in training."""
    own = units_in(record.name, record.variable)
    if own is None or unit is None or own == unit:
        return record
    linear = units.linear(own, unit)
    if linear is None:
        raise ObjmapError(
            f"{record.name!r} is in {own!r}, which cannot be converted to the {unit!r} that the "
            "reconstruction was trained on. Convert it, or correct its 'units' attribute."
        )
    return record * linear[0] + linear[1]


def _times(record: xr.DataArray) -> Coordinate:
    dim = record.dims[0]
    return read_coordinate("time", dim, record[dim].variable, screened=False)


def seasons_of(record: xr.DataArray, climatology: str | None) -> Ints:
    """The season of each time, from zero."""
    if climatology is None:
        return np.zeros(len(record), dtype=int)
    months = calendar_fields(_times(record).dates, "month")
    if np.isnan(months).any():
        raise ObjmapError(f"Some of {record.dims[0]!r} is missing in {record.name!r}. Drop those times.")
    return np.asarray(months - 1, dtype=int)


def common_times(one: xr.DataArray, other: xr.DataArray) -> tuple[Ints, Ints]:
    """Where each of two records has the times that both have, in the order of time."""
    dim = one.dims[0]
    if dim not in one.coords or dim not in other.coords:
        if len(one) != len(other):
            raise ObjmapError(
                f"{one.name!r} has {len(one)} values along {dim!r} and {other.name!r} has {len(other)}, with "
                "no coordinate to align them by. Give both one."
            )
        return np.arange(len(one)), np.arange(len(one))
    labels = _comparable(one, other)
    for record, own in zip((one, other), labels, strict=True):
        repeated = own.duplicated() & own.notna()
        if repeated.any():
            raise ObjmapError(
                f"{dim!r} repeats in {record.name!r}, first at {record[dim].values[repeated][0]}. Average "
                "the repeats, or use drop_duplicates."
            )
    shared = labels[0].dropna().intersection(labels[1].dropna()).sort_values()
    if shared.empty:
        spans = (
            f"{r.name!r} has {len(r)}" + "".join(f" from {t}" for t in r[dim].values[:1])
            for r in (one, other)
        )
        raise ObjmapError(
            f"The records have no common times along {dim!r}: {' and '.join(spans)}. They must overlap. If "
            "they stamp the same periods differently, resample both, as in resample(time='MS').mean()."
        )
    return labels[0].get_indexer_for(shared), labels[1].get_indexer_for(shared)


def _comparable(one: xr.DataArray, other: xr.DataArray) -> tuple[Any, Any]:
    """The labels of two records as indexes: seconds from one origin if they are dates."""
    try:
        ours = _times(one)
        theirs = _times(other)
    except ObjmapError:  # labels that are no times, such as the names of an ensemble's members
        return one.get_index(one.dims[0]), other.get_index(one.dims[0])
    scale = 86400.0 if ours.calendar else 1e6
    first, second = (pd.Index(np.round(c.values.values * scale)) for c in (ours, theirs.like(ours)))
    return first, second


def aligned(array: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """An array on the stations or cells of `like`, by their labels, with NaN at those that it lacks."""
    for d in like.dims:
        if d in array.indexes and d in like.indexes and not array.indexes[d].equals(like.indexes[d]):
            index = _positions(array.indexes[d], like.indexes[d], what)
            for turn in (-360, 360) if Axes(like).kind_named(d) == "lon" else ():
                turned = _positions(
                    array.indexes[d].astype(float), like.indexes[d].astype(float) + turn, what
                )
                index = np.where(index < 0, turned, index)
            if (index < 0).all():
                raise ObjmapError(
                    f"{what} has none of the values of {d!r} that the reconstruction was trained on, such as "
                    f"{listed(like[d].values, 3)}. Put it on the same coordinates."
                )
            array = array.isel({d: index.clip(0)}).assign_coords({d: like[d].variable})
            array = array if index.min() >= 0 else array.where(xr.Variable((d,), index >= 0))
        elif d in array.dims and array.sizes[d] != like.sizes[d]:
            raise ObjmapError(
                f"{what} has {array.sizes[d]} values along {d!r}, but the reconstruction was trained on "
                f"{like.sizes[d]}. Give that dimension a coordinate to align them by."
            )
        elif d in array.dims and (d not in array.indexes or d not in like.indexes):
            _check_order(array, like, d, what)
    return array


def _positions(have: Any, wanted: Any, what: str) -> Ints:
    if not have.is_unique:
        raise ObjmapError(f"{what} repeats a value of {have.name!r}. Give each one label.")
    if have.dtype.kind != "f" or wanted.dtype.kind != "f":
        return have.get_indexer(wanted)  # type: ignore[no-any-return]
    # Single precision may have rounded the labels.
    order = have.argsort()
    slack = 2e-7 * float(np.abs(wanted).to_numpy().max())
    found = have[order].astype(float).get_indexer(wanted.astype(float), method="nearest", tolerance=slack)
    return np.where(found < 0, -1, order[found])


def _check_order(array: xr.DataArray, like: xr.DataArray, dim: Hashable, what: str) -> None:
    """Along a dimension with no labels of its own, the other coordinates must agree."""
    for name, ours in like.coords.items():
        if ours.dims == (dim,) and name in array.coords and array[name].dims == (dim,):
            theirs = array[name].values
            numeric = ours.dtype.kind == array[name].dtype.kind == "f"
            if not (np.allclose(theirs, ours, equal_nan=True) if numeric else (theirs == ours.values).all()):
                raise ObjmapError(
                    f"{what} differs in {name!r} from what the reconstruction was trained on. Put {dim!r} in "
                    "the same order, or give it a coordinate."
                )


def read_region(region: Region, cells: xr.DataArray) -> xr.Variable:
    """The weight of each cell, zero outside the region."""
    if isinstance(region, Mapping):
        region = _selected(cells, region)
    elif region is None:
        region = xr.DataArray(1.0)
    elif isinstance(region, np.ndarray) and region.shape == cells.shape:
        region = xr.DataArray(region, dims=cells.dims)
    if not isinstance(region, xr.DataArray) or not set(region.dims) <= set(cells.dims):
        raise ObjmapError(
            f"A region is a DataArray on the target's dimensions, {listed(cells.dims)}, that is true "
            "inside, or a mapping such as {'lat': slice(-5, 5)}."
        )
    weights: xr.Variable = aligned(region.astype(float), cells, "The region").variable.fillna(0.0)
    return weights


def _selected(cells: xr.DataArray, selection: Mapping[Hashable, Any]) -> xr.DataArray:
    """True where the coordinates have the given values, or lie within a slice that runs either way."""
    inside = xr.DataArray(True)
    for name, wanted in selection.items():
        if name not in cells.coords and name not in cells.dims:
            raise ObjmapError(f"The region names {name!r}, but the target has {listed(cells.coords)}.")
        values = cells[name]
        if isinstance(wanted, slice):
            low = values.min().item() if wanted.start is None else wanted.start
            high = values.max().item() if wanted.stop is None else wanted.stop
            low, high = (low, high) if None in (wanted.start, wanted.stop) else sorted((low, high))
            inside = inside & (values >= low) & (values <= high)
        else:
            inside = inside & values.isin(wanted)
    return inside
