"""Fields that evolve."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from ..assimilation.assimilate import assimilate
from ..assimilation.dynamics import Dynamics, Economy, ModelError
from ..assimilation.methods import RUN_OUTPUTS, Request
from ..data.options import MapOptions, Options
from ..progress import showing
from .arguments import Coords, ModelLike, Names, TargetLike


class AssimilationVerbs:
    _ds: xr.Dataset

    def assimilate(
        self,
        grid: TargetLike,
        var: Any = None,
        *,
        dynamics: Dynamics,
        model_error: ModelError | None,
        method: str = "filter",
        economy: Economy | None = None,
        keep_state: bool = False,
        restart: Any = None,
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
        """Map a field that evolves: ``<var>`` and ``<var>_error`` at the target's times.

        Between observations ``w <- M w + forcing`` and ``P <- M P M' + Q``; at them the field is mapped with
        `P` as its covariance. The result is lazy. It has the innovations' ``chi2`` per degree of freedom and
        their ``log_likelihood``, and for a coloured model error its estimate, ``<var>_forcing``.

        Parameters
        ----------
        grid : Dataset or DataArray
            Its points are the model's cells, and its first time is the start.
        dynamics : Advection, Persistence or LinearDynamics
        model_error : ModelError, or None for a perfect model
        method : "filter", "smoother" or "representer"
            The filter uses the observations up to each time. The other two use all, and agree.
        economy : Steady, Coarse, Modes or Ensemble
            A cheaper way to carry `P`, which otherwise is a matrix of cells by cells.
        keep_state : bool
            Whether the result holds the filter's last state, so that it can be another run's `restart`.
        restart : Dataset or path
            Continue from such a result, in place of `mean` and the initial error.
        covariance : covariance or fitted Dataset
            The error of the initial state, in space only, plus the observations' noise.
        mean : number, DataArray, "constant", "linear", "quadratic" or Trend
            The initial state: known, or estimated as the observations come.
        coast : DataArray or bool
            As in `interpolate`: the errors are correlated by water, and the cells on land are masked.
        mask : DataArray, array or name in the target
            True where there is water.
        outputs : some of "error", "skill", "background", "innovation"
            The background is the run without observations, and the skill is measured against its error.
            The innovations are whitened: if the model holds they are independent, with a variance of one.

        Examples
        --------
        A feature that is seen once is carried downstream.

        >>> import xr_objmap as om
        >>> seen = xr.Dataset({"h": ("obs", [1.0])}, {"x": ("obs", [3.0]), "time": ("obs", [0.0])})
        >>> later = seen.objmap.assimilate(
        ...     om.grid(x=(0, 10, 1), time=[0.0, 2.0]),
        ...     covariance=om.Gaussian(1.0, 1.0) + om.Noise(1.0),
        ...     mean=0,
        ...     dynamics=om.Advection(2.0),
        ...     model_error=None,
        ... )
        >>> later.h.sel(time=2.0, x=[6, 7, 8]).values.round(3)
        array([0.184, 0.5  , 0.184])
        """
        how = MapOptions(mask, chunks, include_noise, outputs, RUN_OUTPUTS)
        request = Request(dynamics, model_error, method, economy, keep_state, restart, how)
        options = Options(covariance, mean, axes, batch, coords, tolerance, coast=coast)
        with showing(progress, "assimilate"):
            return assimilate(self._ds, grid, var, options, request)
