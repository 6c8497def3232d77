"""Keeps the user's settings of xarray, which are for their own arithmetic, out of the package's."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import xarray as xr

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)
_DEFAULTS = {"arithmetic_broadcast": True, "arithmetic_join": "inner"}


def with_xarray_defaults(function: _Function) -> _Function:
    """The settings are those of the whole process, so only those that differ are touched."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        now: Any = xr.get_options()
        differing = {key: value for key, value in _DEFAULTS.items() if now.get(key, value) != value}
        with xr.set_options(**differing):
            return function(*arguments, **keywords)

    return cast(_Function, call)


def methods_with_xarray_defaults(owner: _Class) -> _Class:
    """The same for each public method of a class, inherited or not."""
    for name in dir(owner):
        method = inspect.getattr_static(owner, name)
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(owner, name, with_xarray_defaults(method))
    return owner
