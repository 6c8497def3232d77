"""Objective mapping for xarray. Importing the package registers ``Dataset.objmap``."""

from typing import TYPE_CHECKING, Any

from . import deferred, tutorial  # noqa: F401
from .labelled.grids import grid, track
from .model.covariance import Covariance
from .model.cross import Cross
from .model.dynamics import Advection, LinearDynamics, ModelError, Persistence
from .model.economies import Coarse, Ensemble, Modes, Steady
from .model.families import Exponential, Gaussian, Markov, Matern, Spherical
from .model.noise import Noise
from .model.operators import Average, Derivative, Divergence, Vorticity
from .model.physics import rossby_radius
from .model.subjects import Currents, Field
from .model.tabulated import Tabulated
from .model.trend import Trend
from .problems import ObjmapError, ObjmapWarning

if TYPE_CHECKING:
    from .verbs.reconstruction import Reconstruction

__version__ = "0.1.0"

__all__ = [
    "Advection",
    "Average",
    "Coarse",
    "Covariance",
    "Cross",
    "Currents",
    "Derivative",
    "Divergence",
    "Ensemble",
    "Exponential",
    "Field",
    "Gaussian",
    "LinearDynamics",
    "Markov",
    "Matern",
    "ModelError",
    "Modes",
    "Noise",
    "ObjmapError",
    "ObjmapWarning",
    "Persistence",
    "Reconstruction",
    "Spherical",
    "Steady",
    "Tabulated",
    "Trend",
    "Vorticity",
    "grid",
    "rossby_radius",
    "track",
    "tutorial",
]


def __getattr__(name: str) -> Any:
    if name != "Reconstruction":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .verbs.reconstruction import Reconstruction

    return Reconstruction


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
