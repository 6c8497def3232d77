"""A Cholesky factor that can grow, and whose solves are matrix products."""

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..problems import ObjmapError, warn
from .arrays import Floats


class Cholesky:
    """The factor ``L`` of a covariance matrix whose diagonal is of order one.

    It is held as panels of rows, each already divided by its diagonal block, so that substitution
    takes one matrix product a panel. NumPy's products release the GIL, which SciPy's triangular
    solvers do not, and only half of the matrix is stored.
    """

    def __init__(self) -> None:
        self.panels: list[Floats] = []
        self.size = 0

    def extend(self, rows: Floats) -> None:
        """Add variables, given their covariance with the earlier ones and then with themselves."""
        old, added = self.size, len(rows)
        own = rows[:, old:]
        if old:
            left = self.forward(rows[:, :old].T.copy()).T
            own = own - left @ left.T
        lower = _factorise(own)
        if old:
            lower = np.hstack([left, lower])
        height = 64 if old + added < 1500 else 256
        for start in range(0, added, height):
            stop = min(start + height, added)
            inverse = dtrtri(lower[start:stop, old + start : old + stop], lower=1)[0]
            panel = np.empty((stop - start, old + stop))
            np.matmul(-inverse, lower[start:stop, : old + start], out=panel[:, : old + start])
            panel[:, old + start :] = inverse
            self.panels.append(panel)
        self.size += added

    def forward(self, b: Floats, start: int = 0) -> Floats:
        """Overwrite `b` with ``L^-1 b``, given that its first `start` rows are done."""
        for panel in self.panels:
            stop = panel.shape[1]
            if stop > start:
                b[stop - len(panel) : stop] = panel @ b[:stop]
        return b

    def backward(self, b: Floats) -> Floats:
        """Overwrite `b` with ``L'^-1 b``."""
        for panel in reversed(self.panels):
            stop = panel.shape[1]
            start = stop - len(panel)
            spread = panel.T @ b[start:stop]
            b[:start] += spread[:start]
            b[start:stop] = spread[start:]
        return b

    def log_diagonal(self) -> Floats:
        """The logarithm of each variable's standard deviation, given those before it."""
        return -np.log(np.concatenate([np.diagonal(panel[:, -len(panel) :]) for panel in self.panels]))  # type: ignore[no-any-return]

    def leading(self, size: int, dtype: type[np.floating]) -> "Cholesky":
        """The factor of the first `size` variables alone."""
        result = Cholesky()
        for panel in self.panels:
            start = panel.shape[1] - len(panel)
            if start < size:
                result.panels.append(panel[: size - start, :size].astype(dtype, copy=False))
        result.size = size
        return result


def _factorise(matrix: Floats) -> Floats:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        pass
    # Singular models are caught when the map is set up. This is for what that check misses.
    for jitter in (1e-8, 1e-6):
        try:
            lower = np.linalg.cholesky(matrix + jitter * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            continue
        warn(
            f"A covariance matrix was singular, so a jitter of {jitter:g} of the signal variance was "
            "added to it. Add om.Noise(...) to the covariance."
        )
        return lower
    raise ObjmapError("The observations' covariance matrix is singular. Add om.Noise(...) to the covariance.")
