"""`simulate`, where `covariance` is a result of `interpolate_profiles`: each mode is drawn on its own."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..analysis.maps import REALIZATION, checked_draws, realizations
from ..cf.variables import Variables
from ..data.lazy import summed
from ..data.options import MapOptions, Options, check_target
from ..data.results import Estimate, assemble, rechunked
from ..exceptions import ObjmapError
from .coefficients import BAND
from .field import MODE, PART, ProfileField, as_map, variance_of
from .fitting import field_on, recalled


def simulate_profiles(
    ds: xr.Dataset, grid: Any, names: list[Hashable], options: Options, how: MapOptions, n: int, seed: Any
) -> xr.Dataset:
    check_target(grid, "simulate")
    random = checked_draws(n, seed)

    def one(name: Hashable) -> tuple[Variables, Variables]:
        field = field_on(ds, grid, name, *recalled(options, name), how.mask)
        coords = field.coordinates()
        if REALIZATION in (*coords, *field.maps[0].targets.sizes):
            raise ObjmapError(
                f"The draws go on {REALIZATION!r}, which the data or the target already use. Rename it."
            )
        estimate = field.estimate(how)
        draws = (_errors(field, how, int(n), random) + estimate.value).transpose(..., *estimate.value.dims)
        return field.variables(estimate) | field.variables(Estimate(draws)), {
            REALIZATION: realizations(n),
            **coords,
        }

    return rechunked(assemble(list(map(one, names)), ds, "simulate", grid), how.chunks)


def _errors(field: ProfileField, how: MapOptions, n: int, random: np.random.Generator) -> xr.Variable:
    """Draws of the map's error: from the modes that are kept, those that are not, and the short casts."""
    drawn = [one.draws(how, n, _seed(random))[0].value for one in field.maps]
    like = drawn[0]
    errors = xr.Variable.concat(drawn, MODE) - field.stacked(replace(how, outputs=())).value
    total = summed(errors, field.at(field.shapes, like, MODE), MODE)
    if len(field.left_out):
        total = total + summed(_left_out(field, like, random), field.at(field.left_out, like, PART), PART)
    short = field.short_casts
    if short is None:
        return total
    noise = MapOptions(include_noise=how.include_noise)
    excess = short.excess(lambda mapped: variance_of(as_map(mapped, noise)))
    scale = (excess / variance_of(as_map(short.bands, noise)).clip(min=1e-300)) ** 0.5
    for loadings in short.loadings.transpose(1, 0, 2):
        if loadings.any():
            # The bands' values are all zero, so their draws are their errors.
            unit = short.bands.draws(noise, n, _seed(random))[0].value * scale
            total = total + summed(unit.fillna(0.0), field.at(loadings, like, BAND), BAND)
    return total


def _left_out(field: ProfileField, like: xr.Variable, random: np.random.Generator) -> xr.Variable:
    """Unit coefficients that are independent from column to column, but for the error of their mean."""
    count = len(field.left_out)
    common = 1 / len(field.modes.scores)
    source = da.random.default_rng(_seed(random))
    own = source.standard_normal((*like.shape, count), chunks=(*like.data.chunks, count))
    shared = xr.Variable((REALIZATION, PART), random.normal(size=(like.sizes[REALIZATION], count)))
    drawn: xr.Variable = xr.Variable((*like.dims, PART), own) * (1 - common) ** 0.5 + shared * common**0.5
    return drawn


def _seed(random: np.random.Generator) -> int:
    return int(random.integers(2**63))
