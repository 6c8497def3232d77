"""The points of a joint table: positions, then a channel, a direction and the labels of shared errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from ..model import units
from ..model.covariance import Covariance, parts
from ..model.joint import POSITION, ROW, label_key
from ..model.noise import is_shared
from ..numerics.arrays import Floats
from ..problems import ObjmapError, listed
from .observations import Observations
from .sites import sites
from .variables import dequantified, require


def label_names(model: Covariance | None) -> list[tuple[str, ...]]:
    """The labels by which a model shares errors."""
    return list(dict.fromkeys(label_key(part) for part in (parts(model) if model else ()) if is_shared(part)))


def joint_points(
    members: Sequence[Observations], channels: Sequence[int], base: int, labels: Sequence[tuple[str, ...]]
) -> list[Floats]:
    """Each member's points on the first one's scales, with its channel, direction and labels.

    Members from another Dataset share a label only if a variable holds it.
    """
    first, result = members[0], []
    for channel, member in zip(channels, members, strict=True):
        own = member.table.points
        pairs = zip(member.columns[:base], first.columns, own.T, strict=False)
        aligned = [
            replace(c, values=xr.Variable("row", values), signed=True).like(ours).values.values
            for c, ours, values in pairs
        ]
        direction: Floats = np.zeros(len(own))
        if own.shape[1] > base:
            direction = own[:, base] * (units.factor(member.columns[base].units or "degree", "degree") or 1.0)
        result.append(np.column_stack([*aligned, np.full(len(own), channel), direction]))
    codes = [np.split(_codes(members, key), np.cumsum([len(own) for own in result])[:-1]) for key in labels]
    return [np.column_stack([own, *(each[i] for each in codes)]) for i, own in enumerate(result)]


def _codes(members: Sequence[Observations], key: tuple[str, ...]) -> Floats:
    """A number for each combination of labels, and -1 where one is missing."""
    tables = []
    for member in members:
        rows, variables = len(member.table.points), member.side.variables
        foreign = member.side.source is not members[0].side.source
        if key == ROW:
            tables.append(pd.DataFrame({0: np.arange(rows), 1: str((foreign, *member.layout.rows))}))
            continue
        if key == POSITION and POSITION[0] not in variables:
            tables.append(pd.DataFrame(sites(member).round(9)))
            continue
        columns = {"": np.zeros(rows)}
        for name in key:
            if name in member.layout.rows and name not in variables:
                index = np.arange(member.layout.rows[name])
                label = xr.Variable(name, -1 - index if foreign else index)
            else:
                label = dequantified(variables[require(variables, name, "for om.Noise(by=...)")])[0]
            shares = set(label.dims) <= set(member.layout.rows)
            columns[name] = member.layout.fold(label, lazy=False)[:, 0] if shares else np.full(rows, np.nan)
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True)
    codes: Floats = table.groupby(list(table.columns), sort=True).ngroup().fillna(-1).to_numpy(dtype=float)
    if (codes < 0).all():
        raise ObjmapError(
            f"om.Noise(by=...) names {listed(key)}, which labels none of the observations of a map."
        )
    return codes
