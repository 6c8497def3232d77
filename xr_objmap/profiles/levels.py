"""Samples of casts put on common levels. Depths increase downwards, in any one unit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats, Ints

#: The most levels that are taken over from the data, and that are made up.
_MOST_SHARED = 200
_MOST_CHOSEN = 50


@dataclass(frozen=True)
class CastSamples:
    """Sorted by cast and then by depth, with the repeats of a depth averaged."""

    cast: Ints
    depth: Floats
    value: Floats
    count: int  #: of casts, among them any with no sample

    @classmethod
    def of(cls, cast: Ints, depth: Floats, value: Floats, count: int) -> "CastSamples":
        order = np.lexsort((depth, cast))
        cast = cast[order]
        depth = depth[order]
        value = value[order]
        first = np.flatnonzero(np.append(True, (np.diff(cast) != 0) | (np.diff(depth) != 0)))
        means = np.add.reduceat(value, first) / np.diff(np.append(first, len(value)))
        return cls(cast[first], depth[first], means, count)

    def casts(self) -> Iterator[tuple[int, Floats, Floats]]:
        ends = np.searchsorted(self.cast, np.arange(self.count + 1))
        for cast in np.flatnonzero(np.diff(ends)).tolist():
            rows = slice(ends[cast], ends[cast + 1])
            yield cast, self.depth[rows], self.value[rows]

    def on(self, levels: Floats, extend: float = 0.0) -> Floats:
        """(cast, level) by linear interpolation. NaN past a cast's ends, and in a hole that others lack.

        A cast's top value also serves for levels up to `extend` above it.
        """
        values, gaps = np.full((2, self.count, len(levels)), np.nan)
        slack = 2e-7 * np.abs(levels)  # single precision
        for cast, depth, value in self.casts():
            inside = (levels >= depth[0] - extend - slack) & (levels <= depth[-1] + slack)
            values[cast] = np.where(inside, np.interp(levels, depth, value), np.nan)
            below = np.searchsorted(depth, levels - slack).clip(max=len(depth) - 1)
            above = (np.searchsorted(depth, levels + slack, side="right") - 1).clip(min=0)
            gaps[cast] = np.where(inside, depth[below] - depth[above], np.nan)
        reached = np.isfinite(gaps).any(axis=0)
        usual = np.nanmedian(np.where(reached, gaps, 0.0), axis=0)
        return np.where(gaps > np.maximum(5 * usual, 0.25 * np.ptp(self.depth)), np.nan, values)

    def levels(self) -> Floats:
        """Those that the casts share or, if each has its own, round ones that are closer near the top."""
        tops, bottoms, sizes = np.array([(depth[0], depth[-1], len(depth)) for _, depth, _ in self.casts()]).T
        distinct, uses = np.unique(self.depth, return_counts=True)
        if len(distinct) <= min(_MOST_SHARED, 1.5 * sizes.max()) and np.median(uses) > 1:
            return distinct
        top = np.sort(tops)[len(tops) // 2]
        bottom = np.sort(bottoms)[-min(max(3, len(tops) // 10), len(tops))]
        if bottom <= top:
            return np.array([top])
        count = int(np.clip(2 * np.median(sizes), 4, _MOST_CHOSEN))
        levels = top + (bottom - top) * (np.geomspace(1, 20, count) - 1) / 19
        decades = np.floor(np.log10(np.gradient(levels)))
        steps = levels / 10**decades
        steps = np.concatenate([np.ceil(steps[:1]), np.round(steps[1:-1]), np.floor(steps[-1:])])
        return np.unique((steps * 10**decades).round(int(2 - decades.min())))


def thickness(levels: Floats) -> Floats:
    """The weight of each level: its layer's thickness over the mean one, so 1 if they are evenly spaced.

    >>> thickness(np.array([0.0, 10.0, 40.0]))
    array([0.5, 1. , 1.5])
    """
    layers = np.gradient(levels) if len(levels) > 1 else np.ones(1)
    return layers / layers.mean()  # type: ignore[no-any-return]
