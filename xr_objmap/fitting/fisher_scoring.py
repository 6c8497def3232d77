"""Minimising a deviance within bounds by Fisher scoring, which needs only a few steps."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats

_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Score:
    """A deviance, and what gives its gradient and its expected second derivatives."""

    deviance: float
    derivatives: Callable[[], tuple[Floats, Floats]]
    variances: Floats | None = None  #: the most likely one of each slice, over the model's


@dataclass(frozen=True)
class Minimum:
    x: Floats
    deviance: float
    std: Floats  #: of each parameter, from the information matrix
    variances: Floats | None = None  #: as in `Score`


Evaluate = Callable[[list[Floats]], Iterable[Score]]


def minimise(
    evaluate: Evaluate,
    start: Floats,
    low: Floats,
    high: Floats,
    enough: float,
    steps: int,
    settled: float = 0.0,
) -> Minimum:
    """Fisher scoring, ``x <- x - (I + damping)^-1 gradient`` with ``I`` the expected information.

    The damping is Levenberg and Marquardt's. It takes so many `steps`, or stops when one gains under
    `enough`. A step leaves a small share of what it gained, so one that gains under `settled` is the last
    too. `evaluate` scores several points.
    """
    x = start.clip(low, high)
    (here,) = evaluate([x])
    information: Floats = np.eye(len(x))
    for _ in range(steps if len(x) else 0):
        gradient, information = here.derivatives()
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
                if abs(best - 1) > 0.25 and here.deviance - there.deviance > settled:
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
        if gain < max(enough, settled):
            break
    std = np.sqrt(2 * np.diag(np.linalg.inv(information + 1e-8 * np.eye(len(x)))))
    return Minimum(x, here.deviance, std, here.variances)
