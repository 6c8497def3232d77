"""Observations that are each the mean of several, and so have less noise."""

from dataclasses import replace

import numpy as np

from .numbers import as_floats
from .observations import Observations

#: The attribute that marks ``<var>_count`` as the number of observations in each value of ``<var>``.
MARK = "objmap_superobs"


def with_counts(observed: Observations) -> Observations:
    """The observations with each one's share of the uniform noise, if they have counts."""
    name = f"{observed.name}_count"
    counts = observed.side.variables.get(name)
    if counts is None or not counts.attrs.get(MARK):
        return observed
    shares = 1.0 / np.fmax(observed.layout.fold(as_floats(name, counts)), 1.0)
    return replace(observed, table=replace(observed.table, shares=shares))
