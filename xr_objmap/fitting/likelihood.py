"""Fitting by restricted maximum likelihood."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from ..model.covariance import Covariance, parts, total
from ..numerics.arrays import Floats
from ..numerics.scoring import Minimum, minimise
from ..tiles.threads import thread_pool
from .evidence import Evidence
from .objective import Objective
from .outcome import Outcome
from .unknowns import Unknowns

#: Blocks of the likelihood for the first search, for choosing the family, and for the last search.
_ROUGH, _CHOICE, _FINE = 10, 32, 160
#: A rougher family is kept unless a smoother one lowers the deviance by more than this.
_MARGIN = 4.0


def fit_likelihood(evidence: Evidence, models: Sequence[Covariance], say: Callable[[str], None]) -> Outcome:
    """The best of some bound models, which differ only in their family and run from rough to smooth."""
    options = [Unknowns.of(evidence.frame, model, evidence.extents, evidence.variance) for model in models]
    with thread_pool() as pool:
        unknowns = options[len(options) // 3]
        x = unknowns.vector("start")
        say("searching for the lengths")
        for _ in range(2 if len(evidence.frame.space.axes) > 2 else 1):
            x = _scan(Objective.of(evidence, unknowns, x, _ROUGH, pool), unknowns, x)
        objective = Objective.of(evidence, unknowns, x, _ROUGH, pool)
        x = _turn(objective, unknowns, _search(objective, unknowns, x, 0.5)).x
        if len(options) > 1:
            unknowns, x = _choose(Objective.of(evidence, unknowns, x, _CHOICE, pool), options, x, say)
        say("refining")
        return _finish(evidence, unknowns, x, next(i for i, u in enumerate(options) if u is unknowns), pool)


def _choose(
    objective: Objective, options: list[Unknowns], x: Floats, say: Callable[[str], None]
) -> tuple[Unknowns, Floats]:
    """Walk from the family that was searched towards smoother ones or, if they do worse, rougher ones."""
    first = len(options) // 3
    minima: dict[int, Minimum] = {}

    def deviance(index: int, neighbour: int) -> float:
        say(f"trying {type(next(parts(options[index].model))).__name__}")
        start = minima[neighbour].x if neighbour in minima else x
        start = _translated(objective.evidence, options[neighbour], options[index], start)
        minima[index] = _search(objective, options[index], start, 0.3)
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


def is_needed(evidence: Evidence, models: Sequence[Covariance]) -> bool:
    """Whether the last term of some bound models explains clearly more than the others do alone."""
    model = models[len(models) // 3]
    frame, minima = evidence.frame, []
    options = [
        Unknowns.of(frame, m, evidence.extents, evidence.variance)
        for m in (model, total(list(model.terms[:-1])))
    ]
    with thread_pool() as pool:
        objective = Objective.of(evidence, options[0], options[0].vector("start"), _ROUGH, pool)
        for unknowns in options:
            minima.append(
                _search(objective, unknowns, _scan(objective, unknowns, unknowns.vector("start")), 1.0)
            )
    return minima[0].deviance < minima[1].deviance - 3 * _MARGIN


def refine(evidence: Evidence, model: Covariance, earlier: Outcome) -> Outcome:
    """Fit a bound model that has the same unknowns as an earlier one, starting where that ended."""
    unknowns = Unknowns.of(evidence.frame, model, evidence.extents, evidence.variance)
    with thread_pool() as pool:
        return _finish(evidence, unknowns, earlier.x, earlier.choice, pool)


def _finish(evidence: Evidence, unknowns: Unknowns, x: Floats, choice: int, pool: Executor) -> Outcome:
    objective = Objective.of(evidence, unknowns, x, _FINE, pool)
    size = sum(len(design.rows) for design in objective.designs)
    minimum = _search(objective, unknowns, x, 0.002 if size < 2000 else size / 20_000)
    return Outcome(
        unknowns, minimum, objective.white_deviance() - minimum.deviance < 2.0 + 2.0 * len(x), choice
    )


def _search(objective: Objective, unknowns: Unknowns, x: Floats, enough: float) -> Minimum:
    # Ample data are searched last, from nearby. If a few steps do not settle them the model is not exact
    # anyway, and what is left to gain is within its misfit.
    steps = int(np.clip(800 // sum(len(design.blocks) for design in objective.designs), 5, 40))
    low, high = unknowns.vector("low"), unknowns.vector("high")
    return minimise(partial(objective, unknowns), x, low, high, enough, steps)


def _scan(objective: Objective, unknowns: Unknowns, x: Floats) -> Floats:
    """Try the whole range of each length and speed in turn, as the deviance is flat far from its minimum."""
    for i, unknown in enumerate(unknowns.free):
        name = unknown.key.partition(".")[0]
        if name == "length":
            values = np.linspace(min(unknown.low + 3.0, max(unknown.low, -1.5)), unknown.high - 3.5, 7)
        elif name == "velocity":
            values = np.array([-9, -3, -1, -0.3, 0.3, 1, 3, 9])
        else:
            continue
        trials = [x] + [np.where(np.arange(len(x)) == i, value, x) for value in values]
        x = trials[int(np.argmin([score.deviance for score in objective(unknowns, trials)]))]
    return x


def _turn(objective: Objective, unknowns: Unknowns, found: Minimum) -> Minimum:
    """Start again at other angles: with equal lengths, the deviance does not say which way to turn."""
    turned = np.array([unknown.key == "angle" for unknown in unknowns.free], dtype=bool)
    held_lengths = turned.any() and not any(unknown.key == "length.x" for unknown in unknowns.free)
    others = (
        [found.x + step * turned for step in ((1, 2, 3) if held_lengths else (1,))] if turned.any() else []
    )
    return min([found, *(_search(objective, unknowns, x, 0.5) for x in others)], key=lambda m: m.deviance)


def _translated(evidence: Evidence, source: Unknowns, other: Unknowns, x: Floats) -> Floats:
    """A start for another family: the same distance to a correlation of 0.6."""

    def knee(unknowns: Unknowns) -> float:
        r = np.geomspace(0.01, 10, 200)
        shape = evidence.frame.kernel(unknowns.at(x)).correlations[0].shape
        return float(r[np.argmax(shape(r * r) < 0.6)])

    lengths = np.array(
        [u.key.startswith("length") and not list(parts(source.model))[u.part].is_noise for u in source.free]
    )
    noise = np.array(
        [list(parts(source.model))[u.part].is_noise and u.key == "variance" for u in source.free]
    )
    # From next to no noise there is no slope by which a smoother family could find that it needs some.
    return np.where(noise, np.maximum(x, np.log(3e-3)), x + lengths * np.log(knee(source) / knee(other)))
