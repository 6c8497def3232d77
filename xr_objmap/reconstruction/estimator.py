"""A field estimated from another's network."""

from collections.abc import Hashable
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.attributes import Attributes, difference_attributes, labelled_coordinates, quantified
from ..cf.axes import Axes
from ..cf.settings import methods_with_xarray_defaults
from ..cf.variables import Variables
from ..data.lazy import CHUNK, rows_per_chunk, summed
from ..data.results import Estimate, Labeller, assemble
from ..exceptions import ObjmapError, listed, warn
from ..model import units
from ..numerics.arrays import Floats, Ints
from .records import Region, aligned, common_times, read_record, read_region, record_in_units, seasons_of
from .trained import MODE, SEASON, Trained, from_dataset, to_dataset

_OTHER_MODE = "objmap_other_mode"


@methods_with_xarray_defaults
class Reconstruction:
    """A field `s` regressed on predictors `p`: ``s = alpha p``, with ``alpha = C_sp C_pp^-1``.

    Both are anomalies, and ``C_pp`` is cut to its leading eigenvectors. ``ds.objmap.fit_reconstruction``
    makes one. A `region` is a DataArray on the target's cells, true inside or holding weights, or a mapping
    as for ``sel``, such as ``{"lat": slice(-5, 5), "lon": slice(190, 240)}``.

    Examples
    --------
    >>> rain = xr.Dataset({"rain": ("time", [1.0, 4.0, 2.0, 8.0, 5.0, 7.0])})
    >>> model = rain.objmap.fit_reconstruction((20 + 0.5 * rain.rain).rename("sst"))
    >>> model.predict(xr.Dataset({"rain": ("time", [0.0, 10.0])})).sst.values.round(6)
    array([20., 25.])
    """

    def __init__(self, state: Trained, pint_unit: Any = None) -> None:
        self._state = state
        self._pint_unit = pint_unit

    @property
    def modes(self) -> int:
        """The number of the predictors' modes that are used."""
        return self._state.network.count

    def __repr__(self) -> str:
        state = self._state
        about = "monthly means" if state.climatology else "the mean"
        return (
            f"<Reconstruction of {state.mean.name!r} {dict(state.cells.sizes)} from "
            f"{state.network.vectors.shape[1]} series of {listed(p.mean.name for p in state.predictors)}: "
            f"{self.modes} modes, about {about}>"
        )

    def predict(self, ds: xr.Dataset) -> xr.Dataset:
        """The field at the predictors' times, and its standard error, which grows where they have gaps.

        The result is lazy if the target or the predictors were, or if it is large.
        """
        state = self._state
        name = state.mean.name
        attrs = state.mean.attrs
        record, mean, anomaly, error = self._estimate(ds)
        estimate = Estimate(mean + anomaly, error.where(mean.notnull()))
        variables = Labeller(name, attrs, self._pint_unit).variables(estimate)
        times = {k: v for k, v in record.coords.variables.items() if v.dims == (state.dim,)}
        coords = labelled_coordinates(
            {**times, **state.mean.coords.variables}, Axes(state.mean), Axes(record)
        )
        result = assemble([(variables, coords)], ds, "Reconstruction.predict")
        return result.assign_attrs(title=f"Reconstruction of {name}")

    def skill(self, ds: xr.Dataset, truth: xr.DataArray, *, maps: bool = False) -> xr.Dataset:
        """The ``observed`` and the ``expected`` relative error, at the times that `ds` and `truth` share.

        They are ``rms(s - estimate) / rms(s)`` and ``rms(error) / rms(s)``, where `s` is the truth less the
        training mean: 0 is perfect, and 1 no better than that mean. With `maps`, each cell has its own.
        """
        state = self._state
        record, mean, anomaly, error = self._estimate(ds)
        truth = self._truth(truth)
        ours, theirs = common_times(record, truth)
        actual = truth.variable[theirs] - mean[ours]
        squares = {"actual": actual, "observed": actual - anomaly[ours], "expected": error[ours]}
        sums = xr.Dataset({key: (v**2).where(actual.notnull()) for key, v in squares.items()})
        sums = sums.sum([state.dim] if maps else ...).compute()
        if not sums["actual"].any():
            raise ObjmapError("The truth has no anomaly where the reconstruction has values. Check both.")
        variables: Variables = {}
        for key in ("observed", "expected"):
            ratio = (sums[key] / sums["actual"].where(sums["actual"] > 0)) ** 0.5
            attrs = {"long_name": f"{key} error over the size of the anomalies", "units": "1"}
            variables[key] = xr.Variable(ratio.dims, ratio.values, attrs)
        return xr.Dataset(variables, state.mean.coords if maps else None)

    def propagate(self, snr: float) -> xr.DataArray:
        """The standard error that noise in the predictors causes: the root of ``diag(alpha E alpha')``.

        The noise is independent, and its variance `E` is each predictor's own over `snr`.
        """
        if not isinstance(snr, Real) or not snr > 0:
            raise ObjmapError(f"snr is a ratio of variances, so it must be a positive number, not {snr!r}.")
        state = self._state
        network = self._state.network
        noise = np.square(network.loadings).sum(axis=0) / float(snr)
        covariance = xr.Variable((MODE, _OTHER_MODE), (network.projection.T * noise) @ network.projection)
        label = f"error of {state.mean.name} from a signal-to-noise ratio of {float(snr):g} in the predictors"
        attrs = difference_attributes(label, state.mean.attrs.get("units"))
        error = self._labelled(self._variance(covariance) ** 0.5, attrs)
        return xr.DataArray(error, state.mean.coords, name=f"{state.mean.name}_error")

    def sensitivity(self, region: Region = None) -> xr.Dataset:
        """The adjoint map ``alpha' w``, under each predictor's name and on its own stations.

        It is the change in the estimate, summed over the region, for a unit change at each station. Weights
        that add up to one give the change in the region's mean.
        """
        state = self._state
        slopes = (state.slopes.fillna(0.0) * self._weights(region)).sum(state.cells.dims).values
        variables = {}
        for predictor, values in state.by_predictor(state.network.projection @ slopes):
            name = predictor.mean.name
            stations = predictor.stations
            label = f"sensitivity of {state.mean.name} in the region to {name}"
            pair = [units.parse(a.attrs.get("units", "")) for a in (state.mean, predictor.mean)]
            unit = (
                None
                if None in pair
                else units.spell(units.of_difference(pair[0]) / units.of_difference(pair[1]))
            )
            attrs = difference_attributes(label, unit)
            data = predictor.spread(values / predictor.scale)
            variables[name] = xr.DataArray(data, stations.coords, stations.dims, attrs=attrs)
        return xr.Dataset(variables)

    def design(self, n: int, region: Region = None) -> xr.Dataset:
        """The best `n` stations along ``rank``, each the one that most lowers the region's error.

        Each has its coordinates and the name of its ``predictor``. ``error`` is the expected root mean
        square error over the region's cells, from that station and those before it.
        """
        state = self._state
        most = self._state.network.vectors.shape[1]
        if not isinstance(n, Integral) or not 1 <= n <= most:
            raise ObjmapError(f"n must be a whole number from 1 to the {most} stations there are, not {n!r}.")
        weights = abs(self._weights(region))
        slopes = state.slopes.fillna(0.0)
        cells = list(state.cells.dims)
        weighted = xr.DataArray(slopes * weights)
        other = xr.DataArray(slopes.data, dims=(_OTHER_MODE, *cells))
        sums = xr.Dataset(
            {
                "products": xr.dot(weighted, other, dim=cells, optimize=True) if cells else weighted * other,
                "floor": (weights * state.error**2).sum(),
                "area": weights.sum(),
            }
        ).compute()
        chosen, left = state.network.best(sums["products"].values, int(n))
        error = np.sqrt((sums["floor"].item() + left) / sums["area"].item())
        label = f"expected error of {state.mean.name} in the region, with the stations up to this one"
        attrs = difference_attributes(label, state.mean.attrs.get("units"))
        coords = {**self._stations(chosen), "rank": xr.Variable("rank", np.arange(1, n + 1))}
        return xr.Dataset({"error": self._labelled(xr.Variable("rank", error), attrs)}, coords)

    def compute(self) -> "Reconstruction":
        """The same reconstruction in memory. Until then, one with a lazy target reads it for every use."""
        state = self._state
        held = xr.Dataset({"a": state.mean.variable, "b": state.slopes, "c": state.error}).compute()
        mean = state.mean.copy(data=held["a"].data)
        state = replace(state, mean=mean, slopes=held["b"].variable, error=held["c"].variable)
        return Reconstruction(state, self._pint_unit)

    def to_dataset(self) -> xr.Dataset:
        """All that was learnt, with a format version, ready for netCDF or Zarr."""
        return to_dataset(self._state)

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> "Reconstruction":
        """Reopen what `to_dataset` gave."""
        return cls(from_dataset(ds))

    def _labelled(self, variable: xr.Variable, attrs: Attributes) -> xr.Variable:
        return quantified(xr.Variable(variable.dims, variable.data, attrs), self._pint_unit)

    def _estimate(self, ds: xr.Dataset) -> tuple[xr.DataArray, xr.Variable, xr.Variable, xr.Variable]:
        """A predictor's record, for its times, and the field's mean, anomaly and error as (time, *cells)."""
        state = self._state
        dim = self._state.dim
        record, anomalies = state.read(ds)
        empty = int(np.isnan(anomalies).all(axis=1).sum())
        if empty:
            warn(
                f"No predictor has a value at {empty} of {len(anomalies)} times. The estimate there is the "
                "mean, and its error the size of the anomalies."
            )
        filled, doubt = state.network.completed(anomalies)
        lazy = bool(state.slopes.chunks or record.chunks) or len(filled) * state.cells.size > 8 * CHUNK

        def along_time(values: Floats, *dims: str, width: int = 1) -> xr.Variable:
            variable = xr.Variable((dim, *dims), values)
            return (
                variable.chunk({dim: max(rows_per_chunk(state.slopes, MODE) // width, 1)})
                if lazy
                else variable
            )

        anomaly = summed(along_time(filled @ state.network.projection, MODE), state.slopes, MODE)
        season = along_time(np.eye(state.mean.sizes[SEASON])[seasons_of(record, state.climatology)], SEASON)
        means = state.mean.variable
        mean = summed(season, means.fillna(0.0), SEASON).where(summed(season, means.isnull(), SEASON) == 0)
        if doubt.any():
            added = self._variance(along_time(doubt, MODE, _OTHER_MODE))
        else:
            added = along_time(np.zeros(len(doubt)))
        return record, mean, anomaly, (added + state.error**2) ** 0.5

    def _variance(self, covariance: xr.Variable) -> xr.Variable:
        """The variance in each cell that a covariance of the scores causes."""
        slopes = self._state.slopes
        return xr.apply_ufunc(  # type: ignore[no-any-return]
            _quadratic_forms,
            covariance,
            slopes if slopes.chunks is None else slopes.chunk({MODE: -1}),
            input_core_dims=[[MODE, _OTHER_MODE], [MODE]],
            dask="parallelized",
            output_dtypes=[float],
        )

    def _truth(self, truth: Any) -> xr.DataArray:
        state = self._state
        if isinstance(truth, xr.Dataset) and state.mean.name in truth:
            truth = truth[state.mean.name]
        if not isinstance(truth, xr.DataArray) or set(truth.dims) - {state.dim} != set(state.cells.dims):
            raise ObjmapError(
                f"The truth must be a DataArray with the dimensions {listed([state.dim, *state.cells.dims])}."
            )
        record = record_in_units(read_record(truth, state.dim), state.mean.attrs.get("units"))
        return aligned(record, state.cells, "The truth").transpose(state.dim, *state.cells.dims)

    def _weights(self, region: Region) -> xr.Variable:
        """The weight of each cell, zero outside the region and on land."""
        given = read_region(region, self._state.cells)
        weights = (self._state.slopes[0].notnull() * given).compute()
        if not weights.any():
            raise ObjmapError("The region holds no cell of the target that has values. Check its bounds.")
        return weights  # type: ignore[no-any-return]

    def _stations(self, chosen: Ints) -> Variables:
        """The variable and the coordinates of some stations, along ``rank``."""
        rows: list[dict[Hashable, Any]] = [{} for _ in chosen]
        attrs: dict[Hashable, Any] = {}
        for predictor, numbers in self._state.by_predictor(
            np.arange(self._state.network.vectors.shape[1], dtype=float)
        ):
            stations = predictor.stations
            numbers = predictor.spread(numbers)
            for row, number in zip(rows, chosen, strict=True):
                for index in np.argwhere(numbers == number):
                    where = dict(zip(stations.dims, index, strict=True))
                    labels = {k: v.values[()] for k, v in stations.isel(where).coords.items()}
                    row |= {**where, **labels, "predictor": str(predictor.mean.name)}
            attrs |= {k: v.attrs for k, v in stations.coords.items()}
        table = pd.DataFrame(rows)
        return {key: xr.Variable("rank", table[key].to_numpy(), attrs.get(key)) for key in table}


def _quadratic_forms(covariances: Floats, slopes: Floats) -> Floats:
    """``b' C b`` for every covariance and every cell. Those of the first vary along the leading axis only."""
    shape = np.broadcast_shapes(covariances.shape[:-2], slopes.shape[:-1])
    cells = slopes.reshape(-1, slopes.shape[-1])
    count = slopes.shape[-1]
    forms = [np.einsum("ck,ck->c", cells @ one, cells) for one in covariances.reshape(-1, count, count)]
    return np.reshape(forms, shape).clip(min=0.0)
