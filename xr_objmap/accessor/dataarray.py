"""``da.objmap``: the verbs of a Dataset, for its one variable."""

import inspect
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any

import xarray as xr

from ..plot import Plots
from . import Objmap

#: What a DataArray with no name is called in results.
UNNAMED = "value"


def _for_one_variable(verb: Callable[..., Any], keeps_array: bool = False) -> Callable[..., Any]:
    """A verb whose `var` is the array, unless it is given by keyword. It may give the array back."""
    whole = inspect.signature(verb)
    others = [one for one in whole.parameters.values() if one.name != "var"]
    signature = whole.replace(
        parameters=[*others, whole.parameters["var"].replace(kind=inspect.Parameter.KEYWORD_ONLY)],
        return_annotation=xr.DataArray if keeps_array else whole.return_annotation,
    )

    @wraps(verb)
    def method(*arguments: Any, **keywords: Any) -> Any:
        given = signature.bind(*arguments, **keywords).arguments
        accessor = given.pop("self")
        name = accessor._name
        for key in given.keys() & {"withheld", "covariance"}:
            if isinstance(given[key], xr.DataArray):
                given[key] = _as_dataset(given[key], name)
        result = verb(Objmap(_as_dataset(accessor._array, name)), **{"var": name, **given})
        return result[name].rename(accessor._array.name) if keeps_array else result

    method.__signature__ = signature  # type: ignore[attr-defined]
    return method


def _as_dataset(array: xr.DataArray, name: Hashable) -> xr.Dataset:
    """An array that was a coordinate of its Dataset still has itself as one, which it loses here."""
    return array.drop_vars([name], errors="ignore").to_dataset(name=name)


class ArrayObjmap:
    """Objective mapping of one variable, whose positions are its coordinates.

    The verbs are those of ``ds.objmap``, without the positional `var`. `fit_covariance` returns the array
    with its fit, and the verbs that map return a Dataset.

    Examples
    --------
    >>> import xr_objmap as om
    >>> one = xr.DataArray([1.0], {"x": [0.0]}, name="h")
    >>> model = om.Gaussian(1.0, 10.0) + om.Noise(1.0)
    >>> one.objmap.interpolate(om.grid(x=[0.0, 10.0]), covariance=model, mean=0).h.values.round(3)
    array([0.5  , 0.184])
    """

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @property
    def _name(self) -> Hashable:
        return UNNAMED if self._array.name is None else self._array.name

    @property
    def plot(self) -> Plots:
        """Figures, such as ``plot.map()`` and ``plot.covariance()``."""
        return Plots(_as_dataset(self._array, self._name), self._name)

    select_good = _for_one_variable(Objmap.select_good, keeps_array=True)
    fit_covariance = _for_one_variable(Objmap.fit_covariance, keeps_array=True)
    covariance = _for_one_variable(Objmap.covariance)
    summary = _for_one_variable(Objmap.summary)
    binned_covariance = _for_one_variable(Objmap.binned_covariance)
    interpolate = _for_one_variable(Objmap.interpolate)
    average = _for_one_variable(Objmap.average)
    simulate = _for_one_variable(Objmap.simulate)
    cross_validate = _for_one_variable(Objmap.cross_validate)
    validate = _for_one_variable(Objmap.validate)
    flag_outliers = _for_one_variable(Objmap.flag_outliers)
    superobs = _for_one_variable(Objmap.superobs)
    vertical_modes = _for_one_variable(Objmap.vertical_modes)
    interpolate_profiles = _for_one_variable(Objmap.interpolate_profiles)
    assimilate = _for_one_variable(Objmap.assimilate)
