"""What a fit found, what the user should hear of it, and the variance of each slice."""

from dataclasses import dataclass

import numpy as np

from ..exceptions import listed, warn
from ..model.covariance import Covariance, components, value_of
from ..model.noise import is_nugget
from ..model.numeric import channel_nuggets, kernel_of
from ..model.parameters import ASPECT, CONTOUR
from ..numerics.arrays import Bools, Floats
from ..solvers.resources import one_blas_thread
from .data import FittingData
from .fisher_scoring import Minimum
from .parameters import LONGEST, FreeParameters
from .reml import LikelihoodBlocks, likelihood_innovations, relative_noise

#: A slice with fewer degrees of freedom than this takes the variance of the others.
_FEWEST = 4


@dataclass(frozen=True)
class FitResult:
    parameters: FreeParameters
    minimum: Minimum
    silent: bool  #: whether noise alone explains the data as well
    choice: int  #: among the models that were offered
    is_thorough: bool = False  #: whether its last likelihood had as many blocks as any has

    @property
    def x(self) -> Floats:
        return self.minimum.x

    @property
    def has_long_length(self) -> bool:
        return any(_too_long(self.parameters, self.x))

    def report(self, data: FittingData, bounds: bool = True) -> None:
        """Warn of a lack of signal and, with `bounds`, of parameters that the data left open."""
        if bounds or self.silent:
            _report(data, self.parameters, self.minimum, self.silent)


def slice_variances(
    data: FittingData, model: Covariance, scaled: frozenset[int], wanted: Bools | None = None
) -> Floats:
    """The most likely variance of each slice over a bound model's, or NaN where its data cannot tell."""
    kernel = kernel_of(data.frame, model)
    counts = data.table.counts
    result = np.full(counts.size, np.nan)
    blocks = max(160 // counts.size, 6)
    with one_blas_thread():
        for series in data.table.series(wanted):
            # Noise of a given size is another share of each slice's variance, so those go one by one.
            apart = channel_nuggets(data.frame, model, scaled)[1].any() or series.noise.any()
            for chosen in np.arange(len(series.slices)).reshape((-1, 1) if apart else (1, -1)):
                one = series.of_slices(chosen)
                arranged = LikelihoodBlocks.of(data.basis, kernel, one, blocks)
                scale: Floats = np.ones(len(chosen))
                for _ in range(6 if apart else 1):
                    noise = relative_noise(data.frame, model, scaled, arranged, kernel.variance, scale[0])
                    found = likelihood_innovations(kernel.normalised(), arranged, noise)
                    scale = found.variances / kernel.variance
                varied = np.ptp(one.values, axis=0) > 0
                if found.freedom >= _FEWEST or counts.size == 1:
                    result[one.slices] = np.where(varied, scale, np.nan)
    return result.reshape(counts.shape)


def _too_long(parameters: FreeParameters, x: Floats) -> list[bool]:
    """For each parameter, whether it is a length far beyond the extent of the data."""
    return [
        one.key.name == "length" and one.key != CONTOUR and entry > one.high - np.log(LONGEST / 4)
        for one, entry in zip(parameters.free, x, strict=True)
    ]


def _report(data: FittingData, parameters: FreeParameters, minimum: Minimum, silent: bool) -> None:
    """Warn of a fit that found no signal, or of parameters that the data left open."""
    frame = data.frame
    name = repr(data.frame.variable)
    if silent:
        warn(
            f"The fit found no spatial signal in {name}: neighbouring observations agree no better than "
            "distant ones, so the map is little more than the mean. The data may be too sparse or too "
            "noisy, or hold outliers. If you know the scales, give them: om.Markov(length=...) + "
            "om.Noise(ratio=...)."
        )
        return
    every = list(components(parameters.at(minimum.x)))
    longest = _too_long(parameters, minimum.x)
    for parameter, x, too_long, std in zip(parameters.free, minimum.x, longest, minimum.std, strict=True):
        kind, axis, _ = parameter.key
        low = x <= parameter.low + 1e-6
        high = x >= parameter.high - 1e-6
        if parameter.key == CONTOUR or (parameter.key == ASPECT and low and not parameter.low):
            if not low or parameter.key == ASPECT:
                continue  # the data need not follow what they are offered
            warn(f"The contour length of {name} ended on its lower bound. Give it, or follow another field.")
        elif kind == "length":
            length = value_of(every[parameter.part], parameter.key)
            value = f"{length:.3g} {frame.length_units(axis) or ''}".strip()
            start = f"The {axis} length of {name}, {value},"
            if too_long:
                where = "ended on its upper bound" if high else "is near its upper bound"
                warn(
                    f"{start} {where}: the field varies on scales beyond the data's extent. The map holds "
                    "among the data. Remove a trend with mean='linear', or give the length."
                )
            elif low:
                warn(
                    f"{start} ended on its lower bound: the data are too far apart along that axis to "
                    "resolve it. Give the length if you know it."
                )
            elif std > 3:
                warn(f"{start} is hardly determined by the data. Give it if you know it.")
        elif any(longest):
            continue  # the signal's variance has grown with that length, and the others are relative to it
        elif low and is_nugget(every[parameter.part]):
            warn(
                f"The noise of {name} ended on its lower bound: the data look free of noise. If they are "
                "not, give om.Noise(std=...)."
            )
        elif (low or high) and parameter.key.pair and parameter.linear:
            names = listed(every[parameter.part].coupled)
            warn(f"The correlation of {names} ended on its bound: as far as the data tell, it is perfect.")
        elif low or high:
            part = type(every[parameter.part]).__name__
            warn(
                f"The {kind} of {part} for {name} ended on its {'lower' if low else 'upper'} bound. Give "
                "it, or simplify the model."
            )
