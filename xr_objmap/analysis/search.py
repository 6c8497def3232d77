"""The automatic model: built up a step at a time, fitted by likelihood and judged on left-out groups.

The likelihood is ruled by the closest pairs, while a map is judged in the gaps. So a step is kept only if the
likelihood calls for it and groups that are left out whole do not speak against it.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from ..fitting.candidates import Role, Start, Structure, knee, usable_families
from ..fitting.data import FittingData
from ..fitting.groups import SCATTERED
from ..fitting.holdout import Holdout, Misses, trend_evidence
from ..fitting.parameters import FreeParameters
from ..fitting.record import Trial
from ..fitting.reml import Objective
from ..fitting.selection import descend, first_lengths
from ..kernels.basis import Basis
from ..model.covariance import Component, Covariance, components, parameters_of, smoothness
from ..model.parameters import ANGLE, ASPECT, VARIANCE, Key
from ..model.trend import Trend
from ..numerics.arrays import Floats
from .scales import (
    AxisLabels,
    Cells,
    by_depth,
    depth_nodes,
    divided,
    lattice,
    scale_at,
    spread_by_depth,
    time_nodes,
    times,
)

#: Blocks of the likelihood by which candidates are fitted and compared.
_BLOCKS = 12
#: A step must lower the deviance by this much, and by so much more for each parameter that it adds. Chance
#: does that about once in a hundred times.
_MARGIN = 4.0
_PER_PARAMETER = 2.5
#: With this much more again, the left-out groups need only not disagree.
_CLEAR = 6.0
_CERTAIN = 15.0
#: The least share of the CRPS for which a map is made slower.
_WORTH = 0.003
#: More where slopes are mapped: a short term that hardly changes a field can rule its derivatives.
_WORTH_FOR_SLOPES = 0.02
#: A fit of a candidate stops when a step gains less deviance than this.
_ENOUGH = 1.0
#: The observations that each parameter needs before it is tried.
_SUPPORT = 15
#: The most values of a scale.
_NODES = 8000

#: A mean to try, in words, and what it makes of the mean so far. None says that it does not apply.
MeanStep = tuple[str, Callable[[Trend | None], tuple[Trend, Basis] | None]]


@dataclass(frozen=True)
class Scope:
    """What a search may try."""

    held: Covariance  #: bound: the terms that the user gave, and the nugget
    means: Sequence[MeanStep]
    labels: AxisLabels
    casts: bool
    floats: bool
    crossing: float  #: as in `Structure`; zero if there are no passes
    scales: bool
    has_sites: bool  #: whether the rows with given errors stand for values on a bound


@dataclass(frozen=True)
class Setting:
    """The data about one mean and over one scale, in which deviances can be compared."""

    plain: FittingData
    mean: Trend | None = None
    scale: xr.DataArray | None = None

    @cached_property
    def data(self) -> FittingData:
        return divided(self.plain, self.scale)

    @cached_property
    def row_scales(self) -> list[Floats]:
        return [scale_at(self.plain.frame, self.scale, one.at.position) for one in self.plain.series]


@dataclass(frozen=True)
class Candidate:
    setting: Setting
    structure: Structure
    parameters: FreeParameters
    objective: Objective
    x: Floats
    deviance: float

    @property
    def model(self) -> Covariance:
        return self.parameters.at(self.x)

    @property
    def start(self) -> Start:
        return self.structure.named(self.parameters, self.x)

    def improved(self, steps: int) -> "Candidate":
        """After at most so many steps of Fisher scoring."""
        found = descend(self.objective, self.parameters, self.x, _ENOUGH, steps)
        return replace(self, x=found.x, deviance=found.deviance)


@dataclass
class Search:
    """`best` is the model so far, and each method tries one kind of step from it."""

    scope: Scope
    pool: Executor
    say: Callable[[str], None]
    best: Candidate = field(init=False)
    misses: Misses = field(init=False)
    holdout: Holdout = field(init=False)
    trials: list[Trial] = field(default_factory=list)

    def run(self, data: FittingData) -> None:
        self._begin(data)
        self._means()
        self._depth_scale()
        self._shared_errors()
        if self.best.structure.casts and self.best.setting.scale is None:
            self._depth_scale()
        self._families()
        plain = self.best.structure
        self._anisotropy()
        self._steady_term()
        self._second_scale()
        self._travel()
        if self.best.structure != plain:
            self._families(most=1)
        self._smooth_passes()
        self._time_scale()
        self._regional_scale()

    def score(self, candidate: Candidate) -> Misses:
        setting = candidate.setting
        return self.holdout.misses(setting.data, candidate.model, setting.row_scales, self.pool.map)

    @property
    def _doubt_of_more(self) -> float:
        """That for a step which slows the map. Only observations in groups mislead the likelihood."""
        return 0.5 if self.holdout.kind == SCATTERED else -0.5

    def _begin(self, data: FittingData) -> None:
        self.say("searching for the lengths")
        structure = Structure(
            {Role.MAIN: usable_families(data.frame.order)[0]}, divergent=data.frame.potential is True
        )
        setting = Setting(data)
        parameters = self._parameters(setting, structure)
        x = first_lengths(data, parameters, self.pool)
        self.best = self._placed(setting, structure, [structure.named(parameters, x)]).improved(8)
        self.holdout = Holdout.of(data, self.best.model, self.scope.has_sites)
        self.misses = self.score(self.best)
        name = type(structure.families[Role.MAIN]).__name__
        self.trials.append(Trial(f"one {name} term", float(self.misses.crps.mean()), True))

    def _parameters(self, setting: Setting, structure: Structure) -> FreeParameters:
        data = setting.data
        model = structure.model(data.frame, self.scope.held)
        return FreeParameters.for_data(data, model)

    def _placed(
        self, setting: Setting, structure: Structure, starts: Sequence[Start], like: Objective | None = None
    ) -> Candidate:
        """At the best of some starts, and on the blocks of another fit if one is given."""
        parameters = self._parameters(setting, structure)
        points = [structure.vector(parameters, start) for start in starts]
        objective = like or Objective.of(setting.data, parameters, points[0], _BLOCKS, self.pool, rough=True)
        deviances = [score.deviance for score in objective(parameters, points)]
        x = points[int(np.argmin(deviances))]
        return Candidate(setting, structure, parameters, objective, x, min(deviances))

    def _judge(
        self, step: str, candidate: Candidate, evidence: float, doubt: float = 0.0, by_log_score: bool = False
    ) -> bool:
        """Keep a candidate if it earns that. `evidence` is its gain in deviance beyond what chance gives.

        With clear evidence, it may do worse on the left-out groups by `doubt` standard errors. If that is
        negative it must do better by as many, and by enough to be worth a slower map. With less
        evidence it must do better by one more.
        """
        if evidence <= 0:
            self.trials.append(Trial(step, None, False))
            return False
        misses = self.score(candidate)
        gain, error = misses.gain_over(self.misses, by_log_score)
        kept = gain > (-doubt if evidence > _CLEAR else 1 - doubt) * error
        if doubt < 0 and not by_log_score:
            worth = _WORTH_FOR_SLOPES if candidate.parameters.frame.order else _WORTH
            kept = kept and gain > worth * float(self.misses.crps.sum())
        self.trials.append(Trial(step, float(misses.crps.mean()), kept))
        if kept:
            self.best = candidate
            self.misses = misses
        return kept

    def _try(
        self, step: str, structure: Structure, changes: Sequence[Start], doubt: float = 0.0
    ) -> Candidate | None:
        """Fit another covariance in the same setting, from the best one with each of some changes."""
        best = self.best
        count = len(self._parameters(best.setting, structure).free)
        if sum(one.values.size for one in best.setting.data.series) < _SUPPORT * count:
            return None
        self.say(f"trying {step}")
        starts = [{**best.start, **change} for change in changes]
        candidate = self._placed(best.setting, structure, starts, best.objective)
        chance = _MARGIN + _PER_PARAMETER * (count - len(best.x))
        # Most steps are not worth taking, which soon shows.
        candidate = candidate.improved(2)
        if best.deviance - candidate.deviance > chance / 3:
            candidate = candidate.improved(4)
        self._judge(step, candidate, best.deviance - candidate.deviance - chance, doubt)
        return candidate

    def _means(self) -> None:
        for step, change in self.scope.means:
            best = self.best
            found = change(best.setting.mean)
            if found is None:
                continue
            mean, basis = found
            data = best.setting.plain
            added = abs(basis.size - data.basis.size) * sum(one.values.shape[1] for one in data.series)
            # A covariance fitted without a trend has absorbed it, and one fitted with it flatters it.
            before = trend_evidence(data, best.model, data.basis, basis)
            if before < added + 1:
                self.trials.append(Trial(step, None, False))
                continue
            self.say(f"trying {step}")
            setting = Setting(replace(data, basis=basis), mean)
            starts = [best.start, *self._stretched(Role.MAIN, Role.MAIN, (-1.0,))]
            starts = [{**best.start, **start} for start in starts]
            candidate = self._placed(setting, best.structure, starts).improved(4)
            after = trend_evidence(data, candidate.model, data.basis, basis)
            evidence = np.sqrt(before * max(after, 0.0)) - _MARGIN - added - 3 * np.sqrt(added)
            # A cycle that is beyond doubt belongs in the mean, which carries it where the data are sparse.
            is_certain = mean.degree == 0 and evidence > _CERTAIN
            self._judge(step, candidate, float(evidence), np.inf if is_certain else 0.0)

    def _stretched(self, source: Role, role: Role, logs: Sequence[float]) -> Iterator[Start]:
        """The shape of one term given to another, with its lengths times each of some exponentials."""
        own = {key: x for (owner, key), x in self.best.start.items() if owner is source and key != VARIANCE}
        for log in logs:
            yield {(role, key): x + log * (key.name == "length") for key, x in own.items()}

    def _families(self, most: int = 3) -> None:
        """Walk to smoother families for as long as the likelihood grows."""
        families = usable_families(self.best.setting.plain.frame.order)
        deviance = self.best.deviance
        for family in families[families.index(self.best.structure.families[Role.MAIN]) + 1 :][:most]:
            structure = self.best.structure
            shift = [np.log(knee(structure.families[Role.MAIN]) / knee(family))]
            (start,) = self._stretched(Role.MAIN, Role.MAIN, shift)
            (potential,) = self._stretched(Role.POTENTIAL, Role.POTENTIAL, shift)
            start = {**start, **potential}
            shorter = {name: x - 0.7 * (name[1].name == "length") for name, x in start.items()}
            noisy = self._some_noise()
            noisier = {name: x + 1.5 for name, x in noisy.items()}
            changes = [{**one, **other} for one in (start, shorter) for other in (noisy, noisier)]
            step = f"{_family_name(family)} in place of {_family_name(structure.families[Role.MAIN])}"
            candidate = self._try(step, structure.with_family(Role.MAIN, family), changes, doubt=1.0)
            if candidate is None or candidate.deviance > deviance:
                return
            deviance = candidate.deviance

    def _shared_errors(self) -> None:
        if self.scope.casts:
            self._cast_errors()
        if self.scope.floats:
            sizes: list[Start] = [{(Role.FLOAT, VARIANCE): size} for size in (-4.0, -2.5, -1.0)]
            self._try(Role.FLOAT.value, replace(self.best.structure, floats=True), sizes, doubt=-0.5)
        if self.scope.crossing:
            length = Key("length", "horizontal")
            changes = [
                {
                    **shape,
                    (Role.PASS, VARIANCE): size,
                    (Role.PASS, length): self.best.start[Role.MAIN, length],
                }
                for shape in self._reshaped("time", (0.0, 1.5))
                for size in (-3.0, -1.5)
            ]
            structure = replace(self.best.structure, crossing=self.scope.crossing)
            self._try(Role.PASS.value, structure, changes, doubt=1.0)

    def _smooth_passes(self) -> None:
        """A rough signal can stand in for the error of a pass, so that neither step pays alone."""
        structure = self.best.structure
        family = structure.families[Role.MAIN]
        smoother = usable_families(1)[0]
        if not self.scope.crossing or structure.crossing or smoothness(family) > smoothness(smoother):
            return
        start = self.best.start
        length = Key("length", "horizontal")
        shift = np.log(knee(family) / knee(smoother))
        changes: list[Start] = [
            {
                **self._some_noise(),
                (Role.MAIN, length): start[Role.MAIN, length] + shift,
                **longer,
                (Role.PASS, VARIANCE): size,
                (Role.PASS, length): start[Role.MAIN, length],
            }
            for longer in self._reshaped("time", (0.0, 1.0))
            for size in (-2.5, -1.0)
        ]
        structure = replace(structure.with_family(Role.MAIN, smoother), crossing=self.scope.crossing)
        self._try(f"{_family_name(smoother)}, with {Role.PASS.value}", structure, changes, doubt=1.0)

    def _some_noise(self) -> Start:
        """From next to no noise there is no slope by which a smoother family could find its own."""
        sizes = {name: x for name, x in self.best.start.items() if name[1] == VARIANCE}
        return {name: max(x, np.log(3e-3)) for name, x in sizes.items() if isinstance(name[0], int)}

    def _cast_errors(self) -> None:
        """Try them with the family so far and, as a rough one can stand in for them, with a smoother one."""
        rough = self.best.structure.families[Role.MAIN]
        for family in dict.fromkeys([rough, usable_families(max(self.best.parameters.frame.order, 1))[0]]):
            if self.best.structure.casts:
                return
            depth = Key("length", "z")
            down = self.best.start.get((Role.MAIN, depth), 0.0)
            # The levels of a cast rule the likelihood, so the length between casts starts afresh.
            changes: list[Start] = [
                {
                    **self._some_noise(),
                    (Role.MAIN, Key("length", "horizontal")): across,
                    (Role.MAIN, depth): along,
                    (Role.CAST, depth): along,
                    (Role.CAST, VARIANCE): size,
                }
                for across in (0.0, 1.5)
                for along in ((down,) if family == rough else (down - 1.0, down - 3.0))
                for size in (-2.5, -0.5)
            ]
            step = Role.CAST.value if family == rough else f"{_family_name(family)}, with {Role.CAST.value}"
            structure = replace(self.best.structure.with_family(Role.MAIN, family), casts=True)
            self._try(step, structure, changes, doubt=1.0)

    def _reshaped(self, axis: str, logs: Sequence[float]) -> list[Start]:
        """The main term with one length times each of some exponentials."""
        name = (Role.MAIN, Key("length", axis))
        return [{name: self.best.start[name] + log} for log in logs] if name in self.best.start else [{}]

    def _add_term(self, role: Role, family: Component, logs: Sequence[float]) -> None:
        structure = self.best.structure
        shift = np.log(knee(structure.families[Role.MAIN]) / knee(family))
        structure = structure.with_family(role, family)
        if structure.turned and not structure.inherited:
            main = parameters_of(next(components(self.best.parameters.finished(self.best.x)))).numbers
            structure = replace(structure, inherited={key: main[key] for key in (ASPECT, ANGLE)})
        size = self.best.start.get((Role.MAIN, VARIANCE), 0.0)
        changes: list[Start] = []
        for log, shape in zip(
            logs, self._stretched(Role.MAIN, role, np.add(logs, shift).tolist()), strict=True
        ):
            changes.append({**shape, (role, VARIANCE): size + (-2.5 if log < 0 else -1.0)})
            if log >= 0:
                # The new term takes the large scales, and leaves the first one smaller and shorter.
                (shorter,) = self._stretched(Role.MAIN, Role.MAIN, [-0.8])
                changes.append({**shape, **shorter, (role, VARIANCE): size + 0.5})
        self._try(role.value, structure, changes, doubt=0.0 if role is Role.STEADY else self._doubt_of_more)

    def _steady_term(self) -> None:
        frame = self.best.setting.plain.frame
        if "time" in frame.space.axes and frame.space.horizontal:
            self._add_term(Role.STEADY, usable_families(frame.order)[0], (-2.5, -1.0, 0.0, 1.0))

    def _second_scale(self) -> None:
        roughest, smoother = (usable_families(self.best.setting.plain.frame.order) * 2)[:2]
        if self.best.structure.families[Role.MAIN] == roughest:
            self._add_term(Role.SECOND, smoother, (-2.0, -1.0, 0.0, 1.5))
        else:
            self._add_term(Role.SECOND, roughest, (-1.5, 0.0, 1.5))

    def _anisotropy(self) -> None:
        structure = self.best.structure
        data = self.best.setting.plain
        if len(data.frame.space.horizontal) < 2 or not data.is_areal:
            return
        changes: list[Start] = [
            {(Role.MAIN, ASPECT): 0.4, (Role.MAIN, ANGLE): angle} for angle in (0.0, 1.0, 2.0, 3.0)
        ]
        self._try("an aspect and an angle", replace(structure, turned=True), changes)

    def _travel(self) -> None:
        space = self.best.setting.plain.frame.space
        if "time" not in space.axes or not space.horizontal:
            return
        start = self.best.start
        # In the units of a vector, this speed carries a feature half its length in its lifetime.
        speed = (
            np.exp(start[Role.MAIN, Key("length", "horizontal")] - start[Role.MAIN, Key("length", "time")])
            / 2
        )
        changes: list[Start] = [
            {(Role.MAIN, Key("velocity", axis)): sign * speed}
            for axis in space.horizontal
            for sign in (-1, 1)
        ]
        self._try(
            "features that travel",
            replace(self.best.structure, travels=True),
            [{}, *changes],
            self._doubt_of_more,
        )

    def _rescaled(self, candidate: Candidate, factor: xr.DataArray, steps: int) -> Candidate:
        setting = candidate.setting
        setting = replace(setting, scale=times(setting.plain, setting.scale, factor))
        return self._placed(setting, candidate.structure, [candidate.start]).improved(steps)

    def _depth_scale(self) -> None:
        """Start from the spread at each depth, and correct that by the misses there."""
        data = self.best.setting.plain
        if not self.scope.scales or "z" not in data.frame.space.axes or len(self.misses.z) < 20 * _SUPPORT:
            return
        step = "a variance that varies with depth"
        nodes = depth_nodes(data, self.scope.labels)
        by_misses = by_depth(data.frame.space, nodes, self.misses.position, self.misses.z, 10.0)
        if nodes.size < 2 or by_misses.max() < 2 * by_misses.min():
            self.trials.append(Trial(step, None, False))
            return
        self.say(f"trying {step}")
        candidate = self._rescaled(self.best, spread_by_depth(data, nodes), 5)
        for _ in range(2):
            misses = self.score(candidate)
            candidate = self._rescaled(
                candidate, by_depth(data.frame.space, nodes, misses.position, misses.z, 10.0), 2
            )
        self._judge(step, candidate, np.inf, doubt=-2.0, by_log_score=True)

    def _time_scale(self) -> None:
        """Only a network, which sees many places at once, tells a lively time from a lively place."""
        best = self.best
        data = best.setting.plain
        space = data.frame.space
        if not self.scope.scales or "time" not in space.axes or not space.horizontal:
            return
        when = max(data.series, key=len).at.position[:, space.axes.index("time")]
        if len(when) < _SUPPORT * max(len(np.unique(when)), 20):
            return
        step = "a variance that varies in time"
        cells = Cells.of(best.setting.data, best.model, in_time=True)
        window = cells.best_window(in_time=True)
        if window is None:
            self.trials.append(Trial(step, None, False))
            return
        self.say(f"trying {step}")
        nodes = time_nodes(data, self.scope.labels, window)
        factor = times(data, None, cells.in_time(nodes, window))
        # One smoothing is drawn too far towards a constant where the spread changes several times over.
        cells = Cells.of(divided(best.setting.data, factor), best.model, in_time=True)
        factor = times(data, factor, cells.in_time(nodes, window))
        if Role.STEADY in best.structure.families:
            scales = {Role.STEADY: factor.copy(data=1 / factor.values)}
            best = replace(best, structure=replace(best.structure, scales=scales))
        self._judge(step, self._rescaled(best, factor, 3), np.inf)

    def _regional_scale(self) -> None:
        best = self.best
        space = best.setting.plain.frame.space
        count = sum(map(len, best.setting.plain.series))
        if not self.scope.scales or not space.horizontal or count < 20 * _SUPPORT:
            return
        step = "a variance that varies from place to place"
        cells = Cells.of(best.setting.data, best.model)
        window = cells.best_window()
        if window is None:
            self.trials.append(Trial(step, None, False))
            return
        self.say(f"trying {step}")
        points = np.concatenate([one.at.position for one in best.setting.plain.series])
        most = 72 if best.setting.scale is None else int(np.sqrt(_NODES / best.setting.scale.size))
        coords = lattice(space, self.scope.labels, points, window, 2.5, most)
        candidate = self._rescaled(best, cells.scale(space, coords, window), 0)
        cells = Cells.of(candidate.setting.data, candidate.model)
        candidate = self._rescaled(candidate, cells.scale(space, coords, window), 1)
        self._judge(step, candidate, np.inf, doubt=-1.0 if best.parameters.frame.order else 0.0)


def _family_name(family: Component) -> str:
    return repr(family).removesuffix("()")
