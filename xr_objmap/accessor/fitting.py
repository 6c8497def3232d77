"""Fitting a covariance, and looking at it."""

from typing import Any

import xarray as xr

from ..data.options import Options
from ..model.covariance import Covariance
from ..verbs.binned_covariance import binned_covariance
from ..verbs.fit_covariance import fit_covariance, stored_covariance
from .arguments import Coords, ModelLike, Names, TargetLike


class FittingVerbs:
    _ds: xr.Dataset

    def fit_covariance(
        self,
        var: Any = None,
        covariance: ModelLike = None,
        *,
        grid: TargetLike | None = None,
        method: str = "likelihood",
        local: Any = None,
        mean: Any = None,
        axes: Names = None,
        batch: Names = None,
        coords: Coords = None,
        tolerance: float = 0.02,
        progress: bool = False,
    ) -> xr.Dataset:
        """Fit a covariance, and return the same Dataset with the fit stored in it.

        Parameters that `covariance` gives are held. With none, the family is chosen too. White noise is
        added unless the model has some; ``om.Noise(0)`` forbids it.

        Parameters
        ----------
        grid : Dataset or DataArray
            The target to come, which settles the axes.
        method : "likelihood" or "binned"
            Restricted maximum likelihood, or least squares on the binned covariance.
        local : length
            Lets the fitted variance and horizontal lengths vary smoothly, over windows about this wide.
        progress : bool
            Whether to print each stage as it starts.

        Examples
        --------
        >>> import xr_objmap as om
        >>> fitted = om.tutorial.survey()[["temp"]].objmap.fit_covariance("temp", om.Markov())
        >>> 0.5 < fitted.objmap.covariance().signal_variance < 4
        True
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance)
        return fit_covariance(self._ds, var, options, grid, method, local, progress)

    def covariance(self, var: Any = None) -> Covariance:
        """The model that is stored for a variable: its fit or, in a result, the model that made it."""
        return stored_covariance(self._ds, var)

    def binned_covariance(
        self,
        var: Any = None,
        *,
        bins: Any = None,
        along: str | None = None,
        covariance: ModelLike = None,
        mean: Any = None,
        axes: Names = None,
        batch: Names = None,
        coords: Coords = None,
        tolerance: float = 0.02,
    ) -> xr.Dataset:
        """The ``covariance``, ``semivariance`` and ``count`` of pairs in bins of ``lag``, about the mean.

        Past 3000 observations the pairs are a sample.

        Parameters
        ----------
        bins : edges or int
            Bins are closed on the right. Bare edges are in km on the sphere, in days along dates, and else
            in the coordinate's units.
        along : "horizontal", "x", "y", "z" or "time"
            The direction of the lag. Only pairs that are near along the other mapped axes count.
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance)
        return binned_covariance(self._ds, var, options, bins, along)
