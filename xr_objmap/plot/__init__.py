"""The figures of ``ds.objmap.plot``."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from ..cf.axes import Overrides
from ..data.options import Options
from ..model.covariance import Covariance
from .diagnostics import plot_covariance, plot_modes, plot_validation
from .map import plot_map

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots:
    """Each method returns a matplotlib figure. They need the ``plot`` extra."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    def map(self, var: Hashable | None = None, *, data: xr.Dataset | None = None) -> "Figure":
        """A result's estimate and error, with the positions of the observations.

        Of further dimensions, the first value is shown; select another with ``sel``. A result remembers a
        sample of the positions until it is written to a file. After that, pass the observations as `data`.
        """
        return plot_map(self._ds, var, data)

    def covariance(
        self,
        var: Hashable | None = None,
        *,
        bins: Any = None,
        along: str | None = None,
        covariance: Covariance | xr.Dataset | None = None,
        mean: Any = None,
        axes: str | Sequence[str] | None = None,
        batch: str | Sequence[str] | None = None,
        coords: Overrides | None = None,
        tolerance: float = 0.02,
    ) -> "Figure":
        """The binned covariance of observations, with the fitted curve and the noise.

        The arguments are those of ``binned_covariance``.
        """
        options = Options(covariance, mean, axes, batch, coords, tolerance)
        return plot_covariance(self._ds, var, options, bins, along)

    def validation(self, var: Hashable | None = None) -> "Figure":
        """A result of ``cross_validate`` or ``validate``: its predictions, residuals and scores."""
        return plot_validation(self._ds, var)

    def modes(self, var: Hashable | None = None) -> "Figure":
        """A result of ``vertical_modes``: the mean profile and the leading modes."""
        return plot_modes(self._ds, var)
