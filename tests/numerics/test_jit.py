"""Compiled code is kept for later processes, though the installation cannot be written."""

import os
import subprocess
import sys

LOOP = """
from xr_objmap.numerics.jit import Step, compiled

@compiled
def twice(x):
    return 2 * x

@Step
def idle(code, a, b, work, splines, n):
    pass

print(twice(21), idle.address(float) > 0, len(twice.stats.cache_hits), idle._compiled[float].cache_hits)
"""


def test_a_later_process_compiles_nothing_and_none_needs_a_folder(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    # Not even root can make a folder where there is a file.
    (tmp_path / "__pycache__").touch()

    def run(home):
        folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(home))
        environment = {
            **os.environ,
            **folders,
            "NUMBA_CACHE_DIR": "",
            "PYTHONPATH": os.pathsep.join(sys.path),
        }
        done = subprocess.run(
            [sys.executable, tmp_path / "loop.py"], env=environment, capture_output=True, text=True
        )
        assert not done.stderr
        return done.stdout.split()

    assert run(tmp_path / "__pycache__") == ["42", "True", "0", "0"]
    assert run(tmp_path / "home") == ["42", "True", "0", "0"]
    assert run(tmp_path / "home") == ["42", "True", "1", "1"]
