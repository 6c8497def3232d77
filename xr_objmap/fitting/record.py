"""What a search tried and found, as it is stored with a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Trial:
    step: str
    crps: float | None  #: on the left-out groups; None if the likelihood alone ruled it out
    kept: bool


@dataclass(frozen=True)
class Coverage:
    """How the errors of the final model met left-out observations in one part of the data."""

    where: str
    count: int
    rms_z: float
    within_95: float


@dataclass(frozen=True)
class SearchRecord:
    groups: str = ""  #: what was left out, in the plural
    trials: tuple[Trial, ...] = ()
    coverage: tuple[Coverage, ...] = ()
    distrusted: int = 0  #: the gross values that the fit passed over
    calibration: float = 1.0  #: what the most likely variances were multiplied by
