"""Warn of singular systems, slices that cannot be mapped, and targets that the data do not reach."""

from dataclasses import replace
from math import prod

import numpy as np
from scipy.spatial import cKDTree

from ..data.observations import ObservedVariable
from ..data.targets import LabelledTarget
from ..data.transforms import COMPONENT
from ..exceptions import ObjmapError, listed, warn
from ..kernels.base import Kernel
from ..kernels.functionals import Functionals
from ..numerics.arrays import Bools, spaced
from ..solvers.source import Table
from ..solvers.target import Target

JITTER = 1e-8


def needed_jitter(table: Table, kernel: Kernel, name: str) -> float:
    """What must be added to the nugget, over the signal variance, for noise-free data to be solved."""
    if table.noise.nugget.min() >= JITTER / 100:
        return 0.0
    repeats = 0
    singular = False
    fullest = table.marked(spaced(np.argsort(-table.counts.ravel(), kind="stable"), 8))
    for series in table.series(fullest):
        quiet = series.noise < JITTER / 100
        at = series.at[quiet]
        if not series.noise[quiet].any():
            # Different quantities at one place differ in their features, so they are no repeats.
            first = np.unique(np.round(kernel.embed(at), 8), axis=0, return_index=True)[1]
            repeats += len(at) - len(first)
            at = at[first]
        singular = singular or _is_singular(kernel, at)
    if repeats:
        warn(
            f"{repeats} observations of {name!r} repeat a position, and the model has no noise, so each "
            "position's mean is used. Add om.Noise(...) to the covariance."
        )
    if singular and (table.noise.nugget.max() > 0 or table.errors is not None):
        warn(
            f"The noise of {name!r} is too small for so smooth a family, and its covariance matrix is "
            f"singular. A jitter of {JITTER:g} of the signal variance was added. Give a larger om.Noise(...)."
        )
    elif singular:
        warn(
            f"With no noise the covariance matrix of {name!r} is singular: the data are dense for so smooth "
            f"a family. A jitter of {JITTER:g} of the signal variance was added. Add om.Noise(...) to the "
            "covariance."
        )
    return JITTER * singular


def _is_singular(kernel: Kernel, at: Functionals) -> bool:
    """Whether the covariance of noise-free observations is, judged where they are densest."""
    if len(at) < 2:
        return False
    places = kernel.search_coordinates(at.position)
    tree = cKDTree(places)
    count = min(len(at), 400)
    near = tree.query(places, k=min(len(at), 8))[0]
    for centre in {int(near[:, 1].argmin()), int(near[:, -1].argmin())}:
        features = kernel.embed(at[tree.query(places[centre], k=count)[1]])
        if np.linalg.eigvalsh(kernel(features, features))[0] < 1e-13 * np.sqrt(count):
            return True
    return False


def within_classes(observed: ObservedVariable, targets: LabelledTarget) -> LabelledTarget:
    """The target without its cells in a class of a covariate that no observation is in."""
    columns = list(targets.plain.columns)
    for term in observed.basis.classes:
        unseen = term.unseen(columns[term.column])
        name = observed.columns[term.column].name
        if unseen.any() and not np.isin(columns[term.column], term.codes).any():
            raise ObjmapError(
                f"No class of the target's {name!r} is among those of the observations. Give both the same "
                "codes, or the same words."
            )
        count = int(np.broadcast_to(unseen & targets.plain.mask, targets.plain.shape).sum())
        if count:
            warn(
                f"{count} cells of the target are in a class of {name!r} that no observation is in, so its "
                "offset is unknown. The map is NaN there. Merge that class with another."
            )
        columns[term.column] = np.where(unseen, np.nan, columns[term.column])
    return replace(targets, plain=replace(targets.plain, columns=tuple(columns)))


def checked_slices(observed: ObservedVariable, kernel: Kernel, targets: LabelledTarget) -> Bools:
    """The slices that cannot be mapped. Warns of them, and of a target that the data do not reach."""
    lost = _unmappable_slices(observed)
    _report_slices(observed, lost, targets.slices.values)
    _check_reach(observed, kernel, targets.plain)
    return lost


def _unmappable_slices(observed: ObservedVariable) -> Bools:
    """The slices with no observation, or with too few for the terms of the mean."""
    table = observed.table
    basis = observed.basis
    counts = table.counts.ravel()
    lost: Bools = counts == 0
    if counts.size > 1 and basis.size > 1:
        lost |= counts < basis.size
        if isinstance(table.values, np.ndarray):
            for series in table.series():
                lost[series.slices] |= bool(basis.undetermined(series.at))
    return lost


def _report_slices(observed: ObservedVariable, lost: Bools, shown: np.ndarray) -> None:
    """Warn of those of the `lost` slices that the result shows."""
    counts = observed.table.counts.ravel()
    batches = [batch for batch in observed.roles.batches if batch.name != COMPONENT]
    asked = np.isin(np.arange(counts.size), shown)
    # The components of a direction are lost together.
    each = counts.size // prod(batch.size for batch in batches)
    for these, why in (
        (counts == 0, "no valid observation"),
        (counts > 0, "too few positions for the terms of the mean"),
    ):
        slices = np.flatnonzero((lost & asked & these)[::each])
        if len(slices):
            index = np.unravel_index(slices, [batch.size for batch in batches])
            labels = [
                i if batch.labels is None else batch.labels[i]
                for batch, i in zip(batches, index, strict=True)
            ]
            where = listed((" ".join(map(str, label)) for label in zip(*labels, strict=True)), 4)
            warn(
                f"{observed.frame.variable!r} has {why} in {len(slices)} of its slices along "
                f"{listed(batch.name for batch in batches)} ({where}). The map is NaN there."
            )


def _check_reach(observed: ObservedVariable, kernel: Kernel, target: Target) -> None:
    """Warn if no part of the target is near any observation."""
    each = int(4096 ** (1 / len(target.shape))) if prod(target.shape) > 4096 else 4096
    sample = target.take([spaced(np.arange(size), each) for size in target.shape]).wanted()[1]
    if not len(sample):
        return
    reach = kernel.reach(0.1)
    tree = cKDTree(kernel.search_coordinates(sample) / reach)
    points = observed.table.points
    # Between sampled cells there may be more than one reach.
    slack = 0.0 if prod(target.shape) <= 4096 else float(np.linalg.norm(tree.maxes - tree.mins)) / each
    for rows in (spaced(observed.rows, 500), observed.rows):
        if np.isfinite(
            tree.query(kernel.search_coordinates(points[rows]) / reach, distance_upper_bound=1 + slack)[0]
        ).any():
            return
    warn(
        f"The target is far from all the observations of {observed.frame.variable!r}, many correlation "
        "lengths away, so the map is the mean and the error is the prior one. Check its positions, depths "
        "and times."
    )
