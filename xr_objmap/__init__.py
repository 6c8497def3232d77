"""Objective mapping for xarray. Importing the package registers ``.objmap`` on Datasets and DataArrays."""

from typing import TYPE_CHECKING, Any

from . import registration, tutorial  # noqa: F401
from .assimilation.dynamics import (
    Advection,
    Coarse,
    Ensemble,
    LinearDynamics,
    ModelError,
    Modes,
    Persistence,
    Steady,
)
from .data.grids import grid, track
from .exceptions import ObjmapError, ObjmapWarning
from .model.covariance import Covariance
from .model.families import Exponential, Gaussian, Markov, Matern, Spherical, Tabulated
from .model.noise import Noise
from .model.operators import Average, Derivative, Divergence, Integral, Vorticity
from .model.parameters import Cross
from .model.physics import rossby_radius
from .model.subjects import Currents, Field
from .model.trend import Trend

if TYPE_CHECKING:
    from .reconstruction.estimator import Reconstruction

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
    "Integral",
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
    from .reconstruction.estimator import Reconstruction

    return Reconstruction


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
