"""Draws from the prior of what is observed and of what is wanted, for a kernel of any kind.

Coupled fields are mixtures of independent ones, and derivatives are fine differences of the same draw.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import Floats
from .channels import SharedError
from .forms import KM_PER_DEGREE, Form, difference
from .joint import JointKernel
from .kernel import Kernel, Term
from .waves import prior_draw

#: The step of a first and of a second difference, in lengths.
_STEPS = 1e-5, 1e-3
_SIGNAL, _SHARED = range(2)


@dataclass(frozen=True)
class Draws:
    """`count` draws, which depend on nothing but the seed and the `guides` of `prior_draw`."""

    kernel: Kernel
    guides: Floats
    seed: tuple[int, ...]
    count: int

    def wanted(self, points: Floats, output: int) -> Floats:
        """One of the kernel's outputs, as (point, draw)."""
        if not isinstance(kernel := self.kernel, JointKernel):
            return prior_draw(kernel, points, self.guides, self.seed, self.count)
        return self._through(kernel, kernel.channels.wanted[output], points)

    def observed(self, points: Floats) -> Floats:
        """Observations with the errors that they share, but without their white noise."""
        if not isinstance(kernel := self.kernel, JointKernel):
            return self.wanted(points, 0)
        result = np.empty((len(points), self.count))
        for channel, rows in kernel.channels.split(points):
            result[rows] = self._through(kernel, kernel.channels.observed[channel], points[rows])
        for number, error in enumerate(kernel.shared):
            rows = np.flatnonzero(points[:, error.column] >= 0)
            for source, loads in enumerate(_loadings(error.covariance)):
                common = self._common(error, points[rows], (*self.seed, _SHARED, number, source))
                result[rows] += loads[kernel.channels.index(points[rows]), None] * common
        return result

    def _through(self, kernel: JointKernel, form: Form, points: Floats) -> Floats:
        space, result = kernel.space, np.zeros((len(points), self.count))
        nodes, weights = form.nodes(space, points), kernel.channels.weights(form, space, points)
        order = max(one.order for one in kernel.channels.observed + kernel.channels.wanted)
        for number, (term, coupling) in enumerate(zip(kernel.terms, kernel.couplings, strict=True)):
            lengths = np.min([part.metric.lengths for part in term.correlations], axis=0)
            lengths[: len(space.horizontal)] /= KM_PER_DEGREE if space.sphere else 1.0
            for source, loads in enumerate(_loadings(coupling)):
                seed = (*self.seed, _SIGNAL, number, source)
                draw = partial(
                    prior_draw,
                    Kernel(space, (term,)),
                    guides=self.guides,
                    seed=seed,
                    count=self.count,
                    order=order,
                )
                for (field, axes), weight in weights.items():
                    if loads[field] and np.isfinite(lengths[list(axes)]).all():
                        found = difference(draw, nodes, axes, lengths * _STEPS[len(axes) > 1])
                        found = found.reshape(len(points), len(form.offsets), self.count)
                        result += loads[field] * (found * weight[:, :, None]).sum(axis=1)
        return result

    def _common(self, error: SharedError, points: Floats, seed: tuple[int, ...]) -> Floats:
        """An error of variance one for each label."""
        labels = points[:, error.column].astype(np.intp)
        if error.decay is None:
            return np.random.default_rng(seed).normal(size=(labels.max(initial=0) + 1, self.count))[labels]
        decay = Kernel(self.kernel.space, (Term(1.0, (error.decay,)),))
        return prior_draw(decay, points, self.guides, seed, self.count, labels)


def _loadings(covariance: Floats) -> Floats:
    """What each of some independent sources of variance one adds to each variable, as (source, variable)."""
    size = np.sqrt(np.diag(covariance))
    scale = np.where(size > 0, size, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = variances > 1e-12
    return (size[:, None] * directions[:, kept] * np.sqrt(variances[kept])).T  # type: ignore[no-any-return]
