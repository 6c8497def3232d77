"""Fitting a covariance, and looking at it."""

from typing import Any

import xarray as xr

from ..data.options import Options
from ..model.covariance import Covariance
from ..progress import showing
from ..verbs.binned_covariance import binned_covariance
from ..verbs.fit_covariance import fit_covariance, stored_covariance
from ..verbs.summary import FitSummary, summary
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
        search: str = "full",
        coast: Any = None,
    ) -> xr.Dataset:
        """Fit a covariance, and return the same Dataset with the fit stored in it.

        Parameters that `covariance` gives are held. With no signal named, the whole model is chosen, and the
        mean too unless it is given; `summary` tells how. White noise is added unless the model has some;
        ``om.Noise(0)`` forbids it.

        Parameters
        ----------
        grid : Dataset or DataArray
            The target to come, which settles the axes.
        method : "likelihood" or "binned"
            Restricted maximum likelihood, or least squares on the binned covariance.
        local : length, or mapping over ``"horizontal"`` and ``"z"``
            One length lets the fitted variance and horizontal lengths vary smoothly, over windows about this
            wide. A mapping fits the ``scale`` of the signal and the noise over such windows.
        progress : bool
            Whether to show each stage as it starts.
        search : "full" or "quick"
            With no signal named, "quick" chooses only the family of one term, by likelihood.
        coast : DataArray or True
            Makes correlation go by water. It is stored with the fit.

        Examples
        --------
        >>> import xr_objmap as om
        >>> fitted = om.tutorial.survey()[["temp"]].objmap.fit_covariance("temp", om.Markov())
        >>> 0.5 < fitted.objmap.covariance().signal_variance < 4
        True
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        with showing(progress, "fit_covariance"):
            return fit_covariance(self._ds, var, options, grid, method, local, search)

    def covariance(self, var: Any = None) -> Covariance:
        """The model that is stored for a variable: its fit or, in a result, the model that made it."""
        return stored_covariance(self._ds, var)

    def summary(self, var: Any = None) -> FitSummary:
        """The stored model in words, what else the fit tried, and how its errors met left-out data.

        It prints as text, and as HTML in a notebook.
        """
        return summary(self._ds, var)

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
        tolerance : float
            Accepted as by the other verbs, but nothing is solved here, so it has no effect.
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance)
        return binned_covariance(self._ds, var, options, bins, along)
