"""CF ragged arrays as a flat table."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..numerics.arrays import Ints
from ..problems import ObjmapError
from .variables import Variables


def flattened(variables: Variables, name: Hashable) -> Variables:
    """The variables, with those of the stations or casts repeated along the samples of `name`."""
    result = dict(variables)
    counts = {
        v.attrs["sample_dimension"]: key for key, v in variables.items() if "sample_dimension" in v.attrs
    }
    links = [key for key, v in variables.items() if "instance_dimension" in v.attrs]
    for sample in variables[name].dims:
        if sample in counts:
            sizes = _sizes(variables, counts[sample], sample)
            instance = variables[counts[sample]].dims[0]
            _repeat(result, instance, xr.Variable(sample, np.repeat(np.arange(len(sizes)), sizes)))
            for other, key in counts.items():
                if other != sample and variables[key].dims == (instance,):
                    _align(result, (sample, sizes), (other, variables[key].fillna(0).values.astype(int)))
    for key in links:
        if set(result[key].dims) <= set(variables[name].dims):
            index = result[key].fillna(-1).astype(int).compute()
            _repeat(result, variables[key].attrs["instance_dimension"], index)
    return result


def _sizes(variables: Variables, key: Hashable, sample: Hashable) -> Ints:
    sizes: Ints = variables[key].fillna(0).values.astype(int)
    length = next(v.sizes[sample] for v in variables.values() if sample in v.dims)
    if sizes.sum() != length or sizes.min() < 0:
        raise ObjmapError(
            f"The row sizes in {key!r} add up to {sizes.sum()}, but {sample!r} has {length} samples. A "
            "ragged array cannot be cut along one dimension alone: mask values with .where(...), without "
            "drop=True."
        )
    return sizes


def _repeat(variables: Variables, dimension: Hashable, index: xr.Variable) -> None:
    """Index every variable along a dimension. A negative index gives a missing value."""
    for key, variable in variables.items():
        if dimension in variable.dims and index.dims[0] not in variable.dims:
            # A file would be read once for each index.
            plain = variable.to_base_variable() if variable.chunks else variable.to_base_variable().compute()
            taken = plain.isel({dimension: index.clip(0)})
            variables[key] = taken if index.min() >= 0 else taken.where(index >= 0)
            variables[key].attrs = variable.attrs


def _align(variables: Variables, own: tuple[Hashable, Ints], other: tuple[Hashable, Ints]) -> None:
    """Bring over the variables of another sample dimension, if every cast has the same samples or none."""
    (sample, sizes), (dimension, theirs) = own, other
    if ((sizes == theirs) | (sizes == 0) | (theirs == 0)).all():
        shift = np.cumsum(theirs) - theirs - np.cumsum(sizes) + sizes
        index = np.where(np.repeat(theirs, sizes) > 0, np.arange(sizes.sum()) + np.repeat(shift, sizes), -1)
        if (index >= 0).any():
            _repeat(variables, dimension, xr.Variable(sample, index))
