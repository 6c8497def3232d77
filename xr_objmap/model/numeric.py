"""A bound model with no unknowns as the solver takes it: a `Kernel`, and a nugget for each channel."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from ..exceptions import ObjmapError
from ..kernels.anisotropy import Metric, Warp
from ..kernels.base import Kernel
from ..kernels.contours import ContourWarp
from ..kernels.correlations import Correlation, Term
from ..kernels.functionals import VALUE, Functionals, LinearFunctional, SharedError
from ..numerics.arrays import Floats
from ..numerics.geometry import KM_PER_DEGREE
from ..numerics.grid import Surface, SurfaceProduct
from .covariance import Component, Covariance, components, length_axes, parameters_of, smoothness, value_of
from .families import Exponential
from .family import Family
from .frame import Frame, varying_field
from .noise import POSITION, ROW, is_nugget, is_shared, label_key
from .parameters import ANGLE, ASPECT, CONTOUR, RATIO, SCALE, VARIANCE, Key, check_definite

#: Stands for "any number of dimensions" where a family is asked for a valid correlation.
_EVERY_DIMENSION = 99


def kernel_of(frame: Frame, bound: Covariance) -> Kernel:
    """The signal, and the errors that observations share."""
    matrices = (
        (term, _matrix(frame, term) * prod(map(_mean_square_scale, term.factors)))
        for term in bound.terms
        if not term.is_noise
    )
    signal = [(term, matrix) for term, matrix in matrices if matrix.any()]
    variances = sum((np.diag(matrix) for _, matrix in signal), np.zeros(len(frame.fields)))
    if not variances[0] > 0:
        raise ObjmapError(
            "The signal's variance is zero, so the system is singular. Give a positive variance."
        )
    terms = []
    for term, matrix in signal:
        # A term counts in the searches by its largest share of any field.
        weight = float(np.max(np.diag(matrix) * (variances[0] / variances.clip(1e-300))))
        correlations = tuple(_correlation(frame, part) for part in term.factors)
        terms.append(Term(weight, correlations, tuple(map(tuple, (matrix / weight).tolist()))))
        _check_smoothness(frame, term, terms[-1])
    kernel = Kernel(frame.space, tuple(terms), frame.channels)
    first_family = signal[0][0].factors[0]
    shared = (
        _shared_error(frame, part, kernel, first_family) for part in components(bound) if is_shared(part)
    )
    return replace(kernel, shared=tuple(shared))


def channel_nuggets(frame: Frame, bound: Covariance, grows: frozenset[int]) -> tuple[Floats, Floats]:
    """The nugget of each channel: the part that grows with a slice's signal, and the part that is held.

    `grows` has the components, beside ratios, that do.
    """
    growing = np.zeros(len(frame.observed))
    held = np.zeros(len(frame.observed))
    for index, part in enumerate(components(bound)):
        if not is_nugget(part):
            continue
        if value_of(part, RATIO):
            growing += _from_ratio(frame, part, kernel_of(frame, bound))
        elif index in grows:
            growing += np.diag(_matrix(frame, part))
        else:
            held += np.diag(_matrix(frame, part))
    return growing, held


def nugget_factors(frame: Frame, bound: Covariance, at: Functionals) -> Floats | None:
    """What any ``scale=`` multiplies each row's nugget by, or None if no nugget has one.

    The nugget is that of `channel_nuggets` and `nugget_of`, which take no account of a scale.
    """
    nuggets = [part for part in components(bound) if is_nugget(part)]
    if not any(SCALE in parameters_of(part).fields for part in nuggets):
        return None
    plain = np.zeros(len(at))
    scaled = np.zeros(len(at))
    for part in nuggets:
        if value_of(part, RATIO):
            variances = _from_ratio(frame, part, kernel_of(frame, bound))
        else:
            variances = np.diag(_matrix(frame, part))
        surface = _surface(frame, part, SCALE)
        factor = _mean_square_scale(part) * (1.0 if surface is None else surface(at.position))
        plain += variances[at.channel]
        scaled += variances[at.channel] * factor
    return np.divide(scaled, plain, out=np.ones(len(at)), where=plain > 0)


def _mean_square_scale(part: Component) -> float:
    """A kernel's variances are typical ones, so they take this, and its surfaces the rest of a scale."""
    scale = parameters_of(part).fields.get(SCALE)
    return 1.0 if scale is None else scale.typical(2).value ** 2


def typical_variances(frame: Frame, term: Covariance, variance: float) -> Floats:
    """The order of a bound term's variances. `variance` is that of the data, if they are of one channel."""
    spreads = frame.spreads if len(frame.observed) > 1 else (variance,)
    scale: float = prod(map(_mean_square_scale, term.factors))
    if term.is_noise:
        return np.array([spreads[list(frame.observed).index(name)] / scale for name in frame.names(term)])
    given = {axis: length for part in term.factors for axis, length in _lengths(frame, part).items()}
    lengths = np.array([given.get(axis, np.inf) for axis in frame.space.axes])
    if frame.space.sphere:
        lengths[: len(frame.space.horizontal)] /= KM_PER_DEGREE
    return np.array(
        [_explaining_variance(frame, name, spreads, lengths) / scale for name in frame.names(term)]
    )


def _explaining_variance(frame: Frame, name: str, spreads: Sequence[float], lengths: Floats) -> float:
    """The variance of a field that would explain the channel that sees it most directly."""
    index = list(frame.fields).index(name)
    found = []
    for functional, at, spread in zip(frame.channels.observed, frame.examples, spreads, strict=True):
        own = LinearFunctional(tuple(pair for pair in functional.derivatives if pair[0].field == index))
        gain = sum(
            np.mean(np.square(weight.sum(axis=1))) / prod(lengths[column] for column in wrt) ** 2
            for (_, wrt), weight in own.weights(frame.space, at).items()
        )
        if gain:
            found.append((own.order, spread / gain))
    if not found:
        raise ObjmapError(f"No observation depends on {name!r}, so its variance cannot be fitted.")
    return float(min(found, key=lambda pair: pair[0])[1])


def _matrix(frame: Frame, term: Covariance) -> Floats:
    """A bound term's variances and covariances, over all the fields or all the channels."""
    names = frame.names(term)
    own = np.ones((1, 1))
    for part in term.factors:
        size = range(len(part.coupled))
        if size:
            own = own * np.array([[value_of(part, Key.entry(i, j)) for j in size] for i in size])
        else:
            own = own * value_of(part, VARIANCE)
    if len(own) > 1:
        check_definite(names, own)
    known = list(frame.observed if term.is_noise else frame.fields)
    index = [known.index(name) for name in names]
    result = np.zeros((len(known), len(known)))
    result[np.ix_(index, index)] = own
    return result


def _from_ratio(frame: Frame, part: Component, kernel: Kernel) -> Floats:
    """The variance in each channel of noise that is given as a ratio to the signal."""
    ratio = value_of(part, RATIO)
    result = np.zeros(len(frame.observed))
    for channel, name in enumerate(frame.observed):
        if not ratio or name not in frame.names(part):
            continue
        if frame.channels.observed == (VALUE,) and len(frame.fields) == 1:
            result[channel] = ratio * kernel.variance
        else:
            result[channel] = ratio * kernel.signal(kernel.embed(frame.examples[channel])).mean()
    return result


def _shared_error(frame: Frame, part: Component, kernel: Kernel, first_family: Component) -> SharedError:
    key = label_key(part)
    decay = None
    if length_axes(part) or SCALE in parameters_of(part).fields:
        decay = _correlation(frame, part, first_family if key == POSITION else None)
    covariance = _matrix(frame, part) + np.diag(_from_ratio(frame, part, kernel))
    covariance *= _mean_square_scale(part)
    return SharedError(frame.labels.index(key), covariance, decay, reaches=key not in (ROW, POSITION))


def _lengths(frame: Frame, part: Component) -> dict[str, float]:
    """A bound component's length along each mapped axis that it has one for."""
    lengths = {
        axis: value_of(part, Key("length", key)) for key in length_axes(part) for axis in frame.spanned(key)
    }
    aspect = value_of(part, ASPECT)
    if aspect:
        lengths["x"] *= aspect**0.5
        # Across a flow, it is the flow's own coordinate that shortens the length.
        lengths["y"] *= aspect ** (0.5 if _follows_flow(part) else -0.5)
    return lengths


def _follows_flow(part: Component) -> bool:
    followed = parameters_of(part).follow
    return followed is not None and followed.is_flow


def _warps(frame: Frame, part: Component, horizontal: Sequence[float]) -> tuple[Warp, ...]:
    """The coordinates that a coast and a followed field add, for a part with these horizontal lengths."""
    warps: list[Warp | None] = []
    if frame.coast is not None and horizontal and not part.is_noise:
        length = prod(horizontal) ** (1 / len(horizontal))
        warps.append(frame.coast.warp(length, parameters_of(part).provisional))
    contours = frame.contours_of(part)
    if contours is not None and not _follows_flow(part):
        warps.append(ContourWarp(contours, value_of(part, CONTOUR)))
    elif contours is not None and value_of(part, ASPECT) > 1:
        warps.append(ContourWarp(contours, horizontal[0] / (value_of(part, ASPECT) ** 2 - 1) ** 0.5))
    return tuple(filter(None, warps))


def _correlation(frame: Frame, part: Component, like: Component | None = None) -> Correlation:
    """A shared error decays exponentially, unless it is `like` a family."""
    family = next(one for one in (part, like, Exponential()) if isinstance(one, Family))
    space = frame.space
    given = _lengths(frame, part)
    horizontal = [axis in given for axis in space.horizontal]
    if space.sphere and any(horizontal) != all(horizontal):
        raise ObjmapError(
            "On the sphere a part needs both an east and a north length, or neither, but "
            f"{type(part).__name__} has one. Give the other, however long."
        )
    velocity = tuple(value_of(part, Key("velocity", axis)) for axis in space.axes) if any(horizontal) else ()
    if any(velocity) and "time" not in given and space.sphere:
        raise ObjmapError(
            "On the sphere, features that travel need a time length in the same part, however long: "
            "length={'horizontal': ..., 'time': ...}."
        )
    varied = {
        axis: _surface(frame, part, Key("length", key))
        for key in length_axes(part)
        for axis in frame.spanned(key)
    }
    scales = tuple(varied.get(axis) for axis in space.axes) if any(varied.values()) else ()
    if scales and any(velocity):
        raise ObjmapError(
            "Features that travel cannot have lengths that vary in space. Give one or the other."
        )
    lengths = tuple(given.get(axis, np.inf) for axis in space.axes)
    angle = np.radians(value_of(part, ANGLE))
    warps = _warps(frame, part, [given[axis] for axis in space.horizontal if axis in given])
    metric = Metric(space, lengths, angle, velocity, scales, _size(frame, part), warps)
    dimensions = len(given)
    by_water = frame.coast is not None and any(horizontal) and not part.is_noise
    if metric.curved or scales or warps or by_water:  # each of these constructions needs it
        dimensions = _EVERY_DIMENSION
    elif space.sphere and any(horizontal):
        dimensions += 3 - len(horizontal)
    return Correlation(family._shape(dimensions), metric, smoothness(family))


def _size(frame: Frame, part: Component) -> Surface | SurfaceProduct | None:
    """The variance at each place, over the typical one."""
    found = tuple(filter(None, (_surface(frame, part, key) for key in (VARIANCE, SCALE))))
    return SurfaceProduct(found) if len(found) > 1 else next(iter(found), None)


def _surface(frame: Frame, part: Component, key: Key) -> Surface | None:
    found = varying_field(part, key)
    if found is None:
        return None
    if frame.surfaces is None:
        raise ObjmapError("A covariance that varies in space cannot be used here. Give single values.")
    return frame.surfaces(*found)


def _has_own_formula(part: Component) -> bool:
    """Whether a user's class says what the correlation is."""
    users = (kind for kind in type(part).__mro__ if not kind.__module__.startswith("xr_objmap."))
    return any(vars(kind).keys() & {"_correlation", "_shape"} for kind in users)


def _check_smoothness(frame: Frame, term: Covariance, numeric: Term) -> None:
    """Refuse a derivative that the fields of a term do not have."""
    derivatives = (deriv for functional in frame.channels.every for deriv, _ in functional.derivatives)
    taken = {deriv.partial for deriv in derivatives if numeric.coupling[deriv.field][deriv.field]}
    for part, correlation in zip(term.factors, numeric.correlations, strict=True):
        order = max((sum(column in correlation.metric.active for column in wrt) for wrt in taken), default=0)
        if order and _has_own_formula(part):
            raise ObjmapError(
                f"{type(part).__name__} has its own correlation, whose derivatives are not known. Use "
                "Markov, Gaussian or Matern."
            )
        if order >= correlation.smoothness:
            raise ObjmapError(
                f"{type(part).__name__} is too rough: such a field has no "
                f"{('first', 'second')[order - 1]} derivative. Use {'Markov, ' * (order == 1)}Gaussian, "
                f"or Matern with nu above {order}."
            )
        if order > 1 and correlation.metric.varies:
            raise ObjmapError("A covariance that varies in space has first derivatives, but no second ones.")
