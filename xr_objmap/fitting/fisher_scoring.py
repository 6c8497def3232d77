"""Minimising a deviance within bounds by Fisher scoring, which needs a few dozen evaluations."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats

_DELTA = 1e-4
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Score:
    """A deviance, with the standardised misfits and the log standard deviations that make it up."""

    deviance: float
    z: Floats
    log_std: Floats


@dataclass(frozen=True)
class Minimum:
    x: Floats
    deviance: float
    std: Floats  #: of each parameter, from the information matrix


Evaluate = Callable[[list[Floats]], Iterable[Score]]


def minimise(
    evaluate: Evaluate, start: Floats, low: Floats, high: Floats, enough: float, steps: int
) -> Minimum:
    """Fisher scoring, ``x <- x - (I + damping)^-1 gradient`` with ``I`` the expected information.

    The damping is Levenberg and Marquardt's. It takes so many `steps`, or stops when one gains under
    `enough`. `evaluate` scores several points.
    """
    x = start.clip(low, high)
    (here,) = evaluate([x])
    information: Floats = np.eye(len(x))
    for _ in range(steps if len(x) else 0):
        gradient, information = _derivatives(evaluate, x, here)
        free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
        trial = x
        there = here
        damping = 1e-3
        while damping < 1e9:
            step = np.zeros_like(x)
            step[free] = -np.linalg.solve(
                information[np.ix_(free, free)] + damping * np.eye(free.sum()), gradient[free]
            )
            damping *= 3
            if np.abs(step).max() > _LONGEST_STEP:
                continue
            if -gradient @ step < enough:
                break
            (score,) = evaluate([(x + step).clip(low, high)])
            if score.deviance < here.deviance:
                trial = (x + step).clip(low, high)
                there = score
                # The information is only the expected curvature. A parabola along the step corrects it.
                slope = gradient @ (trial - x)
                best = (
                    -slope / max(2 * (score.deviance - here.deviance - slope), -slope / 3)
                    if slope < 0
                    else 1.0
                )
                if abs(best - 1) > 0.25:
                    other = (x + best * (trial - x)).clip(low, high)
                    (score,) = evaluate([other])
                    if score.deviance < there.deviance:
                        trial = other
                        there = score
                break
            damping = max(damping, 0.3 * -gradient @ step / (step @ step))
        gain = here.deviance - there.deviance
        x = trial
        here = there
        if gain < enough:
            break
    return Minimum(x, here.deviance, np.sqrt(2 * np.diag(np.linalg.inv(information + 1e-8 * np.eye(len(x))))))


def _derivatives(evaluate: Evaluate, x: Floats, here: Score) -> tuple[Floats, Floats]:
    """The gradient and the expected second derivatives of the deviance, by one-sided differences."""
    moved = list(evaluate(list(x + _DELTA * np.eye(len(x)))))
    spread = np.array([score.log_std - here.log_std for score in moved]) / _DELTA
    centre = np.array([score.z - here.z for score in moved]) / _DELTA + here.z * spread
    information = 2 * centre @ centre.T + 4 * spread @ spread.T
    gradient = np.array([score.deviance - here.deviance for score in moved]) / _DELTA
    return gradient - _DELTA / 2 * np.diag(information), information
