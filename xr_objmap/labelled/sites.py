"""Positions that are observed again and again, as those of casts are at every depth."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd

from ..model.frame import Frame
from ..model.joint import POSITION, JointFrame
from ..numerics.arrays import Floats, Ints
from ..numerics.channels import Channels
from ..numerics.forms import Form
from ..numerics.joint_basis import JointBasis
from .observations import Observations


def sites(observed: Observations, rows: Ints | slice = slice(None)) -> Floats:
    """The positions, but for any depth beside other axes."""
    axes = observed.frame.space.axes
    return observed.table.points[rows][:, [i for i, axis in enumerate(axes) if axis != "z" or len(axes) == 1]]


def _numbered(places: Floats) -> Ints:
    """A number for each distinct row, in their sorted order, and -1 where a coordinate is missing."""
    groups = pd.DataFrame(places).groupby(list(range(places.shape[1])))
    return np.asarray(groups.ngroup().fillna(-1), dtype=np.intp)


def _mostly_repeat(distinct: float, observations: float) -> bool:
    return 12 < distinct <= observations / 2


def cast_labels(observed: Observations, rows: Ints) -> Ints | None:
    """A label for the rows that differ in depth alone, or None if they are not mostly such profiles."""
    if "z" not in observed.frame.space.axes or len(observed.frame.space.axes) == 1:
        return None
    labels = _numbered(sites(observed, rows))
    return labels if _mostly_repeat(labels.max() + 1, len(rows)) else None


def with_casts(observed: Observations) -> Observations | None:
    """A plain variable with a label for each position, if it has many positions and they mostly repeat."""
    frame, table = observed.frame, observed.table
    if isinstance(frame, JointFrame):
        return observed if POSITION in frame.labels else None
    places = sites(observed)
    # One column is enough to rule out most data, and far cheaper.
    if len(frame.space.axes) < 2 or len(pd.unique(places[observed.rows, 0])) > len(observed.rows) / 2:
        return None
    labels = _numbered(places)
    distinct = np.median([len(np.unique(labels[rows])) for rows in table.groups])
    if not _mostly_repeat(float(distinct), float(np.median(table.counts))):
        return None
    points = np.column_stack([table.points, np.zeros((len(labels), 2)), labels])
    channels = Channels((Form.value(),), (Form.value(),), len(observed.columns))
    joint = JointFrame(
        **{field.name: getattr(frame, field.name) for field in fields(Frame)},
        fields={frame.variable: frame.units},
        observed={frame.variable: frame.units},
        channels=channels,
        labels={POSITION: channels.column + 2},
        spreads=(float(np.average(observed.spreads, weights=table.counts)) or 1.0,),
        examples=(points[observed.rows[:1]],),
    )
    basis = JointBasis(
        space=frame.space,
        bases=(observed.basis,),
        fields=(frame.variable,),
        channels=channels,
        steps=np.ones(0),
    )
    return replace(observed, frame=joint, basis=basis, table=replace(table, points=points, lazy_points=None))
