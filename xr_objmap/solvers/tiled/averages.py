"""Averages of crowded, noisy observations at every scale, to stand for them from a distance.

A rough field cannot be condensed, as each observation says something of its own to a target beside it.
Further off their weights vary slowly, so only their mean counts, and it is far less noisy than any of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...kernels.base import Kernel
from ...numerics.arrays import Floats, Ints
from ...numerics.neighbours import Bins, box_distance, cell_of
from ..kriging import KrigingSystem, Sample, pieces
from .halo import LARGEST_TILE, Probes, probe_norm

#: The rms radius that an average may have, over its distance from a target, over the tolerance.
_ANGLE = 3.0
#: A correlation that is less smooth than this, the Markov family, is rough.
_SMOOTH = 1.5
#: Observations crowd where a cell of this width, in lengths, holds this many.
_WIDTH = 1 / 8
_MANY = 32
#: A smaller crowd than this is cheap enough as it is.
SMALLEST_CROWD = 1000
#: The part of the squared tolerance that averages may lose, in a small system and in a large one. Targets
#: far from a crowd all deviate together, so that a single map may be well above the mean square.
_SIZES = (1000, 5000)
_SHARES = (0.06, 0.4)


def is_rough(kernel: Kernel) -> bool:
    """Whether observations are plain values of a field, of which some part is rough."""
    return kernel.pointwise and any(c.smoothness < _SMOOTH for c in kernel.correlations)


def crowded_rows(kernel: Kernel, sample: Sample) -> Ints:
    """The rows that crowd under a rough covariance, or none if they are few. Their noise is independent."""
    rows = np.flatnonzero(~sample.condensed & (sample.noise > 1e-12))
    if len(rows) < SMALLEST_CROWD or not is_rough(kernel):
        return rows[:0]
    bins = Bins.of(rows, list(cell_of(sample.places[rows].T, _WIDTH)))
    rows = np.sort(bins.rows[np.bincount(bins.bin)[bins.bin] >= _MANY])
    return rows if len(rows) >= SMALLEST_CROWD else rows[:0]


@dataclass(frozen=True)
class CellAverages:
    """Trees whose leaves are observations. Each other node is the weighted mean of those below it."""

    kernel: Kernel
    tolerance: float
    sample: Sample  #: the observations, and after them the averages
    tops: Ints  #: the rows that are in no average
    members: sparse.csr_array  #: the rows just below each row
    radius: Floats  #: rms, in the lengths of each correlation, as (row, correlation)

    @classmethod
    def of(cls, kernel: Kernel, sample: Sample, tolerance: float) -> "CellAverages | None":
        """None unless there is a crowd, and its noise exceeds what the signal loses between neighbours."""
        if np.count_nonzero(sample.spacing < _WIDTH / 2) < SMALLEST_CROWD or not len(
            rows := crowded_rows(kernel, sample)
        ):
            return None
        count = len(sample)
        parts = len(kernel.correlations)
        step = float(np.median(sample.spacing[rows]))
        if np.quantile(sample.noise[rows], 0.9) < _losses(kernel, np.full((1, parts), step**2)).sum():
            return None
        others = np.delete(np.arange(count), rows)
        members = sparse.csr_array((count, count))
        averages = cls(kernel, tolerance, sample, others, members, np.zeros((count, parts)))
        width = 2.0 ** np.ceil(np.log2(max(step / 1.5, 1e-7)))
        while len(rows) and width < 1:
            averages, rows = averages._raised(rows, width)
            width *= 2
        return replace(averages, tops=np.union1d(averages.tops, rows))

    def _raised(self, rows: Ints, width: float) -> tuple["CellAverages", Ints]:
        """Average these rows in cells. Also gives the rows that wider cells may still average."""
        sample = self.sample
        bins = Bins.of(rows, list(cell_of(sample.places[rows].T, width)))
        precision = 1 / sample.noise[bins.rows]
        noise = 1 / np.bincount(bins.bin, precision)
        weights = sparse.csr_array(
            (precision * noise[bins.bin], (bins.bin, bins.rows)), (len(noise), len(sample))
        )
        centres = weights @ sample.features
        offsets = np.square(sample.features[bins.rows] - centres[bins.bin])
        squares = np.square(self.radius)
        squares[bins.rows] += np.column_stack([offsets[:, c].sum(axis=1) for c in _positions(self.kernel)])
        squares = weights @ squares

        alone = np.bincount(bins.bin) == 1
        kept = ~alone & (noise >= _least_noise(self.kernel, squares, self.tolerance))
        weights = weights[kept]
        new = int(np.count_nonzero(kept))
        means = replace(
            sample.take(bins.first[kept]),
            features=centres[kept],
            noise=noise[kept],
            spacing=np.maximum.reduceat(sample.spacing[weights.indices], weights.indptr[:-1]),
            **{name: weights @ getattr(sample, name) for name in ("places", "basis", "values")},
        )
        members = sparse.vstack([self.members, weights], format="csr")
        members.resize(len(sample) + new, len(sample) + new)
        raised = replace(
            self,
            sample=Sample.join([sample, means]),
            tops=np.append(self.tops, bins.rows[~(alone | kept)[bins.bin]]),
            members=members,
            radius=np.vstack([self.radius, np.sqrt(squares[kept])]),
        )
        return raised, np.append(bins.first[alone], len(sample) + np.arange(new))

    def below(self, rows: Ints) -> tuple[Ints, Ints]:
        """The members of some rows, and for each the place of its average among those."""
        members = self.members[rows]
        return members.indices, np.arange(len(rows)).repeat(np.diff(members.indptr))

    def unevenness(self, rows: Ints) -> Floats:
        """The covariance that the signal loses across the radius of each row."""
        return _losses(self.kernel, np.square(self.radius[rows])).sum(axis=0)  # type: ignore[no-any-return]

    def seen_from(self, targets: Floats) -> Ints:
        """The fewest rows that stand for all the observations at some embedded targets."""
        boxes = [(c, targets[:, c].min(axis=0), targets[:, c].max(axis=0)) for c in _positions(self.kernel)]
        found = []
        rows = self.tops
        while len(rows):
            at = self.sample.features.take(rows, axis=0).T
            distance = np.array([box_distance(at[c], low, high) for c, low, high in boxes])
            close = (self.radius[rows] > _ANGLE * self.tolerance * distance.T + 1e-12).any(axis=1)
            found.append(rows[~close])
            rows = self.below(rows[close])[0]
        return np.sort(np.concatenate(found))


def _positions(kernel: Kernel) -> list[slice]:
    """The columns of the features that hold the position, in the lengths of each correlation."""
    return [slice(own.start, own.start + len(kernel.space.directions)) for own in kernel.columns]


def _losses(kernel: Kernel, squares: Floats) -> Floats:
    """The covariance that each correlation loses over its own squared separation, as (correlation, row)."""
    parts = [(term.variance, part) for term in kernel.terms for part in term.correlations]
    pairs = zip(parts, squares.T, strict=True)
    return np.array([size * (1 - part.shape(r2.copy())) for (size, part), r2 in pairs])


def _least_noise(kernel: Kernel, squares: Floats, tolerance: float) -> Floats:
    """The noise under which an average of this squared radius could not pass for a value at its centre.

    A rough signal hides what the average misses. The curvature of a smooth one must be lost in the noise.
    """
    smooth = np.array([part.smoothness >= _SMOOTH for part in kernel.correlations])
    return 2 * np.square(_losses(kernel, squares)[smooth] / tolerance).sum(axis=0)  # type: ignore[no-any-return]


def refine_averages(
    system: KrigingSystem, averages: CellAverages, probes: Callable[[KrigingSystem], Probes], tolerance: float
) -> tuple[KrigingSystem, float]:
    """Split the averages in a system wherever their members would tell the probes more.

    Inside a crowd the kriging weights vary slowly. Along its edges, however far off, they change sign from
    one observation to the next, as the map takes the field's slope from there. Also gives the rms deviation
    that the remaining averages cost.
    """
    full = False
    while len((below := averages.below(system.rows))[0]):
        gains = _gains(system, averages, *below, probes(system))
        order = np.argsort(probe_norm(gains), kind="stable")
        rows = system.rows[order]
        left = probe_norm(gains[order].cumsum(axis=0))
        allowed = np.interp(len(rows), _SIZES, _SHARES) * tolerance**2
        if left[-1] <= allowed or full:
            return system, float(np.sqrt(2 * left[-1]))  # the levels further down hold as much again
        added = (np.bincount(below[1], minlength=len(rows)) - 1).clip(min=0)[order]
        fewest = np.count_nonzero(len(rows) + added[::-1].cumsum() > LARGEST_TILE)
        keep = np.count_nonzero(left <= max(allowed / 2, left[-1] / 50))
        full = bool(fewest > keep)
        keep = max(keep, fewest)
        finer = averages.below(rows[keep:])[0]
        system = KrigingSystem(system.kernel, system.sample, np.append(np.sort(rows[:keep]), finer))
    return system, 0.0


def _gains(
    system: KrigingSystem, averages: CellAverages, members: Ints, parent: Ints, probes: Probes
) -> Floats:
    """About what the members of each row would explain beyond it, over the error, as (row, probe)."""
    kernel = system.kernel
    sample = system.sample
    whitened = system.factor.forward(probes.covariance(system.rows))
    error = probes.error(np.square(whitened))
    weights = system.factor.backward(whitened)
    residual = probes.covariance(members) - (weights * sample.noise[system.rows, None])[parent]
    for part in pieces(len(members), len(weights)):
        residual[part] -= sample.covariance(kernel, members[part], system.rows) @ weights
    unknown = sample.noise[members] + averages.unevenness(system.rows)[parent]
    gains = np.zeros_like(weights)
    np.add.at(gains, parent, np.square(residual) / unknown[:, None])
    return gains / error
