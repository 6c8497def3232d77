"""Covariances from the data's own modes."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from ..verbs import training
from ..verbs.reconstruction import Reconstruction

#: How many modes: a number, a fraction of the variance, "all", or None to have it chosen.
Count = int | float | str | None


class EmpiricalVerbs:
    _ds: xr.Dataset

    def fit_reconstruction(
        self,
        target: xr.DataArray,
        var: Any = None,
        *,
        dim: Hashable = "time",
        modes: Count = None,
        climatology: str | None = None,
    ) -> Reconstruction:
        """Learn to estimate another field from these predictors, over the times that both have.

        The predictors are stations or fields, in any units and with gaps. The error is that found at
        withheld blocks of time.

        Parameters
        ----------
        target : DataArray
            The field to reconstruct. It may be dask-backed, and cells that are always NaN stay so.
        dim : name
            The dimension along which both records run.
        modes : int, float or "all"
            How many of the predictors' modes to use, or the fraction of their variance. By default it is
            cross-validated. All of them give ordinary least squares.
        climatology : "month" or None
            Whether each calendar month's mean is removed and put back, rather than one mean.

        Examples
        --------
        >>> rain = xr.Dataset({"rain": ("time", [1.0, 4.0, 2.0, 8.0, 5.0, 7.0])})
        >>> rain.objmap.fit_reconstruction((20 + 0.5 * rain.rain).rename("sst"))
        <Reconstruction of 'sst' {} from 1 series of 'rain': 1 modes, about the mean>
        """
        return training.fit_reconstruction(self._ds, target, var, dim, modes, climatology)
