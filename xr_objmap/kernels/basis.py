"""The trend of universal kriging: its terms, as functions of position and as the functionals see them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from ..numerics.arrays import Bools, Floats
from ..numerics.geometry import HORIZONTAL, Space, longitude_span, wrap
from ..numerics.islands import Islands
from .functionals import VALUE, Channels, Functionals, LinearFunctional, central_difference

#: More terms than this, if they outnumber the observations, are refused without finding which depend.
_FEW_TERMS = 100


@dataclass(frozen=True)
class Polynomial:
    """Monomials of the first degree and above, in coordinates centred and scaled by the data.

    On the sphere the first two columns are longitude and latitude. They serve as they are for a region;
    data that go round a pole or the globe have no place to cut longitude, so those use the Cartesian
    components of the position (`cartesian` of them), which give the spherical harmonics.
    """

    columns: tuple[int, ...]
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    powers: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    longitude: bool = False
    cartesian: int = 0

    @classmethod
    def of(cls, points: Floats, columns: dict[str, int], degree: int, sphere: bool) -> "Polynomial":
        where = points[:, list(columns.values())]
        labels = list(columns)
        longitude = sphere and labels[0] == "x"
        cartesian = 0
        if longitude:
            middle, width = longitude_span(where[:, 0])
            where[:, 0] = wrap(where[:, 0], middle)
            if "y" in columns and width > 270:
                cartesian = 2 if where[:, 1].min() > 60 or where[:, 1].max() < -60 else 3
                where = _on_globe(where, cartesian)
                labels = ["X", "Y", "Z"][:cartesian] + labels[2:]
        low = where.min(axis=0)
        high = where.max(axis=0)
        powers = [
            power
            for power in sorted(
                product(range(degree + 1), repeat=len(labels)), key=lambda p: (sum(p), p[::-1])
            )
            if 0 < sum(power) <= degree and (cartesian < 3 or power[2] < 2)  # Z^2 = 1 - X^2 - Y^2
        ]
        names = (
            " ".join(label + (f"^{n}" if n > 1 else "") for label, n in zip(labels, power, strict=True) if n)
            for power in powers
        )
        scale = np.where(high > low, (high - low) / 2, 1.0)
        centre = (low + high) / 2
        return cls(
            tuple(columns.values()),
            tuple(centre),
            tuple(scale),
            tuple(powers),
            tuple(names),
            longitude,
            cartesian,
        )

    def __call__(self, points: Floats) -> Floats:
        where = points[:, self.columns]
        if self.cartesian:
            where = _on_globe(where, self.cartesian)
        elif self.longitude:
            where[:, 0] = wrap(where[:, 0], self.centre[0])
        scaled = ((where - self.centre) / self.scale).T
        return np.column_stack(
            [np.prod([c**n for c, n in zip(scaled, p, strict=True) if n], axis=0) for p in self.powers]
        )


def _on_globe(where: Floats, components: int) -> Floats:
    return np.hstack([Space(HORIZONTAL, sphere=True).cartesian(where)[:, :components], where[:, 2:]])


@dataclass(frozen=True, eq=False)
class Deflected:
    """A streamfunction's polynomial, each term with the potential flow that takes it round islands."""

    polynomial: Polynomial
    islands: Islands
    amplitudes: Floats

    @classmethod
    def of(cls, polynomial: Polynomial, islands: Islands) -> "Deflected":
        return cls(polynomial, islands, islands.amplitudes(polynomial))

    @property
    def names(self) -> tuple[str, ...]:
        return self.polynomial.names

    def __call__(self, points: Floats) -> Floats:
        return sum(map(np.matmul, self.islands.multipoles(points), self.amplitudes), self.polynomial(points))


@dataclass(frozen=True)
class Harmonic:
    column: int
    period: float
    names: tuple[str, str]

    def __call__(self, points: Floats) -> Floats:
        phase = 2 * np.pi / self.period * points[:, self.column]
        return np.column_stack([np.cos(phase), np.sin(phase)])


@dataclass(frozen=True)
class Covariate:
    column: int
    centre: float
    scale: float
    names: tuple[str]

    @classmethod
    def of(cls, points: Floats, column: int, name: str) -> "Covariate":
        low = float(points[:, column].min())
        high = float(points[:, column].max())
        return cls(column, (low + high) / 2, (high - low) / 2 or 1.0, (name,))

    def __call__(self, points: Floats) -> Floats:
        return (points[:, [self.column]] - self.centre) / self.scale


@dataclass(frozen=True)
class ClassOffsets:
    """An indicator of each class but the first, which the constant term stands for."""

    column: int
    codes: tuple[float, ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, points: Floats, column: int, name: str, meanings: Mapping[float, str]) -> "ClassOffsets":
        codes = tuple(np.unique(points[:, column]).tolist())
        names = tuple(f"{name} = {meanings.get(code) or format(code, 'g')}" for code in codes[1:])
        return cls(column, codes, names)

    def __call__(self, points: Floats) -> Floats:
        return np.equal(points[:, [self.column]], self.codes[1:]).astype(float)

    def unseen(self, codes: Floats) -> Bools:
        """Where a class has no offset, as no observation was in it."""
        return np.isfinite(codes) & ~np.isin(codes, self.codes)


@dataclass(frozen=True)
class DepthSpline:
    """A natural cubic spline in depth, constant beyond the data. The constant term completes it."""

    column: int
    knots: tuple[float, ...]

    @classmethod
    def of(cls, points: Floats, column: int, share: float = 1.0) -> "DepthSpline":
        """With a `share` of the knots that a mean profile would have."""
        depths = np.sort(points[:, column])
        most = max(int(share * min(np.sqrt(len(depths)) / 2, 12)), 2)
        knots = np.unique(depths)
        if len(knots) > most:
            knots = np.unique(depths[np.linspace(0, len(depths) - 1, most).round().astype(int)])
        return cls(column, tuple(knots))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"profile at {knot:g}" for knot in self.knots[1:])

    def __call__(self, points: Floats) -> Floats:
        if len(self.knots) < 2:
            return np.empty((len(points), 0))
        # Depth is stretched so that the knots are evenly spaced: uneven ones make a spline overshoot.
        index = np.arange(len(self.knots), dtype=float)
        position = PchipInterpolator(self.knots, index)(
            points[:, self.column].clip(self.knots[0], self.knots[-1])
        )
        return CubicSpline(index, np.eye(len(index))[:, 1:], bc_type="natural")(position)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class CycleByDepth:
    """A harmonic times a spline in depth. The plain harmonic completes it."""

    cycle: Harmonic
    spline: DepthSpline

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{wave} at {knot:g}" for wave in self.cycle.names for knot in self.spline.knots[1:])

    def __call__(self, points: Floats) -> Floats:
        shapes = self.spline(points)
        return np.hstack([wave[:, None] * shapes for wave in self.cycle(points).T])


@dataclass(frozen=True)
class Constant:
    names: tuple[str] = ("constant",)

    def __call__(self, points: Floats) -> Floats:
        return np.ones((len(points), 1))


TrendTerm = (
    Constant | Polynomial | Deflected | Harmonic | Covariate | ClassOffsets | DepthSpline | CycleByDepth
)


@dataclass(frozen=True)
class FieldTrend:
    """The terms of a mean. With none, the mean is known to be zero."""

    parts: tuple[TrendTerm, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.names)

    @property
    def size(self) -> int:
        return len(self.names)

    def round_islands(self, find: Callable[[], Islands]) -> "FieldTrend":
        """That of a streamfunction, with any horizontal polynomial's flow going round the islands."""
        parts = list(self.parts)
        for index, part in enumerate(parts):
            if isinstance(part, Polynomial) and max(part.columns) < 2 and len(find().radii):
                parts[index] = Deflected.of(part, find())
        return FieldTrend(tuple(parts))

    def __call__(self, points: Floats) -> Floats:
        return np.hstack([np.empty((len(points), 0)), *(part(points) for part in self.parts)])


@dataclass(frozen=True, eq=False)
class Basis:
    """The design matrix: the terms of each field's trend, as the channels and outputs see them."""

    space: Space
    trends: Mapping[str, FieldTrend] = field(default_factory=dict)  #: by field
    channels: Channels = field(default_factory=Channels)
    steps: Floats = field(
        default_factory=partial(np.empty, 0)
    )  #: along each axis, for derivatives of the terms

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            name if self.channels.direct else f"{name} of {owner}"
            for owner, trend in self.trends.items()
            for name in trend.names
        )

    @cached_property
    def size(self) -> int:
        return len(self.names)

    @property
    def classes(self) -> list[ClassOffsets]:
        parts = (part for trend in self.trends.values() for part in trend.parts)
        return list(dict.fromkeys(part for part in parts if isinstance(part, ClassOffsets)))

    def __call__(self, at: Functionals) -> Floats:
        """The terms of some observations, as (row, term)."""
        if len(self.channels.observed) == 1:
            return self._through(self.channels.observed[0], at)
        result = np.empty((len(at), self.size))
        for functional, rows in self.channels.split(at.channel):
            result[rows] = self._through(functional, at[rows])
        return result

    def toward(self, position: Floats) -> Floats:
        """The terms of each output at some targets, as (target, output, term)."""
        at = Functionals.at(position)
        return np.stack([self._through(functional, at) for functional in self.channels.wanted], axis=1)

    def undetermined(self, at: Functionals) -> list[str]:
        """The terms that these observations cannot tell from the terms before them."""
        terms = self(at)
        if self.channels.observed == (VALUE,):
            return dependent_terms(terms, self.names)
        # Derivatives give terms of any size, and a term that no observation can see is zero, and no fault.
        sizes = np.sqrt(np.mean(np.square(terms), axis=0))
        seen = np.flatnonzero(sizes)
        return dependent_terms(terms[:, seen] / sizes[seen], [self.names[i] for i in seen])

    def _through(self, functional: LinearFunctional, at: Functionals) -> Floats:
        trends = list(self.trends.values())
        if not self.size:
            return np.empty((len(at), 0))
        if functional == VALUE and len(trends) == 1:
            return trends[0](at.position)
        nodes = functional.nodes(self.space, at.position)
        blocks = [np.zeros((len(at), trend.size)) for trend in trends]
        for (index, wrt), weight in functional.weights(self.space, at).items():
            if blocks[index].size:
                terms = central_difference(trends[index], nodes, wrt, self.steps)
                terms = terms.reshape(len(at), len(functional.offsets), -1)
                blocks[index] += (terms * weight[:, :, None]).sum(axis=1)
        return np.hstack(blocks)


def dependent_terms(terms: Floats, names: Sequence[str]) -> list[str]:
    """The columns, each of order one, that Gaussian elimination finds in the span of those before."""
    if len(terms) < len(names) > _FEW_TERMS:
        return list(names[len(terms) :])
    left = terms.T @ terms
    found = []
    for i, name in enumerate(names):
        if left[i, i] <= 1e-11 * len(terms):
            found.append(name)
        else:
            left[i:, i:] -= np.outer(left[i, i:], left[i, i:] / left[i, i])
    return found
