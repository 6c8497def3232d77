"""`summary`: a stored fit in words, with what else was tried and how far its errors can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from ..fitting.record import SearchRecord
from ..formats.fit import UNRECORDED, Fit
from ..model.amount import Amount
from ..model.chosen import CyclicProfile, carried_mean
from ..model.covariance import Component, Covariance, parameters_of
from ..model.noise import FLOAT, POSITION, is_shared, noise_options
from ..model.parameters import ANGLE, ASPECT, NU, RATIO, STD, VARIANCE, Key
from ..model.subjects import DIRECTION, Currents, Description, Field
from ..model.trend import Trend
from .fit_covariance import named_fit

_ALONG = {"": "", "horizontal": " horizontally", "z": " in depth", "time": " in time"}
_INFERRED: dict[tuple[str, ...], str] = {POSITION: "cast", FLOAT: "float, as positions and times suggest"}
#: Errors are called sound if the rms z of left-out observations is within this factor of one.
_SOUND = 1.3


@dataclass(frozen=True)
class Section:
    title: str
    rows: tuple[tuple[str, ...], ...]
    header: tuple[str, ...] = ()

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else list(self.rows)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([self.title, *lines])

    def html(self) -> str:
        def line(tag: str, row: tuple[str, ...]) -> str:
            return "".join(f"<{tag} style='text-align: left'>{escape(cell)}</{tag}>" for cell in row)

        rows = [line("th", self.header)] if self.header else []
        rows += [line("td", row) for row in self.rows]
        return (
            f"<p><b>{escape(self.title)}</b></p><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
        )


@dataclass(frozen=True, repr=False)
class FitSummary:
    """It prints as text, and as HTML in a notebook."""

    _sections: tuple[Section, ...]

    def __repr__(self) -> str:
        return "\n\n".join(section.text() for section in self._sections)

    def _repr_html_(self) -> str:
        return "".join(section.html() for section in self._sections)


def summary(ds: xr.Dataset, var: Any) -> FitSummary:
    fit = named_fit(ds, var)
    rows = [("mean", _mean(fit)), *map(_term, fit.covariance.terms)]
    if fit.slices is not None:
        rows.append(("slices", "each has a variance of its own"))
    if fit.coast is not None:
        rows.append(("coast", "correlation goes by water"))
    # A direction is solved as two components.
    count = fit.count // 2 if getattr(fit.subject, "transform", None) == DIRECTION else fit.count
    how = "given" if fit.method == "given" else f"fitted to {count:,} observations"
    sections = [Section(f"The model of {fit.variable}, {how}", tuple(rows))]
    record = fit.search or SearchRecord()
    if record.trials:
        sections += [_trials(record, fit), _coverage(record)]
    sections.append(Section("Notes", tuple((note,) for note in _notes(record))))
    return FitSummary(tuple(section for section in sections if section.rows))


def _mean(fit: Fit) -> str:
    mean = carried_mean(fit.covariance) if fit.mean is None else fit.mean
    if isinstance(mean, xr.DataArray) or (isinstance(mean, str) and mean == UNRECORDED):
        return "a background field"
    if isinstance(mean, Amount):
        return f"known, {_shown(mean)}"
    if mean is None and isinstance(fit.subject, Currents) and not fit.subject.height:
        return "the default: a uniform flow"
    if not isinstance(mean, Trend):
        return "a profile in depth" if mean is not None or "z" in fit.axes else "the default: a constant"
    parts = [{0: "a constant", 1: "a linear trend"}.get(mean.degree, f"a polynomial of degree {mean.degree}")]
    if isinstance(mean, CyclicProfile):
        parts = ["a profile in depth"]
    if mean.harmonics:
        periods = " and ".join(map(_shown, mean.period))
        parts.append(f"{mean.harmonics} harmonic{'s' * (mean.harmonics > 1)} of {periods}")
    return ", with ".join([*parts, *mean.covariates])


def _shown(amount: Amount | None) -> str:
    if amount is None:
        return "unknown"
    return f"{float(f'{amount.value:.3g}'):g} {amount.units or ''}".strip()


def _term(term: Covariance) -> tuple[str, str]:
    words = " times ".join("; ".join(_words(part)) for part in term.factors)
    if not term.is_noise:
        return "signal", words
    return "shared error" if is_shared(term.factors[0]) else "noise", words


def _words(part: Component) -> Iterator[str]:
    own = parameters_of(part)
    numbers = own.numbers
    options = noise_options(part)
    if not part.is_noise:
        yield type(part).__name__ + (f" of order {_shown(numbers[NU])}" if NU in numbers else "")
    if options.by:
        yield "common to each " + _INFERRED.get(options.by, " and ".join(map(str, options.by)))
    if options.error:
        yield f"given in {options.error}"
    if options.on or part.coupled:
        yield "of " + " and ".join(part.coupled or [str(options.on)])
    for key, name in ((VARIANCE, "variance"), (Key.entry(0, 0), "variance"), (STD, "standard deviation")):
        if key in numbers:
            yield f"{name} {_shown(numbers[key])}"
    if RATIO in numbers:
        yield f"{_shown(numbers[RATIO])} of the signal's variance"
    lengths = [
        _shown(one) + _ALONG.get(key.axis, f" along {key.axis}") for key, one in own.named("length").items()
    ]
    if lengths:
        yield "length " + ", ".join(lengths)
    if ASPECT in numbers:
        yield f"{_shown(numbers[ASPECT])} times as long as wide"
    if ANGLE in numbers:
        yield f"turned {getattr(part, 'angle', 0.0):.0f} degrees counter-clockwise from east"
    speeds = [f"{_shown(one)} along {key.axis}" for key, one in own.named("velocity").items()]
    if speeds:
        yield "travelling at " + ", ".join(speeds)
    if options.distribution:
        yield f"{options.distribution} tails"
    for key, one in own.fields.items():
        values = one.field.values
        along = ", ".join(map(str, one.field.dims))
        yield f"its {key.name} runs from {np.nanmin(values):.2g} to {np.nanmax(values):.2g} along {along}"


def _is_indirect(subject: Description | None) -> bool:
    """Whether anything but the field itself is observed."""
    if isinstance(subject, Currents):
        return bool(subject.u or subject.v or subject.radial)
    return isinstance(subject, Field) and bool(subject.observe)


def _trials(record: SearchRecord, fit: Fit) -> Section:
    unit = fit.units
    if fit.slices:
        unit = "over each slice's spread"
    elif _is_indirect(fit.subject):
        unit = "over the data's spread"
    rows = tuple(
        (one.step, "no support" if one.crps is None else f"{one.crps:.4g}", "kept" if one.kept else "")
        for one in record.trials
    )
    header = ("step", f"CRPS [{unit}]" if unit else "CRPS", "")
    return Section(f"What was tried, in order, scored on {record.groups} that were left out", rows, header)


def _coverage(record: SearchRecord) -> Section:
    rows = tuple(
        (one.where, str(one.count), f"{one.rms_z:.2f}", f"{one.within_95:.0%}") for one in record.coverage
    )
    header = ("where", "count", "rms miss / error", "within 1.96 errors")
    return Section(f"The errors, against those {record.groups}", rows, header)


def _notes(record: SearchRecord) -> Iterator[str]:
    if record.distrusted:
        yield f"Gross values that the fit passed over: {record.distrusted}. Find them with flag_outliers."
    if abs(np.log(record.calibration)) > 0.05:
        yield f"The most likely variances were multiplied by {record.calibration:g} to meet the misses."
    for one in record.coverage:
        if not 1 / _SOUND <= one.rms_z <= _SOUND:
            yield f"The errors are too {'small' if one.rms_z > 1 else 'large'} for {one.where}."
    if record.trials:
        yield "These groups also chose the model. For an independent check, use validate on other data."
    else:
        yield "No search scored this model. Check it with cross_validate."
