"""Horizontal maps of numbers that belong to whole casts: a mode's coefficients, and what short casts lack."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask import threaded

from ..analysis.fit import fit_model, lacks_signal
from ..analysis.fitted import fitted_problem
from ..analysis.maps import MappedProblem
from ..cf.attributes import difference_attributes
from ..data.options import MapOptions, Options
from ..data.problem import Problem, given_fit, read_problem
from ..exceptions import ObjmapError, silenced, warn
from ..formats.fit import load_fit
from ..model.amount import Amount
from ..model.covariance import (
    Covariance,
    axes_with_length,
    components,
    has_unknowns,
    map_components,
    parameters_of,
    sum_of,
    value_of,
    with_numbers,
)
from ..model.families import Markov
from ..model.noise import Noise, error_names, noise_options
from ..model.operators import Operator
from ..model.parameters import RATIO, VARIANCE
from ..model.physics import rossby_radius
from ..model.subjects import essence
from ..numerics.arrays import Floats
from .imputation import Imputation
from .modes import Profiles
from .record import mode_fits, mode_name

#: Fewer casts than the first cannot fit a length, and fewer than the second fit it badly.
_FEWEST = 10
_FEW = 20
#: From this many casts on, what short casts lack has lengths of its own.
_MANY = 100
#: The most bands of depth for which the error of short casts is mapped.
_BANDS = 6
#: The most vertical shapes of that error in a band. They hold all its variance at each level.
_SHAPES = 4
#: The share of the variance from which a mode's whole model is searched for. The others get one term.
_SEARCHED = 0.05
BAND = "objmap_band"


def given_models(covariance: Any, name: Hashable) -> Covariance | list[Covariance | None] | None:
    """`covariance=` as one model for all the modes, or a list with one for each."""
    if isinstance(covariance, xr.Dataset):
        fits = mode_fits(covariance, name)
        if fits:
            return [fit.covariance for fit in fits]
        fit = given_fit(covariance, name)
        if essence(fit.subject) is not None:
            raise ObjmapError(
                f"The fit given as covariance= is of {fit.subject!r}, not of {name!r} as it is. Leave it "
                "out, to have the modes fitted."
            )
        covariance = fit.covariance
    several = isinstance(covariance, list | tuple)
    for model in (covariance or [covariance]) if several else [covariance]:
        if not isinstance(model, Covariance | None):
            raise ObjmapError(
                "covariance= takes a model, such as om.Markov(length='80 km') + om.Noise(), a list with one "
                f"for each mode, or an earlier result, not {model!r}."
            )
        if model is not None and "z" in axes_with_length(model):
            raise ObjmapError(
                f"{model!r} has a length along z, but here the modes carry the vertical. Leave that length "
                "out, or use interpolate."
            )
        if model is not None and any(part.coupled or noise_options(part).on for part in components(model)):
            raise ObjmapError(
                f"{model!r} names variables, but here the modes of each variable are mapped alone. Leave out "
                "om.Cross and on=, or use interpolate."
            )
        if model is not None and error_names(model):
            raise ObjmapError(
                f"om.Noise(error={error_names(model)[0]!r}) is for single samples, but here each cast's "
                "coefficients are mapped. Give the noise as ratio=, or leave it to be fitted."
            )
    return list(covariance) if several else covariance


@dataclass(frozen=True)
class InnovationModel:
    """How the innovations of the bands that short casts lack are mapped."""

    options: Options
    variance: float  #: of the values that the covariance describes


@dataclass(frozen=True)
class ShortCasts:
    """The error that short casts add: in each band, unit fields times their vertical `loadings`.

    A band's innovation is known only as well as the casts that have it can map it. The modes' own errors
    already hold the part that would remain if all the casts had it.
    """

    bands: MappedProblem  #: zeros at the casts that have each, along `BAND`
    every: MappedProblem  #: zeros at all the casts
    shares: xr.Variable  #: of the casts that have each band
    loadings: Floats  #: (band, shape, level)
    variance: float  #: of the values that the covariance describes

    def excess(self, variance_of: Callable[[MappedProblem], xr.Variable], prior: Any = 1.0) -> xr.Variable:
        """The variance to add along `BAND`. It is the `prior` where no cast has a band."""
        own, every = ((variance_of(one) / self.variance).fillna(prior) for one in (self.bands, self.every))
        return (own - every * self.shares).clip(min=0.0)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class CastMapper:
    profiles: Profiles
    target: xr.Dataset  #: with no vertical
    options: Options  #: with no covariance
    mask: xr.DataArray | None
    stored: xr.Dataset | None = None  #: with the fit of each mode, which then serves in place of its model

    @property
    def _count(self) -> int:
        return len(self.profiles.imputation.profiles)

    def check(self, models: Sequence[Covariance | None]) -> None:
        """Refuse what would fail in a mode's map while the message can name the variable."""
        frame = self._problem(models[0]).observed.frame
        if models[0] is not None and not lacks_signal(models[0]):
            frame.bind(models[0])
        self._check_count(models)

    def _check_count(self, models: Sequence[Covariance | None]) -> None:
        """Refuse to fit lengths to too few casts, and doubt a fit to few."""
        if self._count >= _FEW or all(map(_has_lengths, models)):
            return
        axes = self.profiles.casts.observed.axes
        latitude = self.profiles.casts.latitude
        length = f"om.rossby_radius({latitude:.0f}, '2.5 m/s')"
        size = f", about {rossby_radius(latitude, 2.5).magnitude:.0f} km here" if axes.has("lat") else ""
        if axes.has("time") and axes["time"].varies and "time" in self._problem(None).observed.roles.mapped:
            length = f"{{'horizontal': {length}, 'time': '20 days'}}"
        advice = (
            f"Give the length, for instance the Rossby radius{size}: covariance=om.Markov(length={length}) + "
            "om.Noise(ratio=0.1)."
        )
        start = f"{self.profiles.casts.observed.name!r} has {self._count} casts, too few to fit a covariance"
        if self._count < _FEWEST:
            raise ObjmapError(f"{start}. {advice}")
        warn(f"{start} well. {advice}")

    def _sized(self, model: Covariance | None, scores: Floats) -> Covariance | None:
        """With few casts, a variance that is all that a model leaves open is the mode's own."""
        if model is None or self._count >= _FEW:
            return model
        unknown = [(p, key) for p in components(model) for key in parameters_of(p).unknown]
        signals = [part for part in components(model) if not part.is_noise]
        if len(signals) != 1 or unknown != [(signals[0], VARIANCE)]:
            return model
        ratio = sum(value_of(part, RATIO) for part in components(model))
        variance = Amount(float(scores @ scores) / (len(scores) - 1) / (1 + ratio))
        return map_components(model, lambda p: p if p.is_noise else with_numbers(p, {VARIANCE: variance}))

    def mode(
        self, index: int, scores: Floats, model: Covariance | None, derive: Mapping[str, Operator] | None
    ) -> MappedProblem:
        """The map of one mode's coefficients.

        The warnings are those of the leading mode. The others would repeat them, and the last are mostly
        noise, as their fitted errors say.
        """
        name = mode_name(self.profiles.casts.observed.name, index)
        options = replace(self.options, covariance=self._sized(model, scores))
        fit = None if self.stored is None else load_fit(self.stored, name)
        if fit is not None:
            # A known mean was taken from the casts of that call, and not from these.
            unknown = options.mean is None and isinstance(fit.mean, Amount)
            options = replace(options, covariance=self.stored, mean="constant" if unknown else options.mean)
        with silenced() if index else nullcontext():
            problem = self._read(name, scores, options, self.target, derive)
            if index and self._share(scores) < _SEARCHED:
                problem = _quickly_fitted(problem)
            return MappedProblem.of(problem, problem.targets(self.mask))

    def _share(self, scores: Floats) -> float:
        """Of the profiles' variance, that of the mode with these scores."""
        total = self.profiles.imputation.profiles.var(axis=0) @ self.profiles.weights
        return float(scores.var() / total) if total else 0.0

    def like(self, mode: MappedProblem, values: Floats) -> MappedProblem:
        """(cast, `BAND`) values, each mapped about a constant with the covariance of one mode."""
        options = replace(self.options, covariance=mode.fitted.fit.covariance, mean="constant")
        with silenced():
            return self._mapped("change", values, options)

    def _mapped(self, name: str, values: Floats, options: Options) -> MappedProblem:
        problem = self._read(name, values, options, self.target)
        return MappedProblem.of(problem, problem.targets(self.mask))

    def _problem(self, model: Covariance | None, scores: Floats | None = None) -> Problem:
        name = str(self.profiles.casts.observed.name)
        values = np.zeros(self._count) if scores is None else scores
        with silenced():
            return self._read(name, values, replace(self.options, covariance=model), self.target)

    def for_innovations(self, leading: Covariance | None, scores: Floats) -> InnovationModel:
        """How to map what short casts lack: by its own lengths or, with few casts, the leading mode's."""
        problem = self._problem(self._sized(leading, scores), scores)
        options = replace(self.options, mean=None, axes=problem.observed.roles.mapped)
        bands = sorted(
            self.profiles.imputation.bands, key=lambda b: -b.casts.sum() * np.square(b.loadings).sum()
        )
        values = np.column_stack([band.innovations[:, 0] for band in bands[:3]])

        def fitted(held: Covariance) -> InnovationModel:
            model = fit_model(self._read("innovation", values, options, None), held).covariance + Noise(
                ratio=1e-4
            )
            return InnovationModel(replace(options, covariance=model), float(np.nanvar(values)))

        with silenced():
            if bands[0].casts.sum() >= _MANY:
                with suppress(ObjmapError):
                    return fitted(Markov())
            model = fitted_problem(_quickly_fitted(problem)).fit.covariance
            signal = sum_of([term for term in model.terms if not term.is_noise])
            noise = Noise(ratio=max(model.noise_variance / model.signal_variance, 0.003))
            with suppress(ObjmapError):
                return fitted(
                    map_components(signal, lambda part: with_numbers(part, {VARIANCE: None})) + noise
                )
        return InnovationModel(replace(options, covariance=signal + noise), signal.signal_variance)

    def informed(self, innovations: InnovationModel) -> Imputation:
        """The short casts, with what their neighbours say of the levels that they lack."""
        imputation = self.profiles.imputation
        casts = self.profiles.casts
        known = np.hstack([band.innovations for band in imputation.bands])
        short = xr.DataArray(self.profiles.by_cast(imputation.missing.any(axis=1).astype(float)))
        with silenced():
            options = replace(innovations.options, tolerance=0.1)
            mapped = replace(self, target=casts.positions, mask=short)._mapped("innovation", known, options)
        found = mapped.estimates(MapOptions(outputs=()))[0].value
        # A small job, which is not worth sending to a cluster.
        values = found.set_dims({**casts.sizes, BAND: known.shape[1]}).compute(scheduler=threaded.get)
        return imputation.informed(values.values.reshape(len(self.profiles.used), -1)[self.profiles.used])

    def short_casts(self, innovations: InnovationModel) -> ShortCasts:
        having, loadings = self.profiles.imputation.unseen(_BANDS, _SHAPES)
        with silenced():
            bands = self._mapped("band", np.where(having.T, 0.0, np.nan), innovations.options)
            every = self._mapped("band", np.zeros(self._count), innovations.options)
        return ShortCasts(
            bands, every, xr.Variable(BAND, having.mean(axis=1)), loadings, innovations.variance
        )

    def _read(
        self,
        name: str,
        values: Floats,
        options: Options,
        target: xr.Dataset | None,
        derive: Mapping[str, Operator] | None = None,
    ) -> Problem:
        """One value, or one along `BAND`, for each cast. They are observations like any others."""
        casts = self.profiles.casts
        variable = self.profiles.by_cast(values, *(BAND,) * (values.ndim - 1))
        variable.attrs = difference_attributes(name, casts.observed.attrs.get("units"))
        return read_problem(xr.Dataset({name: variable}, casts.coords), name, options, target, derive=derive)


def _quickly_fitted(problem: Problem) -> Problem:
    """With the best single term, if its model is yet to be chosen."""
    if problem.fit is not None or not lacks_signal(problem.model):
        return problem
    fit = fit_model(problem, problem.model, search="quick")
    return replace(problem, fit=fit, model=fit.covariance)


def _has_lengths(model: Covariance | None) -> bool:
    signals = [] if model is None else [part for part in components(model) if not part.is_noise]
    return bool(signals) and not any(
        key.name == "length" for part in signals for key in parameters_of(part).unknown
    )


def is_complete(model: Covariance | None) -> bool:
    """Whether a model needs no fit."""
    return model is not None and _has_lengths(model) and not has_unknowns(model)
