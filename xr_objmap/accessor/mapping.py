"""Mapping onto a target."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ..data.options import MapOptions, Options
from ..model.operators import Operator
from ..profiles.record import names_with_modes
from ..profiles.sums import average_profiles
from ..progress import showing
from ..verbs.average import average
from ..verbs.interpolate import interpolate
from .arguments import Coords, ModelLike, Names, TargetLike


class MappingVerbs:
    _ds: xr.Dataset

    def interpolate(
        self,
        grid: TargetLike,
        var: Any = None,
        *,
        derive: Mapping[str, Operator] | None = None,
        covariance: ModelLike = None,
        mean: Any = None,
        axes: Names = None,
        batch: Names = None,
        coords: Coords = None,
        tolerance: float = 0.02,
        coast: Any = None,
        mask: Any = None,
        bathymetry: Any = None,
        chunks: Any = None,
        include_noise: bool = False,
        outputs: Sequence[str] = ("error",),
        progress: bool = False,
    ) -> xr.Dataset:
        """Map onto a target: ``<var>`` is ``mean + c' (C + R)^-1 (d - mean)``, and ``<var>_error`` its error.

        The result is lazy, and has the target's dimensions and coordinates.

        Parameters
        ----------
        grid : Dataset or DataArray
            Rectilinear, curvilinear or scattered. Only its coordinates count.
        derive : mapping from names to operators
            More to map from the same solve, each with its error: ``{"dTdx": om.Derivative("x")}``.
        mask : DataArray, array or name in the target
            True where the map is wanted. The rest is NaN, at no cost.
        bathymetry : DataArray
            Depth or elevation. The result is NaN below it.
        chunks : int or mapping
            The result's dask chunks. They do not change its values.
        include_noise : bool
            Whether the error is that of a new observation, rather than that of the signal.
        outputs : some of "error", "skill", "background"
            What to return beside the estimate. The skill is one minus the error variance over the prior one.

        Examples
        --------
        One observation of 1, with as much noise as signal, gets half the weight.

        >>> import xr_objmap as om
        >>> one = xr.Dataset({"h": ("x", [1.0])}, {"x": [0.0]})
        >>> model = om.Gaussian(1.0, 10.0) + om.Noise(1.0)
        >>> one.objmap.interpolate(om.grid(x=[0.0, 10.0]), covariance=model, mean=0).h.values.round(3)
        array([0.5  , 0.184])
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        how = MapOptions(mask, chunks, include_noise, outputs, bathymetry=bathymetry)
        with showing(progress, "interpolate"):
            return interpolate(self._ds, grid, var, options, how, derive)

    def average(
        self,
        grid: TargetLike,
        var: Any = None,
        *,
        dim: Names = None,
        weights: Any = None,
        derive: Mapping[str, Operator] | None = None,
        covariance: ModelLike = None,
        mean: Any = None,
        axes: Names = None,
        batch: Names = None,
        coords: Coords = None,
        tolerance: float = 0.02,
        coast: Any = None,
        mask: Any = None,
        chunks: Any = None,
        include_noise: bool = False,
        outputs: Sequence[str] = ("error",),
        progress: bool = False,
    ) -> xr.Dataset:
        """The mean of the map over a target, with an error that counts the correlation between its cells.

        Parameters
        ----------
        dim : name or list of names
            The target's dimensions to average over, such as ``["lon", "lat"]``. The others are kept, and the
            result is lazy. By default it is over all the mapped ones, with one mean for each slice of a
            batch, and is computed at once.
        weights : DataArray, array or name in the target
            By default, the cells' areas (or volumes, or durations), and equal weights for scattered points.
        mask : DataArray, array or name in the target
            True where cells count.
        include_noise : bool
            Whether the error is that of the mean of one new observation in each cell, with independent noise.
        chunks, outputs
            As for `interpolate`.

        Examples
        --------
        >>> import xr_objmap as om
        >>> survey = om.tutorial.survey()
        >>> mean = survey.objmap.average(survey.truth, covariance=om.Markov(1.44, "70 km") + om.Noise(0.04))
        >>> bool(abs(mean.temp - survey.truth.mean()) < 0.05 and mean.temp_error < 0.02)
        True
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        how = MapOptions(mask, chunks, include_noise, outputs)
        with showing(progress, "average"):
            if names := names_with_modes(covariance, var):
                return average_profiles(self._ds, grid, names, options, how, weights, derive, dim)
            return average(self._ds, grid, var, options, how, weights, derive, dim)
