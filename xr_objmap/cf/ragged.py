"""CF ragged arrays as a flat table."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..exceptions import ObjmapError, listed
from ..numerics.arrays import Ints
from .missing import as_floats
from .variables import Variables, dequantified

_ADVICE = "To select, mask the one variable, as in ds.assign(temp=ds.temp.where(ds.temp < 30))."


def flattened(variables: Variables, name: Hashable) -> Variables:
    """The variables, with those of the stations or casts repeated along the samples of `name`."""
    _refuse_spread(variables)
    result = dict(variables)
    counts = {
        v.attrs["sample_dimension"]: key for key, v in variables.items() if "sample_dimension" in v.attrs
    }
    links = [key for key, v in variables.items() if "instance_dimension" in v.attrs]
    for sample in variables[name].dims:
        if sample in counts:
            sizes = _sizes(variables, counts[sample], sample)
            instance = variables[counts[sample]].dims[0]
            owners = np.repeat(np.arange(len(sizes)), sizes)
            _repeat(result, instance, _padded(owners, sample, variables))
            for other, key in counts.items():
                if other != sample and variables[key].dims == (instance,):
                    _align(result, (sample, sizes), (other, _whole(key, variables[key], 0).values))
    for key in links:
        if set(result[key].dims) <= set(variables[name].dims):
            instance = variables[key].attrs["instance_dimension"]
            index = _whole(key, result[key], -1)
            length = _length(variables, instance)
            if length and index.size and index.max() >= length:
                raise ObjmapError(
                    f"The index {key!r} reaches {int(index.max())}, but {instance!r} has {length} entries, "
                    f"counted from zero. Subtract one if it counts from one. {_ADVICE}"
                )
            _repeat(result, instance, index)
    return result


def _refuse_spread(variables: Variables) -> None:
    """Refuse a ragged array that ``Dataset.where`` has spread over both its stations and its samples."""
    for key, variable in variables.items():
        other = variable.attrs.get("sample_dimension") or variable.attrs.get("instance_dimension")
        if other and variable.ndim > 1 and ("sample_dimension" in variable.attrs or other in variable.dims):
            raise ObjmapError(
                f"The ragged array's {key!r} has the dimensions {listed(variable.dims)}, as Dataset.where "
                f"leaves it. {_ADVICE}"
            )


def _whole(name: Hashable, variable: xr.Variable, missing: int) -> xr.Variable:
    return as_floats(name, variable.compute()).fillna(missing).astype(int)  # type: ignore[no-any-return]


def _length(variables: Variables, dimension: Hashable) -> int:
    return next((v.sizes[dimension] for v in variables.values() if dimension in v.dims), 0)


def _padded(index: Ints, sample: Hashable, variables: Variables) -> xr.Variable:
    """An index along all the samples, negative at the unused ones that end them."""
    return xr.Variable(
        sample, np.pad(index, (0, _length(variables, sample) - len(index)), constant_values=-1)
    )


def _sizes(variables: Variables, key: Hashable, sample: Hashable) -> Ints:
    sizes: Ints = _whole(key, variables[key], 0).values
    total = int(sizes.sum())
    length = _length(variables, sample)
    if total > length or sizes.min() < 0 or (total < length and not _unused(variables, sample, total)):
        raise ObjmapError(
            f"The row sizes in {key!r} add up to {total}, but {sample!r} has {length} samples. A "
            f"ragged array cannot be cut along one dimension alone. {_ADVICE}"
        )
    return sizes


def _unused(variables: Variables, sample: Hashable, start: int) -> bool:
    """Whether the samples from `start` on hold no number, as in a file that has room for more."""
    ends = {
        name: dequantified(v)[0].isel({sample: slice(start, None)}).compute()
        for name, v in variables.items()
        if sample in v.dims and name != sample and v.dtype.kind in "fiu"
    }
    return all(as_floats(name, end).isnull().all() for name, end in ends.items())


def _repeat(variables: Variables, dimension: Hashable, index: xr.Variable) -> None:
    """Index every variable along a dimension. A negative index gives a missing value."""
    for key, variable in variables.items():
        if dimension in variable.dims and index.dims[0] not in variable.dims:
            # A file would be read once for each index.
            plain = variable.to_base_variable() if variable.chunks else variable.to_base_variable().compute()
            taken = plain.isel({dimension: index.clip(0)})
            variables[key] = taken if index.min() >= 0 else taken.where(index >= 0)
            variables[key].attrs = variable.attrs
            variables[key].encoding = variable.encoding


def _align(variables: Variables, own: tuple[Hashable, Ints], other: tuple[Hashable, Ints]) -> None:
    """Bring over the variables of another sample dimension, if every cast has the same samples or none."""
    sample, sizes = own
    dimension, theirs = other
    if ((sizes == theirs) | (sizes == 0) | (theirs == 0)).all():
        shift = np.cumsum(theirs) - theirs - np.cumsum(sizes) + sizes
        index = np.where(np.repeat(theirs, sizes) > 0, np.arange(sizes.sum()) + np.repeat(shift, sizes), -1)
        if (index >= 0).any():
            _repeat(variables, dimension, _padded(index, sample, variables))
