"""The tolerance on hard cases: ``python -m tests.benchmarks.accuracy [layouts] [kinds] [search]``.

At this size one dense solve would often be cheapest, so it is barred from the maps that are tested.
"""

from unittest.mock import patch

import numpy as np

from tests.benchmarks.timing import run
from tests.solvers.cases import CASES
from tests.solvers.dense import deviations
from tests.solvers.kinds import KINDS, random_survey

COUNT = 4000
SEEDS = 60
LIMITS = (0.02, 0.1, 0.02)


def report(results):
    found = []
    with patch("xr_objmap.solvers.choice._fits", lambda count: False):
        for name, figures in results:
            found.append(figures)
            verdict = "" if np.less(figures, LIMITS).all() else "  BEYOND THE TOLERANCE"
            print("rms {:.4f}, largest {:.3f}, error {:.4f}  {}{}".format(*figures, name, verdict))
    print("rms {:.4f}, largest {:.3f}, error {:.4f}  the worst".format(*np.max(found, axis=0)))


def layouts():
    """One field, with independent noise, against a dense solve in NumPy."""

    def measured(case):
        mapped = case.map().compute()
        return deviations(mapped.v.values, mapped.v_error.values, case.solve())

    report((name, measured(make(COUNT, 0))) for name, make in CASES.items())


def kinds():
    """Shared errors, currents and sums of scales, against ``tolerance=0``."""
    report((name, make(COUNT, 0).deviations()) for name, make in KINDS.items())


def search():
    """Random models on random layouts, against ``tolerance=0``."""
    surveys = (random_survey(COUNT, seed) for seed in range(SEEDS))
    report((name, survey.deviations()) for survey, name in surveys)


if __name__ == "__main__":
    run(layouts, kinds, search)
