"""Variable selection: what `var` stands for, and working on each in turn."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import xarray as xr

from ..cf.axes import Axes
from ..cf.variables import (
    Variables,
    cell_bounds,
    dequantified,
    is_measurement,
    lookup,
    misread_table,
    require,
    variables_of,
)
from ..exceptions import ObjmapError, listed, warn
from ..formats.fit import Fit, fitted_names, load_fit
from ..model.amount import as_names
from ..model.covariance import Covariance, components
from ..model.noise import error_names
from ..model.parameters import POTENTIAL, STREAMFUNCTION
from ..model.subjects import Coupled, Currents, Description, Field
from .means import MeanModel
from .options import Options
from .quantities import observed_names

_Result = TypeVar("_Result")


def select_variables(ds: xr.Dataset, var: Any, options: Options, fresh: bool = False) -> list[Any]:
    """The names or descriptions that `var` stands for. If `fresh`, stored fits do not narrow them."""
    if isinstance(var, Covariance):
        raise ObjmapError(f"var takes the name of a variable, or a list of them, not a {type(var).__name__}.")
    source = options.covariance if isinstance(options.covariance, xr.Dataset) else ds
    stored_fits = not fresh or source is not ds
    coupled = _coupled_names(ds, options.covariance)
    if var is None:
        fits = [load_fit(source, name) for name in fitted_names(source)] if stored_fits else []
        chosen = [_fitted(ds, fit) for fit in fits if fit and not (source is ds and _has_strayed(ds, fit))]
        chosen = list(dict.fromkeys(filter(None, chosen))) or coupled or _measurements(ds, options)
    elif chosen := list(as_names(var, "var")):
        chosen = list(dict.fromkeys(_checked(ds, one) for one in chosen))
    else:
        raise ObjmapError("var is an empty list. Name a variable.")
    groups = [tuple(coupled)] if coupled else []
    chosen = [plain_name(one, "om.Cross") if getattr(one, "name", None) in coupled else one for one in chosen]
    for name in chosen if stored_fits and not isinstance(options.covariance, Covariance) else ():
        fit = None if isinstance(name, Description) else load_fit(source, name)
        if fit and isinstance(fit.subject, Coupled) and not any(name in group for group in groups):
            groups.append(fit.subject.names)
            lacking = [other for other in fit.subject.names if lookup(ds.variables, other) is None]
            if lacking:
                raise ObjmapError(
                    f"The fit of {name!r} couples it with {listed(lacking)}, which the Dataset lacks. Keep "
                    f"them together, or call fit_covariance({name!r}) again."
                )
    # Variables that a model couples are one problem.
    joined = []
    for group in groups:
        wanted = tuple(name for name in chosen if name in group)
        if wanted:
            joined.append(Coupled(group, wanted))
        chosen = [name for name in chosen if name not in wanted]
    return joined + chosen


def only_one(names: list[Any], what: str) -> Any:
    if len(names) > 1:
        raise ObjmapError(f"{what} takes one variable at a time. Name one of {listed(names)}.")
    return names[0]


def plain_name(subject: Any, verb: str, advice: str = "") -> Any:
    """The variable that a name or a description stands for, which must be observed as it is."""
    if not isinstance(subject, Description):
        return subject
    if subject != Field(subject.name):
        raise ObjmapError(
            f"{verb} takes a variable that is observed as it is, not {subject!r}. Name one variable, "
            f"transformed beforehand if need be{advice}."
        )
    return subject.name


def plain_names(ds: xr.Dataset, var: Any, options: Options, verb: str, fresh: bool = False) -> list[Any]:
    """As `select_variables`, for a verb that takes each variable alone and as it is, whatever its fit."""
    for one in as_names(var, "var"):
        plain_name(one, verb)
    chosen = select_variables(ds, var, options, fresh)
    if var is None and any(isinstance(one, Field | Currents) for one in chosen):
        chosen = select_variables(ds, var, options, fresh=True)
    groups = (one.wanted if isinstance(one, Coupled) else [getattr(one, "name", one)] for one in chosen)
    return [require(ds.variables, name, "to map") for group in groups for name in group]


def for_each_selected(
    ds: xr.Dataset, var: Any, options: Options, work: Callable[[Any], _Result]
) -> list[_Result]:
    """Work on each name or description that `var` stands for."""
    return for_each_variable(select_variables(ds, var, options), work, is_guess(ds, var))


def is_guess(ds: xr.Dataset, var: Any) -> bool:
    """Whether the user has chosen no variable, by name or by fitting it."""
    return var is None and not fitted_names(ds)


def for_each_variable(names: list[Any], work: Callable[[Any], _Result], lenient: bool) -> list[_Result]:
    """Work on each variable. If `lenient`, as none was named, any that fail are reported and skipped."""
    results = []
    failures = []
    for name in names:
        try:
            results.append(work(name))
        except ObjmapError as error:
            if not lenient:
                raise
            failures.append((name, error))
    if not results:
        raise failures[0][1]
    for name, reason in failures:
        warn(f"Skipped {name!r}. {reason}")
    return results


def _checked(ds: xr.Dataset, one: Any) -> Any:
    if isinstance(one, Field):
        return replace(one, name=lookup(ds.variables, one.name) or one.name)
    return one if isinstance(one, Currents | Coupled) else require(ds.variables, one, "to map")


def _has_strayed(ds: xr.Dataset, fit: Fit) -> bool:
    """Whether it is the record of a result, which arithmetic has carried onto other data."""
    return fit.of_result and fit.subject is None and f"{fit.variable}_error" not in ds.variables


def _fitted(ds: xr.Dataset, fit: Fit) -> Any:
    """What a stored fit is of, or None if the Dataset no longer has it."""
    if isinstance(fit.subject, Currents) or (isinstance(fit.subject, Field) and fit.subject.observe):
        return fit.subject if set(observed_names(fit.subject, ds.variables)) & ds.variables.keys() else None
    return next((name for name in ds.variables if str(name) == fit.variable), None)


def _coupled_names(ds: xr.Dataset, model: Any) -> list[Any]:
    named = (
        [name for part in components(model) for name in part.coupled] if isinstance(model, Covariance) else []
    )
    names = [name for name in dict.fromkeys(named) if name not in (STREAMFUNCTION, POTENTIAL)]
    return [require(ds.variables, name, "for om.Cross") for name in names] if len(names) > 1 else []


def _measurements(ds: xr.Dataset, options: Options) -> list[Any]:
    axes = Axes(ds, options.coords).names() | {name for name in (options.coords or {}).values() if name}
    taken = {
        *axes,
        *Axes(ds).names(),
        *MeanModel.of(options.mean).covariates,
        *as_names(options.batch, "batch="),
    }
    taken |= set(error_names(options.covariance)) if isinstance(options.covariance, Covariance) else set()
    taken |= {
        name for v in ds.variables.values() for name in str(v.attrs.get("ancillary_variables", "")).split()
    }
    variables = variables_of(ds)
    taken |= cell_bounds(variables)
    names = [name for name in ds.data_vars if name not in taken and is_measurement(name, variables[name])]
    if any(str(name).startswith("Unnamed: ") for name in (*names, *axes)) and misread_table(ds.variables):
        names = []  # the numbers under a title are text, and only seem to be measurements
    if not names:
        _explain_absence({name: variables[name] for name in ds.data_vars if name not in taken}, ds)
        raise ObjmapError(
            f"Found no floating-point measurement among {listed(ds.data_vars, 20)}. Name the variable to "
            "map. A column of numbers is text if any row of it is, such as a line of units."
        )
    return names


def _explain_absence(candidates: Variables, ds: xr.Dataset) -> None:
    """Raise if the cause of there being no measurement can be told."""
    misread = misread_table(ds.variables)
    if misread:
        raise ObjmapError(misread)
    empty_dims = [d for d, size in ds.sizes.items() if not size]
    if empty_dims and not any(variable.size for variable in candidates.values()):
        raise ObjmapError(f"The data are empty along {listed(empty_dims)}. Check the file or the selection.")
    plain = {name: dequantified(variable)[0] for name, variable in candidates.items()}
    floats = {name: v for name, v in plain.items() if v.dtype.kind == "f" and v.size and not v.chunks}
    empty = [name for name, variable in floats.items() if variable.isnull().all()]
    if empty:
        raise ObjmapError(f"Every value of {listed(empty)} is NaN. Check the selection that made the data.")
