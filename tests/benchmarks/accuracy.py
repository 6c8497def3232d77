"""Every hard case of the tests, larger and with another seed: ``python -m tests.benchmarks.accuracy``."""

import numpy as np

from tests.benchmarks.timing import run
from tests.solvers.cases import CASES
from tests.solvers.dense import deviations


def tolerance():
    """4000 observations against a dense solve."""
    found = []
    for name, make in CASES.items():
        case = make(4000, 0)
        mapped = case.map().compute()
        found.append(deviations(mapped.v.values, mapped.v_error.values, case.solve()))
        print("{:24} rms {:.4f}, largest {:.3f}, error {:.4f}".format(name, *found[-1]))
    print("{:24} rms {:.4f}, largest {:.3f}, error {:.4f}".format("all", *np.max(found, axis=0)))


if __name__ == "__main__":
    run(tolerance)
