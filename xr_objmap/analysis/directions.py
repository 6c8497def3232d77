"""From the maps of a direction's two components to the angle, its error and its draws."""

import numpy as np
import xarray as xr

from ..data.results import Estimate
from ..data.transforms import COMPONENT, Direction


def _split(both: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    return both.isel({COMPONENT: 0}), both.isel({COMPONENT: 1})


def angle_estimate(direction: Direction, found: Estimate) -> Estimate:
    """The estimate of the angle, not yet brought within one turn."""
    value = _split(found.value)
    error = None
    if found.error is not None:
        error = direction.spread(*value, (found.error**2).sum(COMPONENT, skipna=False))
    return Estimate(
        direction.angle(*value),
        error,
        None if found.skill is None else found.skill.mean(COMPONENT, skipna=False),
        None if found.background is None else direction.angle(*_split(found.background)),
        found.with_noise,
    )


def angle_draws(direction: Direction, found: Estimate, draws: xr.Variable) -> xr.Variable:
    """Each draw's departure from the map, across the mapped vector, scaled to the angle's own error."""
    assert found.error is not None
    first, second = _split(found.value)
    departures = _split(draws - found.value)
    errors = _split(found.error)
    across = departures[1] * first - departures[0] * second
    size = np.maximum(np.hypot(errors[1] * first, errors[0] * second), 1e-30)
    angle = angle_estimate(direction, found)
    assert angle.error is not None
    drawn: xr.Variable = across / size * angle.error + angle.value
    return drawn
