"""The mean of observations and outputs that are linear operators on one or more fields."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .basis import Basis
from .channels import Channels
from .forms import Form, difference
from .geometry import Space


@dataclass(frozen=True, eq=False, kw_only=True)
class JointBasis(Basis):
    """The terms of each field's mean, as the channels and outputs see them."""

    space: Space
    bases: tuple[Basis, ...]
    fields: tuple[str, ...]
    channels: Channels
    steps: Floats  #: along each axis, for derivatives of the terms

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            f"{name} of {field}"
            for basis, field in zip(self.bases, self.fields, strict=True)
            for name in basis.names
        )

    def __call__(self, points: Floats) -> Floats:
        result = np.empty((len(points), self.size))
        for channel, rows in self.channels.split(points):
            result[rows] = self._through(self.channels.observed[channel], points[rows])
        return result

    def toward(self, points: Floats) -> Floats:
        return np.stack([self._through(form, points) for form in self.channels.wanted], axis=1)

    def undetermined(self, points: Floats) -> list[str]:
        """A term that no observation can see is zero, and so no fault."""
        terms = self(points)
        sizes = np.linalg.norm(terms, axis=0)
        seen = np.flatnonzero(sizes)
        left = np.zeros(len(seen))
        found = np.abs(np.diag(np.linalg.qr(terms[:, seen] / sizes[seen], mode="r")))
        left[: len(found)] = found
        return [self.names[i] for i in seen[left < 1e-6]]

    def _through(self, form: Form, points: Floats) -> Floats:
        nodes, blocks = (
            form.nodes(self.space, points),
            [np.zeros((len(points), basis.size)) for basis in self.bases],
        )
        for (field, partial), weight in self.channels.weights(form, self.space, points).items():
            if blocks[field].size:
                terms = difference(self.bases[field], nodes, partial, self.steps)
                blocks[field] += (terms.reshape(len(points), len(form.offsets), -1) * weight[:, :, None]).sum(
                    axis=1
                )
        return np.hstack(blocks)
