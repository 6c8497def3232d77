"""The last state of a filter as one variable of its result. docs/assimilation.md has the format."""

import json
import os
import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..cf.coordinates import Coordinate
from ..cf.variables import dequantified
from ..exceptions import ObjmapError
from ..formats.versions import DAMAGE, read_versioned
from ..numerics import limits
from ..numerics.arrays import Floats
from ..solvers.source import Array
from .domain import Domain
from .dynamics import Coarse, Economy, Ensemble, Modes
from .kalman import CovarianceForm, InnovationSums, State

RESTART_VERSION = 1
#: No clock reads more, even in nanoseconds.
_LATEST = 1e30


@dataclass(frozen=True)
class Header:
    time: float
    clock: tuple[str | None, str | None, int]  #: the units, calendar and origin of that time
    units: str | None  #: of the variable
    cells: int
    place: tuple[float, ...]  #: from `fingerprint`
    size: int  #: of the state
    columns: int  #: of its mean
    economy: str
    seed: int
    seen: tuple[int, ...]  #: how many observations came up to that time, in the last run, and at that time

    def time_on(self, clock: Coordinate) -> float:
        own = Coordinate("time", "the restart's time", xr.Variable((), self.time), *self.clock)
        return float(own.like(clock).values.values)

    def length(self, form: CovarianceForm) -> int:
        return (self.size + self.cells + self.columns) * self.columns + form.stored + 3


def fingerprint(domain: Domain) -> tuple[float, ...]:
    """Numbers that change with the target's positions and their order, but not with their units."""
    places = domain.frame.space.cartesian(domain.columns.reshape(-1, domain.columns.shape[-1]))
    places = np.nan_to_num(places / (np.nanmax(np.abs(places)) or 1.0))
    return (len(places), *(np.cos(np.arange(len(places))) @ places).tolist(), *places.mean(axis=0).tolist())


def packed_state(state: State, form: CovarianceForm, reference: Floats) -> Floats:
    """The numbers of a state, and last their checksum."""
    sums = state.sums
    parts: tuple[Any, ...] = (
        state.mean,
        reference,
        sums.products,
        [sums.log_determinant, sums.count],
    )
    numbers = np.concatenate([*map(np.ravel, parts), form.save(state.spread), [0.0]])
    numbers[-1] = _checksum(numbers)
    return numbers


def _checksum(numbers: Floats) -> int:
    return zlib.crc32(np.ascontiguousarray(numbers[:-1], dtype="<f8").data) + 1


def state_variables(
    name: Hashable, header: Header, numbers: Array, domain: Domain
) -> dict[Hashable, xr.Variable]:
    attrs = {
        "long_name": f"state of the filter of {name}, for restart=",
        "units": "1",
        "format_version": np.int32(RESTART_VERSION),
        "header": json.dumps(_header_to_data(header)),
    }
    wet = xr.Variable(
        f"{name}_state_node",
        domain.wet.ravel().astype(np.int8),
        {"long_name": "1 where the state has a cell", "units": "1"},
    )
    return {f"{name}_state": xr.Variable(f"{name}_state_entry", numbers, attrs), f"{name}_state_mask": wet}


def open_restart(restart: Any) -> xr.Dataset:
    """The Dataset that `restart=` is or names."""
    if isinstance(restart, str | os.PathLike):
        try:
            how: dict[str, Any] = {"engine": "zarr", "consolidated": False} if os.path.isdir(restart) else {}
            with xr.open_dataset(restart, **how) as whole:
                states = whole[[name for name in whole.data_vars if "_state" in str(name)]]
                for name, variable in states.variables.items():
                    _check_size(name, variable)
                return states.load()
        except DAMAGE as error:
            raise ObjmapError(f"Cannot read restart={str(restart)!r}: {error}") from None
    if not isinstance(restart, xr.Dataset):
        raise ObjmapError(
            "restart= takes the result of a run with keep_state=True, or its file, not a "
            f"{type(restart).__name__}."
        )
    return restart


def _check_size(name: Hashable, variable: xr.Variable) -> None:
    """Refuse, before it is read, a variable that is larger than any state, or than its header allows."""
    limits.STORED_ARRAYS.check(variable.size, repr(name))
    if "header" in variable.attrs and variable.attrs.get("format_version") == RESTART_VERSION:
        header = _header_from_data(json.loads(variable.attrs["header"]))
        # An ensemble may have more members than cells. Any other form is within a few whole matrices.
        members = int("".join(filter(str.isdigit, header.economy)) or 0)
        side = header.size + header.cells + header.columns + members
        if variable.size > 4 * side**2:
            raise ValueError(f"{name!r} is longer than its header allows")


@dataclass(frozen=True, eq=False)
class SavedState:
    header: Header
    numbers: Floats
    wet: Any

    @classmethod
    def read(cls, source: xr.Dataset, name: Hashable) -> "SavedState":
        key = f"{name}_state"
        if key not in source.variables:
            raise ObjmapError(
                f"restart= holds no state of {name!r}. Make the earlier run with keep_state=True."
            )
        attrs = source.variables[key].attrs

        def read() -> SavedState:
            header = _header_from_data(json.loads(attrs["header"]))
            state = dequantified(source.variables[key])[0]
            mask = dequantified(source.variables[f"{key}_mask"])[0]
            _check_size(key, state)
            if state.ndim != 1 or mask.shape != (header.place[0],):
                raise ValueError("its shape has changed")
            limits.STORED_VALUES.check(mask.size, "Its mask")
            numbers = state.values
            wet = mask.values == 1
            if len(numbers) < (header.size + header.cells + header.columns) * header.columns + 3:
                raise ValueError("it is shorter than its header says")
            if numbers[-1] != _checksum(numbers) or wet.sum() != header.cells:
                raise ValueError("its numbers have changed")
            return cls(header, numbers, wet)

        return read_versioned(
            attrs,
            RESTART_VERSION,
            read,
            what=f"The state in {key!r}",
            remake="make the earlier run again",
            repair="Save it whole and in float64, or make the earlier run again",
        )

    def domain(self, domain: Domain) -> Domain:
        """The domain of the earlier run, which this one must share."""
        place = fingerprint(domain)
        header = self.header
        alike = len(place) == len(header.place) and np.allclose(place, header.place, rtol=0.0, atol=1e-4)
        if not alike or (self.wet & ~domain.wet.ravel()).any():
            raise ObjmapError("restart= was made on another grid or mask. Give the same, with later times.")
        if header.units != domain.frame.units:
            raise ObjmapError(
                f"restart= is in {header.units!r}, but the observations are in {domain.frame.units!r}. "
                "Convert them."
            )
        return domain.within(self.wet[domain.wet.ravel()])

    def _parts(self) -> list[Floats]:
        header = self.header
        ends = np.cumsum([header.size, header.cells, header.columns]) * header.columns
        return np.split(self.numbers[:-1].astype(float), [*ends, ends[-1] + 2])

    @property
    def reference(self) -> Floats:
        return self._parts()[1].reshape(self.header.cells, -1)

    def state(self, form: CovarianceForm, size: int, economy: str) -> State:
        header = self.header
        if economy != header.economy:
            raise ObjmapError(
                f"restart= was made with economy={header.economy}, not {economy}. Give the same."
            )
        if size != header.size or len(self.numbers) != header.length(form):
            raise ObjmapError(
                f"restart= has a state of {header.size} numbers, but this model needs {size}. Keep the model "
                "error white or coloured, and the boundary's error of the same kind, as in the earlier run."
            )
        mean, _, products, (determinant, count), spread = self._parts()
        sums = InnovationSums(products.reshape(header.columns, -1), float(determinant), int(count))
        return State(mean.reshape(size, -1), form.load(spread), sums)


def _header_from_data(data: Any) -> Header:
    units, calendar, origin = data["clock"]
    whole = {key: int(data[key]) for key in ("cells", "size", "columns", "seed")}
    if min(whole["cells"], whole["size"], whole["columns"]) < 1 or whole["seed"] < 0:
        raise ValueError("a size in its header is not positive")
    if not abs(float(data["time"])) + abs(origin) < _LATEST or len(data["seen"]) != 3:
        raise ValueError("its header has no valid time")
    if not all(isinstance(text, str | None) for text in (units, calendar, data["units"])):
        raise ValueError("its units are not text")
    return Header(
        time=float(data["time"]),
        clock=(units, calendar, int(origin)),
        units=data["units"],
        place=tuple(map(float, data["place"])),
        economy=str(data["economy"]),
        seen=tuple(map(int, data["seen"])),
        **whole,
    )


def _header_to_data(header: Header) -> Any:
    return {
        "time": header.time,
        "clock": header.clock,
        "units": header.units,
        "cells": header.cells,
        "place": header.place,
        "size": header.size,
        "columns": header.columns,
        "economy": header.economy,
        "seed": header.seed,
        "seen": header.seen,
    }


def economy_name(economy: Economy | None) -> str:
    """The stored name of the form of a state's covariance. A steady one is a whole matrix, as with none."""
    if isinstance(economy, Coarse):
        return f"Coarse(factor={economy.factor})"
    if isinstance(economy, Modes):
        return f"Modes(n={economy.n})"
    if isinstance(economy, Ensemble):
        return f"Ensemble(n={economy.n})"
    return "None"
