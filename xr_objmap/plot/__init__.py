"""The figures of ``ds.objmap.plot``."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from ..cf.axes import Overrides
from ..data.options import Options
from ..model.covariance import Covariance
from .canvas import all_as_text
from .diagnostics import plot_covariance, plot_modes, plot_validation
from .map import MapStyle, plot_map

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots:
    """Each method returns a matplotlib figure. They need the ``plot`` extra."""

    def __init__(self, ds: xr.Dataset, var: Hashable | None = None) -> None:
        self._ds = ds
        self._var = var

    def _chosen(self, var: Hashable | None) -> Hashable | None:
        return self._var if var is None else var

    def map(
        self,
        var: Hashable | None = None,
        *,
        data: xr.Dataset | None = None,
        ax: Any = None,
        contours: Any = False,
        projection: Any = None,
        figsize: tuple[float, float] | None = None,
        add_colorbar: bool = True,
        cbar_kwargs: dict[str, Any] | None = None,
        **options: Any,
    ) -> "Figure":
        """A result's estimate and error, with the positions of the observations.

        Of further dimensions, the first value is shown; select another with ``sel``. Cells with no value,
        such as land and the sea floor, are shaded. Currents add their arrows and the velocity's error.

        Parameters
        ----------
        data : Dataset
            The observations. A result remembers a sample of their positions until it is written to a file.
        ax : matplotlib axes, or several
            Where to draw the estimate, and then the errors. Those that get no axes are left out.
        contours : bool, int or levels
            Labelled lines of the estimate.
        projection : cartopy projection
            Needs the ``maps`` extra. Axes given as `ax` may have one already.
        **options
            For the estimate, as xarray's ``plot.pcolormesh`` takes them: ``cmap``, ``vmin``, ``robust``,
            ``levels`` and so on. For a line, as matplotlib's ``plot`` does.
        """
        projection = options.pop("subplot_kws", {}).get("projection", projection)
        options.pop("transform", None)  # the result's own coordinates say what this is
        style = MapStyle(ax, contours, projection, figsize, add_colorbar, cbar_kwargs, options)
        return plot_map(self._ds, self._chosen(var), data, style)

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
        return all_as_text(plot_covariance(self._ds, self._chosen(var), options, bins, along))

    def validation(self, var: Hashable | None = None) -> "Figure":
        """A result of ``cross_validate`` or ``validate``: its predictions, residuals and scores."""
        return all_as_text(plot_validation(self._ds, var))

    def modes(self, var: Hashable | None = None) -> "Figure":
        """A result of ``vertical_modes``: the mean profile and the leading modes."""
        return all_as_text(plot_modes(self._ds, self._chosen(var)))
