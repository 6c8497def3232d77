"""A covariance that carries the mean about which it was chosen, and a mean that only a search chooses."""

from dataclasses import dataclass

from .covariance import Covariance, Sum
from .trend import Trend


class CyclicProfile(Trend):
    """A mean profile in depth, with harmonics whose amplitude and phase change with depth."""


@dataclass(frozen=True, repr=False, eq=False)
class AboutMean(Sum):
    """A sum whose `mean` is used unless another is given. It equals the plain sum of the same terms."""

    mean: Trend

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash((self.parts,))

    def __add__(self, other: Covariance) -> Covariance:
        if not isinstance(other, Covariance):
            return NotImplemented
        return AboutMean(self.terms + other.terms, self.mean)


def about(model: Covariance, mean: Trend | None) -> Covariance:
    """The model, carrying a mean if there is one."""
    return model if mean is None else AboutMean(model.terms, mean)


def carried_mean(model: Covariance | None) -> Trend | None:
    return model.mean if isinstance(model, AboutMean) else None
