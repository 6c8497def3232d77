"""Every hard case of the tests, larger and with other seeds: ``python -m tests.benchmarks.accuracy``."""

import numpy as np

from tests.benchmarks.timing import run
from tests.tiles.cases import CASES
from tests.tiles.dense import deviations


def tolerance():
    """4000 observations against a dense solve; the worst of three seeds."""
    found = []
    for name, make in CASES.items():
        cases = (make(4000, seed) for seed in (10, 11, 12))
        maps = ((case.map().compute(), case.solve()) for case in cases)
        found.append(np.max([deviations(m.v.values, m.v_error.values, exact) for m, exact in maps], axis=0))
        print("{:24} rms {:.4f}, largest {:.3f}, error {:.4f}".format(name, *found[-1]))
    print("{:24} rms {:.4f}, largest {:.3f}, error {:.4f}".format("all", *np.max(found, axis=0)))


if __name__ == "__main__":
    run(tolerance)
