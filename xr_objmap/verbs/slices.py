"""The variance of each slice of a batch, which a fit keeps under the slice's label."""

from itertools import product
from typing import Any

import numpy as np

from ..fitting.evidence import Evidence
from ..fitting.outcome import slice_variances
from ..labelled import stored
from ..labelled.observations import Observations
from ..model.covariance import Covariance
from ..numerics.arrays import Floats


def labelled_scales(observed: Observations, scales: Floats, noise: tuple[int, ...]) -> stored.SliceScales:
    names, labels = _labels(observed)
    by_label = {label: float(f"{value:.6g}") for label, value in zip(labels, scales.ravel(), strict=False)}
    return stored.SliceScales(names, by_label, noise)


def scales_for(observed: Observations, slices: stored.SliceScales | None, bound: Covariance) -> Floats:
    """The variance of each slice over the model's: stored by label, or found with the rest held."""
    table = observed.table
    if slices is None:
        return np.ones(table.counts.shape)
    labels = _labels(observed, slices.names)[1] or [""] * table.counts.size
    scales = np.array([slices.scales.get(label, np.nan) for label in labels]).reshape(table.counts.shape)
    if np.isnan(scales).any():
        evidence = Evidence(observed.frame, observed.basis, table, [], {}, 1.0)
        found = slice_variances(evidence, bound, frozenset(slices.noise), np.isnan(scales))
        scales = np.where(np.isnan(scales), np.nan_to_num(found, nan=1.0), scales)
    return scales


def spread(observed: Observations, scales: Floats | float) -> float:
    """The standard deviation of the values within their slices, each taken at a scale of one."""
    weights = np.maximum(observed.table.counts - 1, 0)
    return float(f"{np.sqrt(np.sum(weights * observed.spreads / scales) / max(weights.sum(), 1)):.6g}")


def _labels(
    observed: Observations, names: tuple[str, ...] | None = None
) -> tuple[tuple[str, ...], list[str]]:
    """The coordinates that label the slices, and each slice's label; none if a dimension has no coordinate.

    With `names`, those are used, and may include coordinates of which one value has been selected.
    """
    batches = [b for b in observed.roles.batches if b.size > 1 or not b.required]
    own = [str(next(iter(batch.coords), "")) for batch in batches]
    names = tuple(own) if names is None else names
    columns = {name: _texts(batch.labels) if name else [] for name, batch in zip(own, batches, strict=True)}
    rest = {str(k): v for k, v in observed.side.variables.items() if str(k) in names and v.size == 1}
    columns |= {name: _texts(v.values.ravel()) for name, v in rest.items() if name not in columns}
    if set(columns) != set(names) or any(len(set(texts)) < len(texts) for texts in columns.values()):
        return names, []
    order = [list(columns).index(name) for name in names]
    return names, ["|".join(label[i] for i in order) for label in product(*columns.values())]


def _texts(labels: Any) -> list[str]:
    if labels.dtype.kind == "M":
        return list(map(str, labels.astype("datetime64[ms]")))
    if labels.dtype.kind == "f":
        return [f"{value:.7g}" if value % 1 else str(int(value)) for value in np.nan_to_num(labels)]
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in labels]
