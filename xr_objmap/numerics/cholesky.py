"""A Cholesky factor that can grow."""

import numpy as np

from ..exceptions import ObjmapError, warn
from . import lapack, products, triangular
from .arrays import Floats, Ints


class Cholesky:
    """The factor ``L`` of a covariance matrix whose diagonal is of order one.

    It is held as the panels of rows by which it grew, so little more than half of the matrix is stored.
    What lies above the diagonal is never read.
    """

    def __init__(self) -> None:
        self.panels: list[Floats] = []
        self.size = 0

    def extend(self, rows: Floats) -> None:
        """Add variables, given their covariance with the earlier ones and then with themselves.

        The array may be overwritten and kept. It is quickest in Fortran's order. In single precision, a
        matrix that seems singular raises `LinAlgError`.
        """
        if not len(rows):
            return
        rows = np.require(rows, requirements=["F", "A", "W"])
        left = rows[:, : self.size]
        own = rows[:, self.size :]
        if self.size:
            products.subtract_square(own, self.forward(left.T).T)
        _factorise(own)
        self.panels.append(rows)
        self.size += len(rows)

    def forward(self, b: Floats, start: int = 0) -> Floats:
        """Overwrite `b` with ``L^-1 b``, given that the panels before row `start` are done."""
        work = self._workable(b)
        for panel in self.panels if b.size else ():
            stop = panel.shape[1]
            if stop > start:
                first = stop - len(panel)
                if first:
                    products.subtract_product(work[first:stop], panel[:, :first], work[:first])
                triangular.solve(panel[:, first:], work[first:stop])
        return _written(b, work)

    def backward(self, b: Floats) -> Floats:
        """Overwrite `b` with ``L'^-1 b``."""
        work = self._workable(b)
        for panel in reversed(self.panels) if b.size else ():
            stop = panel.shape[1]
            first = stop - len(panel)
            triangular.solve(panel[:, first:], work[first:stop], transposed=True)
            if first:
                products.subtract_product(work[:first], panel[:, :first].T, work[first:stop])
        return _written(b, work)

    def last_rows(self, count: int) -> Floats:
        """The last rows of ``L^-1``."""
        return self.backward(np.eye(self.size, count, count - self.size, self.panels[0].dtype)).T

    def _workable(self, b: Floats) -> Floats:
        """`b` if BLAS can work in it, or else a copy."""
        if not (self.panels and b.size):
            return b
        dtype = self.panels[0].dtype
        return b if b.ndim == 2 and lapack.is_matrix(b, dtype) else np.array(b.reshape(len(b), -1), dtype)

    def log_diagonal(self) -> Floats:
        """The logarithm of each variable's standard deviation, given those before it."""
        return np.log(np.concatenate([np.diagonal(panel[:, -len(panel) :]) for panel in self.panels]))  # type: ignore[no-any-return]

    def leading(self, size: int, dtype: type[np.floating]) -> "Cholesky":
        """The factor of the first `size` variables alone."""
        result = Cholesky()
        for panel in self.panels:
            start = panel.shape[1] - len(panel)
            if start < size:
                result.panels.append(panel[: size - start, :size].astype(dtype, copy=False))
        result.size = size
        return result


def pivoted(matrix: Floats, least: float = -1.0) -> tuple[Floats, Ints]:
    """The factor of a covariance matrix, with as many columns as its rank, and the order of its rows.

    Each row in turn is the one with most variance left, down to the `least`, or to rounding. The matrix
    may be overwritten.
    """
    factors, orders = pivoted_stack(matrix[None], np.array([len(matrix)]), least)
    return factors[0], orders[0]


def pivoted_stack(matrices: Floats, sizes: Ints, least: float = -1.0) -> tuple[Floats, Ints]:
    """`pivoted` for the top corner of each of a stack of matrices, which is overwritten.

    A factor is zero past its rank, and its order past its size. Its rows past its size mean nothing.
    """
    orders = np.zeros(matrices.shape[:2], dtype=np.intp)
    ranks = np.empty_like(sizes)
    for i, size in enumerate(sizes.tolist()):
        orders[i, :size], ranks[i] = lapack.pivot(matrices[i, :size, :size].T, least)
    rows = np.arange(matrices.shape[1])
    columns = np.arange(ranks.max())
    factors = matrices[:, : len(columns)].mT * (columns < ranks[:, None])[:, None]
    factors *= rows[:, None] >= columns
    return factors, orders


def _written(b: Floats, work: Floats) -> Floats:
    if work is not b:
        b[...] = work.reshape(b.shape)
    return b


def _factorise(matrix: Floats) -> None:
    original = matrix.copy("K") if matrix.dtype == np.float64 else None
    if triangular.factorise(matrix):
        return
    if original is None:
        raise np.linalg.LinAlgError("The matrix is singular in single precision.")
    # Singular models are caught when the map is set up. This is for what that check misses.
    for jitter in (1e-8, 1e-6):
        np.add(original, jitter * np.eye(len(matrix)), out=matrix)
        if triangular.factorise(matrix):
            warn(
                f"A covariance matrix was singular, so a jitter of {jitter:g} of the signal variance was "
                "added to it. Add om.Noise(...) to the covariance."
            )
            return
    raise ObjmapError("The observations' covariance matrix is singular. Add om.Noise(...) to the covariance.")


def cholesky_of(matrix: Floats) -> Cholesky:
    """The factor of a whole symmetric matrix, which is overwritten."""
    factor = Cholesky()
    factor.extend(matrix.T)
    return factor
