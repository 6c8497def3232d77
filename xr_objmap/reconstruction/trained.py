"""What a reconstruction learnt, and the Dataset that stores it. docs/reconstruction.md has the format."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..cf.attributes import difference_attributes, labelled_coordinates
from ..cf.variables import require
from ..exceptions import ObjmapError, listed, warn
from ..formats.versions import read_versioned
from ..numerics import limits
from ..numerics.arrays import Floats
from .records import aligned, read_record, record_in_units, seasons_of
from .regression import PredictorNetwork

RECONSTRUCTION_VERSION = 1
#: The dimensions that a reconstruction adds, under names that no field is likely to have.
SEASON = "objmap_season"
MODE = "objmap_mode"
EVERY_MODE = "objmap_predictor_mode"


@dataclass(frozen=True, eq=False)
class Predictor:
    """One variable of the network."""

    mean: xr.DataArray  #: (season, *stations), under the variable's name; NaN at stations that are not used
    scale: float  #: by which its anomalies are divided

    @property
    def stations(self) -> xr.DataArray:
        """True at those that are used."""
        return self.mean.notnull().any(SEASON)

    def anomalies(self, record: xr.DataArray, climatology: str | None) -> Floats:
        """A record as (time, used station), less the mean and over the scale."""
        stations = self.stations
        name = self.mean.name
        if set(record.dims[1:]) != set(stations.dims):
            raise ObjmapError(
                f"{name!r} has the dimensions {listed(record.dims)}, but the reconstruction was trained on "
                f"{listed([record.dims[0], *stations.dims])}. Give it the same, with NaN for what is missing."
            )
        record = record_in_units(record, self.mean.attrs.get("units"))
        values = aligned(record, stations, repr(name)).transpose(record.dims[0], *stations.dims).values
        anomalies = (values - self.mean.values[seasons_of(record, climatology)]) / self.scale
        return anomalies.reshape(len(values), -1)[:, stations.values.ravel()]  # type: ignore[no-any-return]

    def spread(self, values: Floats) -> Floats:
        """Values along the used stations, the last axis, put back on all of them."""
        used = self.stations.values
        full = np.full((*values.shape[:-1], used.size), np.nan)
        full[..., used.ravel()] = values
        return full.reshape(*values.shape[:-1], *used.shape)


@dataclass(frozen=True, eq=False)
class Trained:
    """The estimate is ``mean + scores @ slopes``, with the scores from the network's `projection`."""

    dim: Hashable
    climatology: str | None
    predictors: Sequence[Predictor]
    network: PredictorNetwork
    mean: xr.DataArray  #: (season, *cells), with the target's name and attributes
    slopes: xr.Variable  #: (mode, *cells)
    error: xr.Variable  #: (*cells), with no gap in the predictors

    @property
    def cells(self) -> xr.DataArray:
        return self.mean.isel({SEASON: 0})

    def by_predictor(self, values: Floats) -> Iterator[tuple[Predictor, Floats]]:
        """Values along all the stations, the last axis, as each variable's share."""
        ends = np.cumsum([int(p.stations.sum()) for p in self.predictors])
        return zip(self.predictors, np.split(values, ends[:-1], axis=-1), strict=True)

    def read(self, ds: xr.Dataset) -> tuple[xr.DataArray, Floats]:
        """One of the predictors' records, for its times, and the anomalies of all as (time, station)."""
        if isinstance(ds, xr.DataArray) and len(self.predictors) == 1:
            ds = ds.to_dataset(name=self.predictors[0].mean.name)
        if not isinstance(ds, xr.Dataset):
            raise ObjmapError(f"The predictors must be a Dataset, not {type(ds).__name__}.")
        names = [require(ds.variables, p.mean.name, "among the predictors") for p in self.predictors]
        records = [read_record(ds[name], self.dim) for name in names]
        if not len(records[0]):
            raise ObjmapError(f"The predictors are empty along {self.dim!r}. Check the selection.")
        parts = [p.anomalies(r, self.climatology) for p, r in zip(self.predictors, records, strict=True)]
        for name, part in zip(names, parts, strict=True):
            if np.isfinite(part).sum() >= 10 and (size := float(np.sqrt(np.nanmean(part**2)))) > 10:
                warn(
                    f"The anomalies of {name!r} are {size:.3g} times their size in training, so the "
                    "reconstruction cannot be trusted. Check the units, and that both have the same mean."
                )
        return records[0], np.hstack(parts)


def to_dataset(trained: Trained) -> xr.Dataset:
    mean = trained.mean
    unit = trained.mean.attrs.get("units")
    label = difference_attributes
    data = {
        "objmap_mean": xr.Variable(mean.dims, mean.data, {**mean.attrs, "variable": str(mean.name)}),
        "objmap_slope": xr.Variable(trained.slopes.dims, trained.slopes.data, label("slope on a mode", unit)),
        "objmap_error": xr.Variable(trained.error.dims, trained.error.data, label("standard error", unit)),
        "objmap_eigenvalue": xr.Variable((EVERY_MODE,), trained.network.variances.copy()),
    }
    coords = labelled_coordinates(dict(mean.coords.variables))
    for i, (predictor, vectors) in enumerate(trained.by_predictor(trained.network.vectors)):
        own = predictor.mean
        prefix = f"predictor{i}_"
        dims = [f"{prefix}{d}" for d in own.dims[1:]]
        attrs = {**own.attrs, "variable": str(own.name), "scale": predictor.scale}
        data[f"objmap_{prefix}mean"] = xr.Variable((SEASON, *dims), own.values.copy(), attrs)
        data[f"objmap_{prefix}eof"] = xr.Variable((EVERY_MODE, *dims), predictor.spread(vectors))
        for name, v in labelled_coordinates(dict(own.coords.variables)).items():
            coords[f"{prefix}{name}"] = xr.Variable(
                [f"{prefix}{d}" for d in v.dims], v.data, v.attrs, v.encoding
            )
    attrs = {
        "title": f"Reconstruction of {mean.name}",
        "format_version": np.int32(RECONSTRUCTION_VERSION),
        "dim": str(trained.dim),
        "climatology": trained.climatology or "none",
        "predictors": np.int32(len(trained.predictors)),
    }
    return xr.Dataset(data, coords, attrs).copy()


def from_dataset(ds: xr.Dataset) -> Trained:
    if not isinstance(ds, xr.Dataset) or "format_version" not in ds.attrs:
        raise ObjmapError(
            "This is no stored reconstruction: it has no 'format_version' attribute. Give the Dataset that "
            "Reconstruction.to_dataset made."
        )
    return read_versioned(
        ds.attrs,
        RECONSTRUCTION_VERSION,
        lambda: _from_dataset(ds),
        what="The stored reconstruction",
        remake="call fit_reconstruction again",
    )


def _from_dataset(ds: xr.Dataset) -> Trained:
    limits.STORED_ARRAYS.check(sum(variable.size for variable in ds.variables.values()), "It")
    if not 0 < int(ds.attrs["predictors"]) < len(ds.variables):
        raise ValueError(f"it cannot have {ds.attrs['predictors']} predictors")
    stations = sum(
        v.size for name, v in ds.variables.items() if re.fullmatch(r"objmap_predictor\d+_mean", str(name))
    )
    if ds.sizes[SEASON] > 12 or not ds.sizes[MODE] <= ds.sizes[EVERY_MODE] <= stations:
        raise ValueError("it has the wrong number of seasons or modes")
    if any(v.dtype.kind != "f" for name, v in ds.data_vars.items() if str(name).startswith("objmap_")):
        raise ValueError("its values are not floating-point numbers")
    prefixes = tuple(f"predictor{i}_" for i in range(int(ds.attrs["predictors"])))
    predictors = []
    vectors = []
    for prefix in prefixes:
        mean = _named(ds[f"objmap_{prefix}mean"])
        eof = ds[f"objmap_{prefix}eof"].transpose(EVERY_MODE, *mean.dims[1:]).values
        mean = mean.drop_vars([name for name in mean.coords if not str(name).startswith(prefix)])
        names = {n: str(n).removeprefix(prefix) for n in (*mean.dims[1:], *mean.coords)}
        scale = float(mean.attrs.pop("scale"))
        predictors.append(Predictor(mean.rename(names).compute(), scale))
        vectors.append(eof.reshape(len(eof), -1)[:, predictors[-1].stations.values.ravel()])
    mean = _named(ds["objmap_mean"])
    mean = mean.drop_vars([name for name in mean.coords if str(name).startswith(prefixes)])
    network = PredictorNetwork(np.hstack(vectors), ds["objmap_eigenvalue"].values, ds.sizes[MODE])
    climatology = {"none": None, "month": "month"}[ds.attrs["climatology"]]
    sizes = np.append(network.variances, [p.scale for p in predictors])
    if not (np.isfinite(sizes) & (sizes > 0)).all() or not np.allclose(
        np.square(network.vectors).sum(axis=1), 1.0, atol=1e-4
    ):
        raise ValueError("the predictors' modes are incomplete")
    if ds.sizes[SEASON] != (12 if climatology else 1) or not 0 < network.count <= len(network.variances):
        raise ValueError("it has the wrong number of seasons or modes")
    slopes = ds["objmap_slope"].variable.transpose(MODE, *mean.dims[1:])
    error = ds["objmap_error"].variable.transpose(*mean.dims[1:])
    return Trained(str(ds.attrs["dim"]), climatology, predictors, network, mean, slopes, error)


def _named(mean: xr.DataArray) -> xr.DataArray:
    mean = mean.transpose(SEASON, ...).copy(deep=False)
    if not isinstance(mean.attrs.get("units", ""), str) or not isinstance(mean.attrs["variable"], str):
        raise TypeError(f"the name and the units of {mean.name!r} must be text")
    return mean.rename(mean.attrs.pop("variable"))
