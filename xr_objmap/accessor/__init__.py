"""``ds.objmap``: the verbs' signatures and docstrings, one topic a file."""

import xarray as xr

from ..cf.settings import methods_with_xarray_defaults
from ..plot import Plots
from .assimilation import AssimilationVerbs
from .empirical import EmpiricalVerbs
from .fitting import FittingVerbs
from .mapping import MappingVerbs
from .quality import QualityVerbs
from .validation import ValidationVerbs


@methods_with_xarray_defaults
class Objmap(QualityVerbs, FittingVerbs, MappingVerbs, ValidationVerbs, EmpiricalVerbs, AssimilationVerbs):
    """Objective mapping of the observations in a Dataset. No verb changes its input.

    The verbs share these arguments.

    Parameters
    ----------
    var : name or list of names
        What to map. By default, what has a stored fit, or else every floating-point measurement.
    covariance : covariance or fitted Dataset
        The model. Whatever it leaves open is fitted. By default the stored fit, or else a new one.
        `cross_validate`, `validate`, `average` and `simulate` also take a result of `interpolate_profiles`.
    mean : "constant", "profile", "linear", "quadratic", number, DataArray or Trend
        What the field varies about. By default that of the stored fit, or else an estimated constant
        (a profile, if depth is mapped). A number is a known mean, and a DataArray a background.
    axes : some of "x", "y", "z", "time"
        The axes to map. By default, all that both the observations and the target have.
    batch : name or list of names
        Dimensions or labels, such as ``"time.month"``, whose values are mapped one at a time.
    coords : mapping
        The variable that is each axis, as in ``{"x": "distance", "y": None}``, where it is not found.
    tolerance : float
        How far the tiled map may be from one global solve, in root mean square and in units of its own
        error. Zero asks for the global solve.
    coast : DataArray or bool
        Makes correlation go by water: a mask that is true on water, a depth or elevation, or True for the
        global shoreline (extra ``coast``). The result is NaN on land. It is stored with the fit, and False
        sets a stored one aside.
    progress : bool
        Whether to show a bar for the work that is done before the call returns.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @property
    def plot(self) -> Plots:
        """Figures, such as ``plot.map()`` and ``plot.covariance()``."""
        return Plots(self._ds)
