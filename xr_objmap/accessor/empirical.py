"""Covariances from the data's own modes."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from ..data.options import MapOptions, Options
from ..model.covariance import Covariance
from ..model.operators import Operator
from ..profiles.fitting import ProfileOptions
from ..profiles.interpolate import interpolate_profiles
from ..profiles.modes import vertical_modes
from ..progress import showing
from ..reconstruction.estimator import Reconstruction
from ..reconstruction.training import fit_reconstruction
from .arguments import Coords, ModelLike, Names, TargetLike

#: How many modes: a number, a fraction of the variance, "all", or None to have it chosen.
Count = int | float | str | None


class EmpiricalVerbs:
    _ds: xr.Dataset

    def vertical_modes(
        self,
        var: Any = None,
        *,
        modes: Count = None,
        levels: Any = None,
        fill: str | None = None,
        by: Names = None,
        coords: Coords = None,
    ) -> xr.Dataset:
        """Profiles as ``mean + sum(coefficient * eof)``, with ``eigenvalue`` and the share ``explained``.

        The modes are the eigenvectors of the levels' covariance, weighted by layer thickness:
        ``sum(weight * eof_i * eof_j)`` is 1 or 0, and ``weight`` is 1 on evenly spaced levels.

        Parameters
        ----------
        modes : int, float or "all"
            How many, or the fraction of the variance that they hold. By default, those that stand out of
            the noise: between 95% and 99.9% of the variance, and at most 12.
        levels : values or (start, stop, step)
            In the units of the data's depth or pressure. By default their own, if the casts share them.
        fill : "mean" or None
            Whether the levels that a cast lacks take the mean, rather than what its other levels imply.
        by : name or list of names
            What tells the casts of a table apart, where position, time and station number do not.

        Examples
        --------
        >>> casts = xr.Dataset({"temp": (("cast", "depth"), [[23.0, 14.0], [17.0, 6.0]])}, {"depth": [0, 50]})
        >>> found = casts.objmap.vertical_modes()
        >>> found["mean"].values, found.eof.values, found.coefficient.values.ravel()
        (array([20., 10.]), array([[0.6, 0.8]]), array([ 5., -5.]))
        """
        return vertical_modes(self._ds, var, modes, levels, fill, by, coords)

    def interpolate_profiles(
        self,
        grid: TargetLike,
        var: Any = None,
        *,
        modes: Count = None,
        derive: Mapping[str, Operator] | None = None,
        extend: Any = None,
        bathymetry: Any = None,
        fill: str | None = None,
        by: Names = None,
        covariance: ModelLike | Sequence[Covariance | None] = None,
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
        """Map profiles in three dimensions, as ``mean(z) + sum(a_i(x, y) * eof_i(z))``.

        Each vertical mode's coefficient ``a_i`` is mapped as by `interpolate`, whose keywords apply. The
        result is lazy. Its error includes the modes left out, and the levels that short casts lack. It
        serves as ``covariance=`` of `cross_validate`, `validate`, `average` and `simulate`.

        Parameters
        ----------
        grid : Dataset or DataArray
            Casts are put on its levels, without extrapolation. If it has none, it gains some.
        derive : mapping from names to operators
            More to map, each with its error: ``{"heat": om.Integral(z=(0, 700))}``.
        extend : depth or pressure
            How far a cast's top value is carried up, as in ``"15 dbar"``, so that it serves for the surface.
        modes, fill, by
            As for `vertical_modes`.
        bathymetry : DataArray, name in the target, or one depth
            Depth or elevation, on any grid. Whatever is below it is NaN.
        covariance : covariance, list of them, or an earlier result
            That of the coefficients, with no z: one model for every mode, or one for each. What it leaves
            open is fitted mode by mode, so leave the variance out of a model that they share.

        Examples
        --------
        >>> import xr_objmap as om
        >>> temp = [[23.0, 14.0], [17.0, 6.0]]
        >>> casts = xr.Dataset({"temp": (("x", "depth"), temp)}, {"x": [0, 10], "depth": [0, 50]})
        >>> model = om.Gaussian(length=10.0) + om.Noise(0)
        >>> casts.objmap.interpolate_profiles(om.grid(x=[0, 5]), covariance=model).temp.values.round(6)
        array([[23., 20.],
               [14., 10.]])
        """
        options = Options(None, mean, axes, batch, coords, tolerance, coast=coast)
        how = MapOptions(mask, chunks, include_noise, outputs)
        own = ProfileOptions(covariance, modes, bathymetry, fill, by, extend)
        with showing(progress, "interpolate_profiles"):
            return interpolate_profiles(self._ds, grid, var, options, how, own, derive)

    def fit_reconstruction(
        self,
        target: xr.DataArray,
        var: Any = None,
        *,
        dim: Hashable = "time",
        modes: Count = None,
        climatology: str | None = None,
        progress: bool = False,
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
        with showing(progress, "fit_reconstruction"):
            return fit_reconstruction(self._ds, target, var, dim, modes, climatology)
