"""A sample of where the observations are, which a result remembers for its figure."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..numerics.arrays import shuffled
from .coordinates import Coordinate
from .observations import Observations
from .side import Side
from .stored import coordinate_name
from .variables import dequantified

#: The key in the encoding of a result's fit. Encodings follow a Dataset about, but are not written.
_KEY = "objmap_positions"
_MOST = 5000


@dataclass(frozen=True, eq=False)
class Positions:
    axes: Mapping[str, Coordinate]

    @classmethod
    def sample(cls, observed: Observations) -> "Positions":
        rows = observed.rows
        points = observed.table.points[rows[shuffled(len(rows))[:_MOST]] if len(rows) > _MOST else rows]
        columns = zip(observed.columns, points.T, strict=True)
        return cls(
            {c.kind: replace(c, values=xr.Variable("obs", values), lazy=None) for c, values in columns}
        )

    @classmethod
    def of(cls, side: Side, name: Hashable) -> "Positions":
        present = dequantified(side.variables[name])[0].notnull().compute()
        found = (side[kind] for kind in side.scores if side.has(kind))
        values = {c: c.values.set_dims(present.sizes).values[np.asarray(present)] for c in found}
        return cls({c.kind: replace(c, values=xr.Variable("obs", v)) for c, v in values.items()})

    def attach(self, fit: xr.Variable) -> xr.Variable:
        fit.encoding[_KEY] = self
        return fit

    @classmethod
    def recall(cls, ds: xr.Dataset, name: Hashable) -> "Positions | None":
        fit = ds.variables.get(coordinate_name(name))
        return None if fit is None else fit.encoding.get(_KEY)
