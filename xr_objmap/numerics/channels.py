"""What each observation measures, and which errors it shares with others.

After the columns that the mean uses, an observation's point has its channel (which operator it measures),
its direction, and a label for each kind of error that it shares with others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Floats, Ints
from .forms import Form
from .geometry import Space
from .kernel import Correlation


@dataclass(frozen=True)
class Channels:
    """What is observed and what is wanted."""

    observed: tuple[Form, ...]
    wanted: tuple[Form, ...]
    column: int  #: that of the channel; the direction's is the next

    def split(self, points: Floats) -> Iterator[tuple[int, Ints]]:
        """Each channel among some observations, with its rows."""
        channel = self.index(points)
        for index in range(len(self.observed)):
            if len(rows := np.flatnonzero(channel == index)):
                yield index, rows

    def index(self, points: Floats) -> Ints:
        return (
            points[:, self.column].astype(np.intp)
            if len(self.observed) > 1
            else np.zeros(len(points), np.intp)
        )

    def weights(self, form: Form, space: Space, points: Floats) -> dict[tuple[int, tuple[int, ...]], Floats]:
        return form.weights(
            space, points, points[:, self.column + 1] if points.shape[1] > self.column else 0.0
        )

    def scaled(self, observed: Floats, wanted: Floats) -> "Channels":
        pairs = ((self.observed, observed), (self.wanted, wanted))
        first, second = (tuple(f.times(float(s)) for f, s in zip(*pair, strict=True)) for pair in pairs)
        return Channels(first, second, self.column)


@dataclass(frozen=True, eq=False)
class SharedError:
    """Error that is common to observations with the same non-negative label."""

    column: int
    covariance: Floats  #: between channels
    decay: Correlation | None
    reaches: bool  #: whether a label's observations lie at more than one place

    def add_to(self, matrix: Floats, a: Floats, b: Floats, channels: Channels) -> None:
        """Add its covariance between two sets of observations."""
        same = np.where(a[:, self.column] < 0, -2, a[:, self.column])[:, None] == b[:, self.column]
        rows, columns = np.flatnonzero(same.any(axis=1)), np.flatnonzero(same.any(axis=0))
        if not len(rows):
            return
        whole = 2 * len(rows) * len(columns) > matrix.size
        where: Any = ... if whole else np.ix_(rows, columns)
        a, b, same = (a, b, same) if whole else (a[rows], b[columns], same[where])
        lone = len(self.covariance) == 1
        size = (
            self.covariance.item() if lone else self.covariance[np.ix_(channels.index(a), channels.index(b))]
        )
        common = same * size
        if self.decay is not None:
            metric = self.decay.metric
            r2, amplitude = metric.separation(metric.embed(a), metric.embed(b))
            common *= self.decay.shape(r2) if amplitude is None else self.decay.shape(r2) * amplitude
        matrix[where] += common
