import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "agg")
# The tests run side by side, and their own dense solves would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data():
    """The folder of public data. Tests that use it are skipped unless XR_OBJMAP_DATA names it."""
    folder = os.environ.get("XR_OBJMAP_DATA")
    if not folder:
        pytest.skip("XR_OBJMAP_DATA is not set")
    return Path(folder)


def pytest_collection_finish():
    """Spare the garbage collector the libraries and tests, which it would otherwise scan again and again."""
    gc.freeze()
