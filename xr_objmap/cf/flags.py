"""Quality flags: which of them speak of a variable, and which of its values they reject."""

import re
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..exceptions import ObjmapError, listed, warn
from ..numerics.arrays import Bools
from .axes import Axes
from .detection import KINDS
from .flag_schemes import Scheme, rejects, scheme_of
from .missing import as_floats
from .variables import dequantified, standard_name, words

#: A flag's name has one of these words, and may have any of the next beside those of what it speaks of.
_FLAG = re.compile(r"qcf?|qf|q?flags?|qcflag|wod(profile)?flag|qual|quality|qartod|seadatanet|prim")
_FILLER = re.compile(r"w|i|woce|qv|sdn|argo|agg|aggregate|primary|rollup|level|code|control|results?")
#: What a flag may call an axis, apart from its variable's name.
_AXIS_WORDS = {
    "lon": ("position", "pos", "location"),
    "lat": ("position", "pos", "location"),
    "x": ("position", "pos", "location"),
    "y": ("position", "pos", "location"),
    "time": ("time", "date"),
}


@dataclass(frozen=True, eq=False)
class Flag:
    name: Hashable
    variable: xr.Variable
    scheme: Scheme

    def rejected(self, keep: Collection[Any] | None = None) -> xr.Variable:
        """Where it says suspect, bad or missing, or anything but `keep`. Lazy if the flag is."""
        marked = partial(_marked, self.scheme, None if keep is None else tuple(keep))
        plain = self.variable if self.variable.chunks else self.variable.copy(data=self.variable.to_numpy())
        return xr.apply_ufunc(  # type: ignore[no-any-return]
            marked, plain, dask="parallelized", output_dtypes=[bool], keep_attrs=False
        )

    def untold(self) -> list[str]:
        """The codes in use of which there is no telling whether they are good."""
        meanings = self.scheme.vocabulary
        if meanings and None not in map(rejects, meanings):
            return []
        codes = {self.scheme.code(value) for value in pd.unique(self.variable.to_numpy().ravel())}
        return sorted(code for code in codes if self.scheme.rejects(code) is None)


def _marked(scheme: Scheme, keep: Collection[Any] | None, values: Any) -> Bools:
    index, distinct = pd.factorize(np.ravel(values), use_na_sentinel=False)
    codes = [scheme.code(value) for value in distinct]
    if keep is None:
        verdicts = [bool(scheme.rejects(code)) for code in codes]
    else:
        verdicts = [not scheme.keeps(code, keep) for code in codes]
    marked: Bools = np.array(verdicts, dtype=bool)[index]
    return marked.reshape(np.shape(values))


def is_flag(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable's name or attributes say that it judges the quality of others."""
    said = words(name)
    if "tests" in said or "executed" in said:
        return False  # QARTOD's record of which tests were run
    if any(map(_FLAG.fullmatch, said)) or standard_name(variable.attrs).endswith("quality_flag"):
        return True
    return any(map(rejects, str(variable.attrs.get("flag_meanings", "")).split()))


def flags_of(axes: Axes, name: Hashable) -> list[Flag]:
    """The flags of an observed variable, and those of its position, depth and time."""
    dims = set(axes.variables[name].dims)
    offered = {k: v for k, v in axes.variables.items() if k != name and set(v.dims) <= dims and is_flag(k, v)}
    if not offered:
        return []
    kinds = [kind for kind in KINDS if axes.has(kind)]
    subjects = [name, *(_axis_name(axes, kind) for kind in kinds)]
    linked = {key for subject in subjects for key in _ancillaries(axes.variables[subject])}
    claimed = {key for variable in axes.variables.values() for key in _ancillaries(variable)}
    stems = [words(subject) for subject in subjects]
    stems += [[word] for kind in kinds for word in _AXIS_WORDS.get(kind, ())]
    found = []
    for key, variable in offered.items():
        # One that names no variable, and that none names, speaks of them all.
        general = variable.ndim and key not in claimed and _speaks_of(key, [])
        if key in linked or general or any(_speaks_of(key, stem) for stem in stems):
            plain = dequantified(variable)[0]
            found.append(Flag(key, plain, scheme_of(key, plain, axes.source)))
    return found


def _axis_name(axes: Axes, kind: str) -> Hashable:
    if kind == "z" and len(axes.scores[kind]) > 1:
        try:
            return axes[kind].name
        except ObjmapError:
            pass  # it is reported if the axis is used
    return axes.likeliest(kind)


def _ancillaries(variable: xr.Variable) -> list[str]:
    return str(variable.attrs.get("ancillary_variables", "")).replace(",", " ").split()


def _speaks_of(flag: Hashable, stem: list[str]) -> bool:
    """Whether a name is some words with those of a flag around them, as ``temp_qc`` and ``QC_temp`` are."""
    said = words(flag)
    for start in range(len(said) - len(stem) + 1):
        if said[start : start + len(stem)] == stem:
            rest = said[:start] + said[start + len(stem) :]
            others = [word for word in rest if not _FLAG.fullmatch(word)]
            if len(others) < len(rest) and all(map(_FILLER.fullmatch, others)):
                return True
    return False


def warn_of_flags(axes: Axes, name: Hashable, screen: Callable[[Any], Any]) -> None:
    """Count the values in use that a flag rejects. `screen` turns the variable's fills into NaN."""
    flags = flags_of(axes, name)
    if not flags:
        return
    values = as_floats(name, dequantified(axes.variables[name])[0])
    used = values.copy(data=screen(values.data)).notnull()
    for kind in KINDS:
        if axes.has(kind):
            used = used & dequantified(axes.variables[_axis_name(axes, kind)])[0].notnull()
    marks = [used & flag.rejected() for flag in flags]
    marks.append(xr.Variable.concat(marks, "objmap_flag").any("objmap_flag"))
    *counts, total = xr.Variable.concat([mark.sum() for mark in marks], "objmap_flag").values
    if total:
        culprits = [flag.name for flag, count in zip(flags, counts, strict=True) if count]
        warn(
            f"{total} values of {name!r} are used although they are flagged as suspect, bad or missing in "
            f"{listed(culprits)}. Leave them out with ds.objmap.select_good()."
        )
