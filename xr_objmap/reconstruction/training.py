"""`fit_reconstruction`."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import delayed

from ..cf.variables import dequantified
from ..data.lazy import computed
from ..data.options import Options
from ..data.selection import plain_names
from ..exceptions import ObjmapError, listed, warn
from ..formats.fit import FIT_PREFIX
from ..numerics.arrays import Floats, Ints
from ..numerics.eof import EOFs
from ..solvers.resources import one_blas_thread
from .estimator import Reconstruction
from .records import common_times, read_record, seasons_of
from .regression import PredictorNetwork, Regression, seasonal_means, without_gaps
from .trained import MODE, SEASON, Predictor, Trained

#: The fewest common times, beyond those that the means use up.
_FEWEST = 4
_TERM = "objmap_term"


def fit_reconstruction(
    ds: xr.Dataset, target: Any, var: Any, dim: Hashable, modes: Any, climatology: str | None
) -> Reconstruction:
    if not isinstance(target, xr.DataArray):
        raise ObjmapError(
            f"The target must be a DataArray, the field to reconstruct, not {type(target).__name__}. It "
            "comes first, as in fit_reconstruction(ocean.sst, 'rain')."
        )
    if climatology not in (None, "month"):
        raise ObjmapError(f"climatology= takes 'month' or None, not {climatology!r}.")
    names = plain_names(ds, var, Options(), "fit_reconstruction", fresh=True)
    if var is None:
        names = [name for name in names if dim in ds[name].dims] or names
    field = read_record(target.rename("target") if target.name is None else target, dim)
    records, field = _overlap([read_record(ds[name], dim).compute() for name in names], field)
    season = seasons_of(field, climatology)
    seasons = 12 if climatology else 1
    _check_length(season, seasons, dim)

    predictors = [_predictor(record, season, seasons) for record in records]
    anomalies = np.hstack([p.anomalies(r, climatology) for p, r in zip(predictors, records, strict=True)])
    freedom = len(season) - seasons
    with one_blas_thread():
        found = EOFs.of(without_gaps(anomalies, freedom), freedom)
        regression = Regression.of(found, season, seasons)
    values = field.variable
    if values.chunks is not None:
        values = values.chunk({d: -1 if d == dim else _block(values, d) for d in values.dims})
    if modes is None:
        count = _cross_validated(regression, values, field.name)
    else:
        count = found.count(modes, f"{anomalies.shape[1]} predictors at {len(season)} common times")
    network = PredictorNetwork.of(found, count)
    terms, error = _regress(regression, values, network.count)
    means = terms[:seasons]
    mean = xr.DataArray(means.data, _fixed(field), (SEASON, *means.dims[1:]), field.name, field.attrs)
    slopes = xr.Variable((MODE, *means.dims[1:]), terms[seasons:].data)
    trained = Trained(dim, climatology, predictors, network, mean, slopes, error)
    return Reconstruction(trained, dequantified(target.variable)[1])


def _overlap(records: list[xr.DataArray], field: xr.DataArray) -> tuple[list[xr.DataArray], xr.DataArray]:
    """The records at the times when both the target and some predictor have a value."""
    ours, theirs = common_times(records[0], field)
    records = [record[ours] for record in records]
    field = field[theirs]
    present = [r.notnull().any(r.dims[1:]).values for r in (field, *records)]
    used = present[0] & np.any(present[1:], axis=0)
    return (records, field) if used.all() else ([record[used] for record in records], field[used])


def _check_length(season: Ints, seasons: int, dim: Hashable) -> None:
    counts = np.bincount(season, minlength=seasons)
    if seasons > 1 and counts.min() < 2:
        raise ObjmapError(
            "climatology='month' needs every month twice in the common record, but it has the months "
            f"{listed(np.flatnonzero(counts < 2) + 1)} once or never. Use a longer record, or remove the "
            "seasonal cycle yourself."
        )
    if len(season) < seasons + _FEWEST:
        raise ObjmapError(
            f"The predictors and the target have values at only {len(season)} common times along {dim!r}, "
            f"and at least {seasons + _FEWEST} are needed. Use records that overlap for longer."
        )


def _fixed(record: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """The coordinates that do not vary in time."""
    coords = record.coords.variables.items()
    return {
        k: v.compute()
        for k, v in coords
        if record.dims[0] not in v.dims and not str(k).startswith(FIT_PREFIX)
    }


def _predictor(record: xr.DataArray, season: Ints, seasons: int) -> Predictor:
    """A variable's means, and the one scale that makes it comparable with variables in other units."""
    values = record.values.reshape(len(record), -1)
    means = seasonal_means(values, season, seasons)
    counts = np.isfinite(values).sum(axis=0)
    short = counts < np.isfinite(means).sum(axis=0) + 2
    anomalies = (values - means[season])[:, ~short]
    scale = float(np.sqrt(np.nanmean(anomalies**2))) if anomalies.size else 0.0
    if scale <= 1e-13 * np.nanmax(np.abs(values), initial=0.0):
        raise ObjmapError(
            f"The predictor {record.name!r} is constant or missing at the common times, so it says nothing "
            "of the target. Leave it out."
        )
    lost = int(np.count_nonzero(short & (counts > 0)))
    if lost:
        warn(f"Left out {lost} stations of {record.name!r}: they have too few values at the common times.")
    means = np.where(short, np.nan, means).reshape(seasons, *record.shape[1:])
    dims = (SEASON, *record.dims[1:])
    return Predictor(xr.DataArray(means, _fixed(record), dims, record.name, record.attrs), scale)


def _block(values: xr.Variable, dim: Hashable) -> int:
    """The size along a dimension of blocks of some 32 MB that hold every time."""
    sizes = [max(chunks) for chunks in values.chunks or ()]
    axis = values.get_axis_num(dim)
    room = 2**22 // (values.shape[0] * int(np.prod(sizes[axis + 1 :])))
    return int(np.clip(room, 1, sizes[axis]))


def _misfits(regression: Regression, block: Floats) -> Floats:
    return regression.misfits(block.reshape(len(block), -1))


def _cross_validated(regression: Regression, values: xr.Variable, name: Hashable) -> int:
    if values.chunks is None:
        misfits = _misfits(regression, values.values)
    else:
        work = delayed(partial(_misfits, regression), name="objmap_cross_validate")
        misfits = np.sum(computed(map(work, values.data.to_delayed().ravel())), axis=0)
    if misfits.argmin() == 0:
        warn(
            f"The predictors show no skill for {name!r}: at withheld times they do no better than its mean. "
            "The reconstruction uses one mode, and its error is as large as the anomalies."
        )
    # Where more modes only tie, as they do once a noise-free field is explained, the fewest serve.
    return max(int(np.argmax(misfits <= misfits.min() + 1e-12 * misfits[0])), 1)


def _by_cell(method: Any, count: int, block: Floats) -> Floats:
    """Apply a method of `Regression` to (*cells, time), and put the cells first again."""
    result = method(block.reshape(-1, block.shape[-1]).T, count)
    return result.T.reshape(block.shape[:-1] + result.shape[:-1])  # type: ignore[no-any-return]


def _regress(regression: Regression, values: xr.Variable, count: int) -> tuple[xr.Variable, xr.Variable]:
    """Each cell's coefficients, as (term, *cells), and its error: lazy if the values are."""
    apply = partial(
        xr.apply_ufunc, input_core_dims=[values.dims[:1]], dask="parallelized", output_dtypes=[float]
    )
    terms = apply(
        partial(_by_cell, regression.coefficients, count),
        values,
        output_core_dims=[[_TERM]],
        dask_gufunc_kwargs={"output_sizes": {_TERM: regression.seasons + count}},
    )
    return terms.transpose(_TERM, ...), apply(partial(_by_cell, regression.errors, count), values)
