"""Observations as the solver takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from .arrays import Floats, Ints
from .kernel import Kernel

#: The rows of a triangle that are evaluated at a time.
_STRIP = 160


@dataclass(frozen=True)
class Sample:
    """One row for each observation. Every column of `values` is observed at every row.

    Noise is independent, but for rows with the same non-negative `cell`: the covariance of the noise
    of row ``i`` with that of another row ``j`` of its cell is ``coupling[i, slot[j]]``.
    """

    features: Floats  #: from `Kernel.embed`
    places: Floats  #: from `Kernel.places`
    noise: Floats  #: variance
    basis: Floats  #: the terms of the mean
    values: Floats
    spacing: Floats  #: from `partition.spacing`
    cell: Ints
    slot: Ints
    coupling: Floats

    @classmethod
    def of(cls, kernel: Kernel, points: Floats, noise: Floats, basis: Floats, values: Floats) -> "Sample":
        """Observations with independent noise."""
        n = len(points)
        alone, spacing = np.full(n, -1), np.full(n, np.inf)
        features, places = kernel.embed(points), kernel.places(points)
        return cls(features, places, noise, basis, values, spacing, alone, alone, np.empty((n, 0)))

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        if len(samples) == 1:
            return samples[0]
        coupling = np.zeros((sum(map(len, samples)), max(s.coupling.shape[1] for s in samples)))
        cells: list[Ints] = []
        start = offset = 0
        for s in samples:
            coupling[start : start + len(s), : s.coupling.shape[1]] = s.coupling
            cells.append(np.where(s.cell < 0, -1, s.cell + offset))
            start, offset = start + len(s), offset + int(s.cell.max(initial=-1)) + 1
        plain = (f.name for f in fields(cls) if f.name not in ("cell", "coupling"))
        joined = {name: np.concatenate([getattr(s, name) for s in samples]) for name in plain}
        return cls(**joined, cell=np.concatenate(cells), coupling=coupling)

    def __len__(self) -> int:
        return len(self.noise)

    def take(self, rows: Ints) -> "Sample":
        return Sample(*(getattr(self, f.name).take(rows, axis=0) for f in fields(self)))

    def covariance(self, kernel: Kernel, rows: Ints, columns: Ints) -> Floats:
        """Covariance, noise included, between two sets of observations. None may be in both."""
        matrix = kernel(self.features.take(rows, axis=0), self.features.take(columns, axis=0))
        self._couple(matrix, rows, columns)
        return matrix

    def among(self, kernel: Kernel, rows: Ints) -> Floats:
        """The covariance matrix of some observations, noise included."""
        matrix = self.covariance(kernel, rows, rows)
        np.einsum("ii->i", matrix)[:] += self.noise[rows]
        return matrix

    def lower_rows(self, kernel: Kernel, rows: Ints, start: int) -> Floats:
        """The rows of `among` from `start` on, in Fortran's order, with little above the diagonal."""
        count = len(rows) - start
        if (strips := round(count / _STRIP)) <= 1:
            upper = self.covariance(kernel, rows, rows[start:])
        else:
            upper, features = np.zeros((len(rows), count)), self.features.take(rows, axis=0)
            for a, b in pairwise([0, *(start + count * (i + 1) // strips for i in range(strips))]):
                first = max(a, start)
                upper[a:b, first - start :] = kernel(features[a:b], features[first:])
            self._couple(upper, rows, rows[start:])
        np.einsum("ii->i", upper[start:])[:] += self.noise[rows[start:]]
        return upper.T

    def noise_matrices(self, rows: Ints) -> Floats:
        """The noise's covariance matrix for each of a stack of sets of rows."""
        result = self.noise[rows][:, :, None] * np.eye(rows.shape[1])
        if self.coupling.size:
            cell = self.cell[rows]
            shared = np.where(cell < 0, -2, cell)[:, :, None] == cell[:, None]
            entries = (rows * self.coupling.shape[1])[:, :, None] + self.slot[rows].clip(min=0)[:, None]
            result += self.coupling.take(entries) * shared
        return result

    def _couple(self, matrix: Floats, rows: Ints, columns: Ints) -> None:
        if self.coupling.size:
            cell = self.cell[rows]
            shared = np.where(cell < 0, -2, cell)[:, None] == self.cell[columns]
            i, j = np.divmod(shared.ravel().nonzero()[0], len(columns))
            matrix[i, j] += self.coupling[rows[i], self.slot[columns][j]]
