"""Tying a covariance to several fields, and to observations that are operators on them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.channels import Channels, SharedError
from ..numerics.forms import KM_PER_DEGREE, Form
from ..numerics.geometry import HORIZONTAL
from ..numerics.joint import JointKernel
from ..numerics.kernel import Term
from ..problems import ObjmapError, listed
from . import units
from .amount import Amount
from .covariance import Covariance, Part, parts, product, total
from .cross import check_definite
from .frame import Frame, require_signal
from .noise import Noise, is_shared, is_white
from .parameters import length_keys, number
from .subjects import POTENTIAL

#: The label by which the errors of variables that were measured together are coupled.
ROW = ("",)
#: That of observations which differ in nothing that is mapped but depth, as those of one cast do.
POSITION = ("position",)


@dataclass(frozen=True, kw_only=True)
class JointFrame(Frame):
    fields: Mapping[str, str | None]  #: the units of each field that the covariance describes
    observed: Mapping[str, str | None]  #: the units of each channel's variable
    channels: Channels
    labels: Mapping[tuple[str, ...], int]  #: the column of the labels for each `by`
    spreads: tuple[float, ...]  #: the variance of each channel's values
    examples: tuple[Floats, ...]  #: a few of each channel's points
    potential: Covariance | bool = False  #: as `Currents.divergent`

    @property
    def order(self) -> int:
        return max(form.order for form in self.channels.observed + self.channels.wanted)

    @property
    def _direct(self) -> bool:
        """Whether one variable is observed, and is the field itself."""
        return list(self.observed) == list(self.fields)[:1]

    def with_noise(self, model: Covariance) -> Covariance:
        has = {
            name
            for part in parts(self._expanded(model))
            if is_white(part) or (part.is_noise and part.coupled)
            for name in self._names(part)
        }
        return total(
            [
                *model.terms,
                *(Noise(on=None if self._direct else name) for name in self.observed if name not in has),
            ]
        )

    def bind(self, covariance: Covariance) -> Covariance:
        bound = super().bind(self._expanded(covariance))
        described = {name for term in bound.terms if not term.is_noise for name in self._names(term)}
        if missing := [name for name in self.fields if name not in described]:
            raise ObjmapError(f"The covariance has no signal for {listed(missing)}. Name it in an om.Cross.")
        return bound

    def _expanded(self, model: Covariance) -> Covariance:
        """The model with each term for named variables, and with the velocity potential's terms."""
        terms = [each for term in model.terms for each in self._expand(term, model)]
        if self.potential and not any(POTENTIAL in part.coupled for part in parts(model)):
            first = next((part for part in parts(model) if not part.is_noise), None)
            like = first and first._with({"variance": None, "length": None, **_kept(first, "nu")}, {})
            given = self.potential if isinstance(self.potential, Covariance) else like
            terms += [_only(term, POTENTIAL) for term in (given.terms if given else ())]
        return total(terms)

    def _expand(self, term: Covariance, model: Covariance) -> Iterator[Covariance]:
        part, known = term.factors[0], self.observed if term.is_noise else self.fields
        named = [n for p in term.factors for n in p.coupled] + list(filter(None, [part._options.get("on")]))
        if unknown := [name for name in named if name not in known]:
            what = "observed variables" if term.is_noise else "mapped fields"
            raise ObjmapError(f"{term!r} names {listed(unknown)}, but the {what} are {listed(known)}.")
        if sum(bool(p.coupled) for p in term.factors) > 1:
            raise ObjmapError(f"In {term!r} only one factor may have an om.Cross.")
        if named or (self._direct if term.is_noise else POTENTIAL in self.fields or len(self.fields) == 1):
            yield term
        elif not term.is_noise:
            yield from (_only(term, name) for name in self.fields)
        else:
            # A size with units is for those variables that it suits, if the others have noise of their own.
            size = part._variance()
            own = {other._options.get("on") for other in parts(model)}
            for name, unit in self.observed.items():
                if not (
                    size and size.units and name in own and units.factor(size.units, unit or "", 2) is None
                ):
                    yield part._with(part._amounts, {**part._options, "on": name})

    def _names(self, term: Covariance) -> tuple[str, ...]:
        """The fields, or for noise the observed variables, that an expanded term is about."""
        coupled = next((part.coupled for part in term.factors if part.coupled), ())
        first = next(iter(self.observed if term.is_noise else self.fields))
        return coupled or (term.factors[0]._options.get("on", first),)

    def _size_units(self, part: Part, key: str) -> tuple[str | None, str, int]:
        names, known = self._names(part), self.observed if part.is_noise else self.fields
        first, second = (names[int(i)] for i in key.split(".")[1:] or (0, 0))
        if first == second:
            return known[first], repr(first), 2
        unit = units.product(known[first], known[second])
        return unit, f"{first!r} times {second!r}", 1

    def _matrix(self, term: Covariance) -> Floats:
        """A bound term's variances and covariances, over all the fields or all the channels."""
        names, known = self._names(term), list(self.observed if term.is_noise else self.fields)
        own = np.ones((1, 1))
        for part in term.factors:
            size = range(len(part.coupled))
            entries = [[number(part, f"cross.{min(i, j)}.{max(i, j)}") for j in size] for i in size]
            own = own * (np.array(entries) if part.coupled else number(part, "variance"))
        check_definite(names, own)
        result, index = np.zeros((len(known), len(known))), [known.index(name) for name in names]
        result[np.ix_(index, index)] = own
        return result

    def kernel(self, bound: Covariance) -> JointKernel:
        signal = [
            (term, matrix)
            for term in bound.terms
            if not term.is_noise and (matrix := self._matrix(term)).any()
        ]
        variances = sum((np.diag(matrix) for _, matrix in signal), np.zeros(len(self.fields)))
        require_signal(variances[0])
        terms, couplings = [], []
        for term, matrix in signal:
            # A term counts in the searches by its largest share of any field.
            weight = float(variances[0] * np.max(np.diag(matrix) / variances.clip(1e-300)))
            terms.append(Term(weight, tuple(map(self._correlation, term.factors))))
            couplings.append(matrix / weight)
            self._check_smoothness(term, terms[-1], matrix)
        kernel = JointKernel(self.space, tuple(terms), tuple(couplings), self.channels)
        shared = [
            SharedError(
                self.labels[key := label_key(part)],
                self._matrix(part) + np.diag(self._ratio(part, kernel)),
                self._correlation(part, signal[0][0].factors[0] if key == POSITION else None)
                if length_keys(part)
                else None,
                reaches=key not in (ROW, POSITION),
            )
            for part in parts(bound)
            if is_shared(part)
        ]
        return replace(kernel, shared=tuple(shared))

    def _ratio(self, part: Part, kernel: JointKernel) -> Floats:
        """The variance in each channel of noise that is given as a ratio to the signal."""
        if not (ratio := number(part, "ratio")):
            return np.zeros(len(self.observed))
        signals = (kernel.signal(points).mean() for points in self.examples)
        return np.array(
            [ratio * s * (name in self._names(part)) for name, s in zip(self.observed, signals, strict=True)]
        )

    def _check_smoothness(self, term: Covariance, numeric: Term, matrix: Floats) -> None:
        taps = [tap for form in self.channels.observed + self.channels.wanted for tap, _ in form.taps]
        for part, correlation in zip(term.factors, numeric.correlations, strict=True):
            active = correlation.metric.active
            order = max(
                (sum(c in active for c in t.partial) for t in taps if matrix[t.field, t.field]), default=0
            )
            if order >= correlation.smoothness:
                raise ObjmapError(
                    f"{type(part).__name__} is too rough: such a field has no "
                    f"{('first', 'second')[order - 1]} derivative. Use {'Markov, ' * (order == 1)}Gaussian, "
                    f"or Matern with nu above {order}."
                )
            if order > 1 and correlation.metric.varies:
                raise ObjmapError(
                    "A covariance that varies in space has first derivatives, but no second ones."
                )

    def noise(self, bound: Covariance, points: Floats, grows: frozenset[int]) -> tuple[Floats, Floats]:
        levels = np.zeros((2, len(self.observed)))
        for i, part in enumerate(parts(bound)):
            if is_white(part):
                levels[int(i not in grows)] += np.diag(self._matrix(part))
                levels[0] += self._ratio(part, self.kernel(bound)) if number(part, "ratio") else 0.0
        growing, held = levels[:, self.channels.index(points)]
        return growing, held

    def typical(self, term: Covariance, variance: float) -> Floats:
        spreads = np.array(self.spreads)
        if term.is_noise:
            return spreads[[list(self.observed).index(name) for name in self._names(term)]]
        keys = [
            (axis, number(p, f"length.{k}"))
            for p in term.factors
            for k in length_keys(p)
            for axis in self.spanned(k)
        ]
        lengths = [
            dict(keys).get(axis, np.inf)
            / (KM_PER_DEGREE if self.space.sphere and axis in HORIZONTAL else 1.0)
            for axis in self.space.axes
        ]
        return np.array([self._typical(list(self.fields).index(name), lengths) for name in self._names(term)])

    def _typical(self, field: int, lengths: list[float]) -> float:
        """The variance that would explain the channel that sees a field most directly."""
        found = []
        for form, points, spread in zip(self.channels.observed, self.examples, self.spreads, strict=True):
            own = Form(tuple((tap, factor) for tap, factor in form.taps if tap.field == field))
            weights = self.channels.weights(own, self.space, points).items()
            gain = sum(
                np.mean(np.square(w.sum(axis=1))) / prod(lengths[c] for c in p) ** 2 for (_, p), w in weights
            )
            found += [(own.order, spread / gain)] if gain else []
        if not found:
            raise ObjmapError(
                f"No observation depends on {list(self.fields)[field]!r}, so its variance cannot be fitted."
            )
        return float(min(found, key=lambda pair: pair[0])[1])


def label_key(part: Part) -> tuple[str, ...]:
    """What the observations that share an error have in common. With nothing, all of them share it."""
    return tuple(part._options.get("by", ROW if part.coupled and not length_keys(part) else ()))


def _kept(part: Part, key: str) -> dict[str, Amount | None]:
    return {key: part._amounts[key]} if key in part._amounts else {}


def _only(term: Covariance, name: str) -> Covariance:
    """A term of the signal, made to describe one named field."""
    first, *rest = term.factors
    amounts = {key: amount for key, amount in first._amounts.items() if key not in ("variance", "std")}
    first = first._with({"cross.0.0": first._variance(), **amounts}, {**first._options, "cross": (name,)})
    return product((first, *rest))
