"""Checking the errors, and the observations."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from ..data.options import MapOptions, Options
from ..profiles.record import names_with_modes
from ..profiles.simulate import simulate_profiles
from ..profiles.validation import cross_validate_profiles, validate_profiles
from ..progress import showing
from ..verbs.cross_validate import cross_validate
from ..verbs.flag_outliers import flag_outliers
from ..verbs.simulate import simulate
from ..verbs.superobs import superobs
from ..verbs.validate import validate
from .arguments import Coords, ModelLike, Names, TargetLike


class ValidationVerbs:
    _ds: xr.Dataset

    def cross_validate(
        self,
        var: Any = None,
        *,
        by: Names = None,
        covariance: ModelLike = None,
        mean: Any = None,
        axes: Names = None,
        batch: Names = None,
        coords: Coords = None,
        tolerance: float = 0.02,
        coast: Any = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Predict each observation from the others, and score the predictions and their errors.

        With ``Q`` the inverse of the data's covariance, less its projection on an estimated mean, a residual
        is ``(Q d)_i / Q_ii`` and its variance ``1 / Q_ii``. The covariance is not fitted again.

        Parameters
        ----------
        by : name or list of names
            A variable, a dimension or a part of the date, such as ``"float"`` or ``"time.month"``.
            Observations that share its value are left out together. ``"position"`` stands for a cast.

        Returns
        -------
        Dataset
            For each observation ``predicted``, ``error`` (noise included), ``residual`` (observed less
            predicted) and ``z`` (residual over error). The scalars ``rmse``, ``bias``, ``crps``,
            ``coverage_68``, ``coverage_95``, ``chi2`` (of the whitened data, per degree of freedom) and its
            two-sided ``p_value``. With several observed variables, each name starts with the variable's, and
            the plain scalars score them all together. Under a transform, ``z``, the coverage and the test are
            those of the transformed values, and the rest is in the variable's units. With ``bounds=``,
            ``z`` of a value on a bound is drawn from the forecast's tail beyond it. With bounds or
            directions, ``chi2`` is the mean of ``z`` squared.

        Examples
        --------
        Each of two observations one length apart predicts ``1 / e`` of itself at the other.

        >>> import xr_objmap as om
        >>> two = xr.Dataset({"h": ("x", [1.0, 2.0])}, {"x": [0.0, 10.0]})
        >>> two.objmap.cross_validate(covariance=om.Gaussian(1.0, 10.0), mean=0).predicted.values.round(3)
        array([0.736, 0.368])
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        with showing(progress, "cross_validate"):
            if names := names_with_modes(covariance, var):
                return cross_validate_profiles(self._ds, names, options, by)
            return cross_validate(self._ds, var, options, by)

    def validate(
        self,
        withheld: xr.Dataset,
        var: Any = None,
        *,
        covariance: ModelLike = None,
        mean: Any = None,
        axes: Names = None,
        batch: Names = None,
        coords: Coords = None,
        tolerance: float = 0.02,
        coast: Any = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Predict withheld observations from these, with the result of `cross_validate` on their dimensions.

        ``chi2`` is ``r' P^-1 r`` over the number of residuals ``r``, with ``P`` their full covariance.

        Examples
        --------
        >>> import xr_objmap as om
        >>> obs = om.tutorial.survey(400)[["temp"]]
        >>> known, withheld = obs.isel(obs=slice(0, None, 2)), obs.isel(obs=slice(1, None, 2))
        >>> model = om.Markov(std=1.2, length="70 km") + om.Noise(std=0.2)
        >>> 0.9 < float(known.objmap.validate(withheld, covariance=model).coverage_95) < 0.99
        True
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        with showing(progress, "validate"):
            if names := names_with_modes(covariance, var):
                return validate_profiles(self._ds, withheld, names, options)
            return validate(self._ds, withheld, var, options)

    def flag_outliers(
        self,
        var: Any = None,
        *,
        threshold: float = 4.0,
        covariance: ModelLike = None,
        mean: Any = None,
        axes: Names = None,
        batch: Names = None,
        coords: Coords = None,
        tolerance: float = 0.02,
        coast: Any = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Return the same Dataset with a boolean ``<var>_outlier``. No value is changed.

        An outlier lies more than `threshold` errors from the map of the other observations that are not
        outliers, or is a fill, or is outside the variable's valid range. Whatever `covariance` leaves open is
        fitted without the outliers, and a stored fit is made again without them.

        Examples
        --------
        >>> import xr_objmap as om
        >>> obs = om.tutorial.survey(300)[["temp"]]
        >>> obs["temp"][17] += 3
        >>> obs.objmap.flag_outliers(covariance=om.Markov()).temp_outlier.values.nonzero()
        (array([17]),)
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        with showing(progress, "flag_outliers"):
            return flag_outliers(self._ds, var, options, threshold)

    def superobs(
        self,
        var: Any = None,
        *,
        size: Any,
        covariance: ModelLike = None,
        mean: Any = None,
        axes: Names = None,
        batch: Names = None,
        coords: Coords = None,
        tolerance: float = 0.02,
        coast: Any = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Average the observations in bins, on a dimension ``obs``, each at the centre of its members.

        ``<var>_count`` holds their number, by which later fits and maps divide the variance of the noise. A
        variable of errors that the covariance names becomes the error of the average. A bin never mixes the
        labels of an ``om.Noise(by=...)``, and a transformed field is averaged as it is mapped.

        Parameters
        ----------
        size : length or mapping
            The width of a bin: one value for the horizontal axes (or the only axis), or a mapping over ``x``,
            ``y``, ``horizontal``, ``z`` and ``time``. On the sphere it is a distance or a number of degrees,
            as in ``"0.5 degree"``. An axis that is left out is pooled.

        Examples
        --------
        >>> three = xr.Dataset({"h": ("x", [1.0, 3.0, 7.0])}, {"x": [1.0, 2.0, 12.0]})
        >>> binned = three.objmap.superobs(size=10)
        >>> binned.x.values, binned.h.values, binned.h_count.values.tolist()
        (array([ 1.5, 12. ]), array([2., 7.]), [2, 1])
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        with showing(progress, "superobs"):
            return superobs(self._ds, var, options, size)

    def simulate(
        self,
        grid: TargetLike,
        var: Any = None,
        *,
        n: int,
        seed: Any = None,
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
        outputs: Sequence[str] = (),
        progress: bool = False,
    ) -> xr.Dataset:
        """Draw `n` fields that agree with the observations, lazily, on a dimension ``realization``.

        Each is a draw from the prior plus the map of the observations less that draw and drawn noise. Their
        mean is the map, their spread is its error, and they carry its correlations.

        Parameters
        ----------
        seed : int or numpy.random.Generator
            The same seed gives the same fields, whatever the chunks or the scheduler.
        include_noise : bool
            Whether to draw new observations, rather than the signal.
        outputs : some of "error", "skill", "background"
            What to add from the map. See `interpolate`, also for the other arguments.

        Examples
        --------
        Every draw passes through an observation that has no noise.

        >>> import xr_objmap as om
        >>> one = xr.Dataset({"h": ("x", [1.0])}, {"x": [0.0]})
        >>> drawn = one.objmap.simulate(om.grid(x=[0.0, 5.0]), n=3, seed=0, covariance=om.Markov(1.0, 10.0))
        >>> drawn.h.sel(x=0).values.round(4)
        array([1., 1., 1.])
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        how = MapOptions(mask, chunks, include_noise, outputs)
        with showing(progress, "simulate"):
            if names := names_with_modes(covariance, var):
                return simulate_profiles(self._ds, grid, names, options, how, n, seed)
            return simulate(self._ds, grid, var, options, how, n, seed)
