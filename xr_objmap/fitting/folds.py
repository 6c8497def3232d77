"""The groups that are left out to score a model, and the observations that each is mapped from."""

from dataclasses import dataclass, field

import numpy as np

from ..kernels.base import Kernel
from ..numerics.arrays import Floats, Ints, smallest, spaced
from ..numerics.geometry import Space
from ..numerics.neighbours import compact_groups

#: With no more observations than this, every group is mapped from all the rest.
DENSE = 1300
#: The observations that a fold scores, and the neighbours that it is mapped from.
_SCORED = 12
_NEIGHBOURS = 200
#: The share of the neighbours that comes from all the rows, from a quarter and from a sixteenth of them.
_THINNED = ((1, 0.6), (4, 0.25), (16, 0.15))

#: Each direction's weight in a distance, over that of the first, as a whole power of e.
Stretch = tuple[float, ...]


@dataclass(frozen=True)
class Fold:
    left_out: Ints
    scored: Ints


def folds_of(labels: Ints, places: Floats, most: int) -> list[Fold]:
    """About so many folds, or all of few observations. The rows must be in a random order."""
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    if len(labels) <= DENSE:
        return [Fold(rows, rows) for rows in groups]
    if len(groups) == len(labels):
        # Single observations go several at a time, far enough apart that one hardly informs another.
        patches = [np.sort(rows) for rows in compact_groups(places, 8 * _SCORED)]
        patches = [patches[i] for i in spaced(np.arange(len(patches)), most)]
        turns = min(most // len(patches), 8)
        sets = [rows[turn::8] for turn in range(turns) for rows in patches]
        return [Fold(rows, rows) for rows in sets if len(rows)]
    # The rows are in a random order, so this draws groups in proportion to their size.
    groups = sorted(groups, key=lambda rows: int(rows[0]))[: 2 * most]
    random = np.random.default_rng(0)
    folds = []
    for rows in groups:
        # A wide group is scored in parts, each on a sample of its rows.
        size = max(2 * _SCORED, min(len(rows) // 8, 8 * _SCORED))
        folds += [
            Fold(rows, np.sort(rows[part])[: 2 * _SCORED]) for part in compact_groups(places[rows], size)
        ]
    count = int(np.clip(most * _SCORED / np.mean([len(fold.scored) for fold in folds]), most, 2 * most))
    return [folds[i] for i in np.sort(random.permutation(len(folds))[:count])]


@dataclass(frozen=True)
class Neighbours:
    """Those of some folds. Models whose lengths are in about the same proportions get the same ones."""

    space: Space
    points: Floats
    folds: list[Fold]
    _found: dict[Stretch, list[list[Ints]]] = field(default_factory=dict)

    def under(self, kernel: Kernel) -> list[Ints]:
        """For each fold, rows that are near it under one or another of the kernel's correlations."""
        stretches = {self._stretch(part.metric.transform) for part in kernel.correlations}
        for stretch in stretches - self._found.keys():
            self._found[stretch] = self._search(stretch)
        return [
            np.unique(
                np.concatenate([rows[: len(rows) // len(stretches) + 1] for one in own for rows in one])
            )
            for own in zip(*(self._found[stretch] for stretch in stretches), strict=True)
        ]

    def _stretch(self, transform: Floats) -> Stretch:
        logs = np.log(np.linalg.norm(transform, axis=1) + 1e-100)
        flat = max(len(logs) - len(self.space.axes) + len(self.space.horizontal), 1)
        logs[:flat] = logs[:flat].mean()
        return tuple(np.round(logs - logs[0]).clip(-100, 100).tolist())

    def _search(self, stretch: Stretch) -> list[list[Ints]]:
        cartesian = self.space.cartesian(self.points)
        places = np.ascontiguousarray(((cartesian - cartesian.mean(axis=0)) * np.exp(stretch)).T)
        norms = np.square(places).sum(axis=0)
        return [_nearest(places, norms, fold) for fold in self.folds]


def _nearest(places: Floats, norms: Floats, fold: Fold) -> list[Ints]:
    """Rows near a fold and not of it, at each density. `places` is (direction, row), with squared `norms`."""
    anchors = fold.scored[:4]
    distance = norms + (norms[anchors, None] - 2 * places[:, anchors].T @ places).min(axis=0)
    distance[fold.left_out] = np.inf
    found = []
    for thinning, share in _THINNED:
        own = distance[: max(len(distance) // thinning, _NEIGHBOURS + 1)]
        nearest = smallest(own, int(share * _NEIGHBOURS))
        found.append(nearest[np.isfinite(own[nearest])])
        distance[found[-1]] = np.inf
    return found
