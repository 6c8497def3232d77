"""Conditional simulation over any solver, by Matheron's rule.

A draw from the posterior is a draw from the prior, plus the map of the data less that draw and drawn noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from ..kernels.base import Kernel
from ..kernels.functionals import Functionals
from ..kernels.spectral import Draws
from ..numerics.arrays import Floats, Ints, spaced
from .choice import GaussianProcess
from .resources import one_blas_thread
from .source import Array, NoiseLevels, Table
from .target import Target

#: The draws that share their waves, and the observations in a task.
_BUNDLE = 32
_ROWS = 16384
_SIGNAL, _NOISE, _NEW_NOISE = range(3)


@dataclass(frozen=True)
class Prior:
    """One independent field for each draw of each slice. Draws are numbered through a group's columns."""

    kernel: Kernel
    guides: Floats
    seed: int
    std: Floats  #: (group, draw)

    def at(self, at: Functionals, group: int, draws: Ints, output: int | None = None) -> Floats:
        """An output at some targets or, with none, the observations at their points."""
        result = np.empty((len(at), len(draws)))
        with one_blas_thread():
            for bundle in np.unique(draws // _BUNDLE).tolist():
                source = Draws(self.kernel, self.guides, (self.seed, _SIGNAL, group, bundle), _BUNDLE)
                fields = source.observed(at) if output is None else source.wanted(at.position, output)
                own = draws // _BUNDLE == bundle
                result[:, own] = fields[:, draws[own] % _BUNDLE]
        return result * self.std[group, draws]  # type: ignore[no-any-return]

    def normal(self, shape: tuple[int, ...], *key: int) -> Floats:
        return np.random.default_rng((self.seed, *key)).normal(size=shape)


def build_draws(
    process: GaussianProcess,
    table: Table,
    target: Target,
    name: str,
    count: int,
    seed: int,
    new_noise: Sequence[Floats],
) -> list[Array]:
    """For each output, `count` draws of each slice in turn, as (draw, *target).

    Each has noise added, with the variance of its entry of `new_noise`.
    """

    def repeated(array: Any) -> Any:
        return np.repeat(array, count, axis=1)

    noise = NoiseLevels(repeated(table.noise.nugget), repeated(table.noise.signal))
    prior = Prior(process.kernel, _guides(table, target), seed, np.sqrt(noise.signal))
    width = noise.nugget.shape[1]
    values = _spread(table.values, count, width)
    errors = table.errors
    if errors is not None and errors.shape[1] > 1:
        errors = _spread(errors, count, width)
    given = 0.0 if errors is None else da.asarray(errors).rechunk({0: _ROWS})
    by_row = (table.points, table.at.tags, table.group_of_rows[:, None])
    misfits = da.map_blocks(
        _misfits,
        values,
        given,
        *(da.from_array(array, chunks=(_ROWS, -1)) for array in by_row),
        prior,
        noise.nugget,
        meta=np.empty((0, 0)),
        chunks=values.chunks,
    )
    table = replace(
        table,
        values=misfits,
        errors=errors,
        counts=repeated(table.counts),
        gaps=repeated(table.gaps),
        levels=noise,
    )
    maps = process.condition(table).predict(target, variance=False, name=name)
    return [
        _with_prior(mapped.estimate, prior, output, np.sqrt(repeated(variance)), target)
        for output, (mapped, variance) in enumerate(zip(maps, new_noise, strict=True))
    ]


def _with_prior(mapped: Array, prior: Prior, output: int, spread: Floats, target: Target) -> Array:
    columns = [
        da.from_array(
            c[None],
            [(1,), *(sizes if n > 1 else (1,) for n, sizes in zip(c.shape, mapped.chunks[1:], strict=True))],
        )
        for c in target.columns
    ]
    return da.map_blocks(
        _add_prior,
        mapped,
        prior,
        output,
        tuple(spread.ravel().tolist()),
        *columns,
        meta=np.empty((0,) * mapped.ndim),
        chunks=mapped.chunks,
    )


def _guides(table: Table, target: Target) -> Floats:
    some = target.take([spaced(np.arange(size), 16) for size in target.shape]).wanted()[1]
    observed = table.points[spaced(np.concatenate(table.groups), 16), : some.shape[1]]
    return np.vstack([observed, some[spaced(np.arange(len(some)), 16)]])


def _spread(array: Array, count: int, width: int) -> Array:
    """Each column `count` times over, in chunks that do not depend on those that it came in."""
    return da.asarray(array).rechunk({0: _ROWS})[:, np.arange(width) // count].rechunk((_ROWS, 4 * _BUNDLE))


def _misfits(
    values: Floats,
    errors: Any,
    points: Floats,
    tags: Floats,
    group: Ints,
    prior: Prior,
    nugget: Floats,
    block_info: Any = None,
) -> Floats:
    (top, _), columns = block_info[0]["array-location"]
    draws = np.arange(*columns)
    result = np.full(values.shape, np.nan)
    errors = np.broadcast_to(errors, values.shape)
    normal = prior.normal(values.shape[::-1], _NOISE, top, columns[0]).T
    for number in np.unique(group[group >= 0]).tolist():
        rows = np.flatnonzero(group == number)
        variance = nugget[number, draws] * np.square(prior.std[number, draws]) + errors[rows]
        noise = np.sqrt(variance.clip(min=0.0)) * normal[rows]
        result[rows] = (
            values[rows] - prior.at(Functionals.at(points[rows], tags[rows]), number, draws) - noise
        )
    return result


def _add_prior(
    mapped: Floats,
    prior: Prior,
    output: int,
    spread: tuple[float, ...],
    *columns: Floats,
    block_info: Any = None,
) -> Floats:
    location = block_info[0]["array-location"]
    slices = np.arange(*location[0])
    wanted = ~np.isnan(mapped).all(axis=0)
    at = Functionals.at(np.column_stack([np.broadcast_to(c[0], wanted.shape)[wanted] for c in columns]))
    groups, draws = np.divmod(slices, prior.std.shape[1])
    added = np.hstack(
        [prior.at(at, group, draws[groups == group], output) for group in np.unique(groups).tolist()]
    ).T
    if any(own := spread[slice(*location[0])]):
        added += np.array(own)[:, None] * prior.normal(
            added.shape, _NEW_NOISE, output, *(start for start, _ in location)
        )
    result = mapped.copy()
    result[:, wanted] += added
    return result
