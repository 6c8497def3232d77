"""The keywords of `assimilate`, checked."""

from dataclasses import dataclass
from typing import Any

from ...model.dynamics import Dynamics, ModelError
from ...model.economies import Economy, Ensemble
from ...problems import ObjmapError, listed
from ..options import MapOptions

METHODS = ("filter", "smoother", "representer")
OUTPUTS = ("error", "skill", "background", "innovation")
ECONOMIES = "om.Coarse(4), om.Modes(100) or om.Ensemble(50)"


@dataclass(frozen=True)
class Request:
    dynamics: Dynamics
    model_error: ModelError | None
    method: str
    economy: Economy | None
    keep_state: bool
    restart: Any
    how: MapOptions

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("dynamics", Dynamics, "om.Advection(...), om.Persistence() or om.LinearDynamics(...)"),
            (
                "model_error",
                ModelError | None,
                "om.ModelError(covariance, per='1 day'), or None for a perfect model",
            ),
            ("economy", Economy | None, f"om.Steady(), {ECONOMIES}"),
        ):
            if not isinstance(value := getattr(self, name), kind):
                raise ObjmapError(f"{name}= takes {example}, not {value!r}.")
        if self.method not in METHODS:
            raise ObjmapError(f"method must be one of {listed(METHODS)}, not {self.method!r}.")
        if self.method == "representer" and (self.economy is not None or self.keep_state):
            raise ObjmapError(
                "Representers carry no covariance, so they take neither economy= nor keep_state=. Leave "
                "that out, or use method='smoother'."
            )
        if self.method == "smoother" and isinstance(self.economy, Ensemble):
            raise ObjmapError(
                "om.Ensemble serves only the filter. To smooth on a large grid use om.Coarse, om.Modes or "
                "method='representer'."
            )
