"""The search for the most likely model: over its parameters, and among families from rough to smooth."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.covariance import Covariance, components, sum_of
from ..model.noise import is_nugget
from ..model.numeric import kernel_of
from ..model.parameters import ANGLE, ASPECT, VARIANCE, Key
from ..numerics.arrays import Floats
from ..solvers.resources import thread_pool
from .data import FittingData
from .fisher_scoring import Minimum, minimise
from .parameters import FreeParameters
from .reml import BLOCK, Objective
from .result import FitResult

#: Blocks of the likelihood for the first search, for choosing the family, and for the last search.
_ROUGH = 10
_CHOICE = 32
_FINE = 160
#: The blocks times the parameters of the last search for an automatic model.
_EFFORT = 240
#: A rougher family is kept unless a smoother one lowers the deviance by more than this.
_MARGIN = 4.0
#: A scan that shortens a length by more than this, as a logarithm, may have gone astray.
_FAR = 4.0
#: A share of the signal's variance.
_SOME_NOISE = 0.02


def fit_likelihood(data: FittingData, models: Sequence[Covariance], say: Callable[[str], None]) -> FitResult:
    """The best of some bound models, which differ only in their family and run from rough to smooth."""
    options = [FreeParameters.for_data(data, model) for model in models]
    with thread_pool() as pool:
        parameters = options[len(options) // 3]
        say("searching for the lengths")
        x = first_lengths(data, parameters, pool)
        objective = Objective.of(data, parameters, x, 2 * _ROUGH, pool, BLOCK // 2, rough=True)
        x = _turn(objective, parameters, descend(objective, parameters, x, 0.5, settled=2.0)).x
        if len(options) > 1:
            parameters, x = _choose(Objective.of(data, parameters, x, _CHOICE, pool), options, x, say)
        say("refining")
        return _finish(data, parameters, x, next(i for i, u in enumerate(options) if u is parameters), pool)


def first_lengths(data: FittingData, parameters: FreeParameters, pool: Executor) -> Floats:
    """A start from a `scan`. With several axes there is another, on blocks that suit what the first found."""
    start = parameters.vector("start")
    several = len(data.frame.space.axes) > 2
    x = start
    for _ in range(1 + several):
        x = scan(Objective.of(data, parameters, x, _ROUGH, pool, BLOCK // 2), parameters, x)
    if not several or (start - x).max(initial=0.0) < _FAR:
        return x
    # Along a track, a very short length in time can stand in for that in space. A descent shortens both.
    ends = []
    for first in (x, start):
        objective = Objective.of(data, parameters, first, 2 * _ROUGH, pool, BLOCK // 2, rough=True)
        ends.append(descend(objective, parameters, first, 0.5, most=8, settled=2.0).x)
    # Both are judged on the blocks that suit either.
    judges = [Objective.of(data, parameters, end, 4 * _ROUGH, pool, BLOCK // 2) for end in ends]
    deviances = np.sum([[score.deviance for score in judge(parameters, ends)] for judge in judges], axis=0)
    return ends[int(deviances.argmin())]


def _choose(
    objective: Objective, options: list[FreeParameters], x: Floats, say: Callable[[str], None]
) -> tuple[FreeParameters, Floats]:
    """Walk from the family that was searched towards smoother ones or, if they do worse, rougher ones."""
    first = len(options) // 3
    minima: dict[int, Minimum] = {}

    def deviance(index: int, neighbour: int) -> float:
        say(f"trying {type(next(components(options[index].model))).__name__}")
        start = minima[neighbour].x if neighbour in minima else x
        start = _translated(objective.data, options[neighbour], options[index], start)
        minima[index] = descend(objective, options[index], start, 0.3)
        return minima[index].deviance

    deviance(first, first)
    for index in range(first + 1, len(options)):
        if deviance(index, index - 1) > minima[index - 1].deviance:
            break
    best = min(minimum.deviance for minimum in minima.values())
    if first and minima[first].deviance <= best + _MARGIN:
        best = min(best, deviance(first - 1, first))
    chosen = min(index for index, minimum in minima.items() if minimum.deviance <= best + _MARGIN)
    return options[chosen], minima[chosen].x


def is_needed(data: FittingData, models: Sequence[Covariance]) -> bool:
    """Whether the last term of some bound models explains clearly more than the others do alone."""
    model = models[len(models) // 3]
    minima = []
    options = [FreeParameters.for_data(data, m) for m in (model, sum_of(list(model.terms[:-1])))]
    with thread_pool() as pool:
        objective = Objective.of(data, options[0], options[0].vector("start"), _ROUGH, pool)
        for parameters in options:
            minima.append(
                descend(objective, parameters, scan(objective, parameters, parameters.vector("start")), 1.0)
            )
    return minima[0].deviance < minima[1].deviance - 3 * _MARGIN


def refine(data: FittingData, model: Covariance, earlier: FitResult) -> FitResult:
    """Fit a bound model that has the same unknowns as an earlier one, starting where that ended."""
    parameters = FreeParameters.for_data(data, model)
    with thread_pool() as pool:
        return _finish(data, parameters, earlier.x, earlier.choice, pool)


def refit(data: FittingData, earlier: FitResult) -> FitResult:
    """Fit the same parameters to the same observations on another scale."""
    with thread_pool() as pool:
        return polish(data, earlier.parameters, earlier.x, pool)


def polish(data: FittingData, parameters: FreeParameters, x: Floats, pool: Executor) -> FitResult:
    """The last search for a model that was chosen. One with many parameters gets fewer blocks."""
    objective = Objective.of(data, parameters, x, min(_FINE, _EFFORT // max(len(x), 1)), pool)
    x = _with_enough_noise(objective, parameters, x)
    enough = max(0.1, objective.size / 2000)
    return _result(objective, parameters, descend(objective, parameters, x, enough, most=4), 0)


def _finish(
    data: FittingData, parameters: FreeParameters, x: Floats, choice: int, pool: Executor
) -> FitResult:
    if sum(map(len, data.series)) > 2 * _CHOICE * BLOCK:
        # Steps on fewer blocks are as good until the minimum is near.
        objective = Objective.of(data, parameters, x, _CHOICE, pool, rough=True)
        x = descend(objective, parameters, x, 2.0, most=4, settled=40.0).x
    objective = Objective.of(data, parameters, x, _FINE, pool)
    size = objective.size
    if size > _CHOICE * BLOCK:
        x = _with_enough_noise(objective, parameters, x)
    minimum = descend(objective, parameters, x, 0.002 if size < 2000 else size / 20_000)
    return replace(_result(objective, parameters, minimum, choice), is_thorough=True)


def _with_enough_noise(objective: Objective, parameters: FreeParameters, x: Floats) -> Floats:
    """`x`, or a start with more noise. A few blocks can miss the close pairs that alone show the noise."""
    parts = list(components(parameters.model))
    nuggets = np.array([is_nugget(parts[one.part]) for one in parameters.free], dtype=bool)
    noisier = np.where(nuggets, np.maximum(x, np.log(_SOME_NOISE)), x)
    if not (noisier > x + 1).any():
        return x
    here, there = objective(parameters, [x, noisier])
    return x if here.deviance <= there.deviance else noisier


def _result(objective: Objective, parameters: FreeParameters, minimum: Minimum, choice: int) -> FitResult:
    silent = objective.noise_deviance() - minimum.deviance < 2.0 + 2.0 * len(minimum.x)
    return FitResult(parameters, minimum, silent, choice)


def descend(
    objective: Objective,
    parameters: FreeParameters,
    x: Floats,
    enough: float,
    most: int = 40,
    settled: float = 0.0,
) -> Minimum:
    """The minimum near `x`, in no more than `most` steps."""
    # Ample data are searched last, from nearby. If a few steps do not settle them the model is not exact
    # anyway, and what is left to gain is within its misfit.
    steps = int(np.clip(800 // sum(len(design.blocks) for design in objective.designs), 5, most))
    settled = max(settled, (objective.size // 1500) ** 2)
    low = parameters.vector("low")
    high = parameters.vector("high")
    return minimise(partial(objective, parameters), x, low, high, enough, steps, settled)


def scan(objective: Objective, parameters: FreeParameters, x: Floats) -> Floats:
    """Try the whole range of each length and speed in turn, as the deviance is flat far from its minimum."""
    (here,) = objective(parameters, [x])
    least = here.deviance
    for i, parameter in enumerate(parameters.free):
        name = parameter.key.name
        if name == "length":
            values = np.linspace(min(parameter.low + 3.0, max(parameter.low, -1.5)), parameter.high - 3.5, 7)
        elif name == "velocity":
            values = np.array([-9, -3, -1, -0.3, 0.3, 1, 3, 9])
        else:
            continue
        trials = [np.where(np.arange(len(x)) == i, value, x) for value in values]
        deviances = [score.deviance for score in objective(parameters, trials)]
        if min(deviances) < least:
            least = min(deviances)
            x = trials[int(np.argmin(deviances))]
    return x


def _turn(objective: Objective, parameters: FreeParameters, found: Minimum) -> Minimum:
    """Start again at other angles: with equal lengths, the deviance does not say which way to turn."""
    turned = np.array([parameter.key == ANGLE for parameter in parameters.free], dtype=bool)
    held_lengths = turned.any() and not any(
        parameter.key in (Key("length", "x"), ASPECT) for parameter in parameters.free
    )
    others = (
        [found.x + step * turned for step in ((1, 2, 3) if held_lengths else (1,))] if turned.any() else []
    )
    return min([found, *(descend(objective, parameters, x, 0.5) for x in others)], key=lambda m: m.deviance)


def _translated(data: FittingData, source: FreeParameters, other: FreeParameters, x: Floats) -> Floats:
    """A start for another family: the same distance to a correlation of 0.6."""

    def knee(parameters: FreeParameters) -> float:
        r = np.geomspace(0.01, 10, 200)
        shape = kernel_of(data.frame, parameters.at(x)).correlations[0].shape
        return float(r[np.argmax(shape(r * r) < 0.6)])

    lengths = np.array(
        [u.key.name == "length" and not list(components(source.model))[u.part].is_noise for u in source.free]
    )
    noise = np.array(
        [list(components(source.model))[u.part].is_noise and u.key == VARIANCE for u in source.free]
    )
    # From next to no noise there is no slope by which a smoother family could find that it needs some.
    return np.where(noise, np.maximum(x, np.log(3e-3)), x + lengths * np.log(knee(source) / knee(other)))
