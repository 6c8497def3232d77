"""What the benchmarks share: clocks, a fresh process for memory, and the command line."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor


def timed(work, repeats=1):
    """The shortest wall-clock time of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def _with_peak(work, *arguments):
    result = work(*arguments)
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "linux" else 1e9
    )


def alone(work, *arguments):
    """The result of a function in a process of its own, and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def run(*sections):
    """Run the sections that the command line names, or all of them."""
    known = {section.__name__: section for section in sections}
    if not set(sys.argv[1:]) <= set(known):
        sys.exit(f"The sections are: {' '.join(known)}")
    sys.stdout.reconfigure(line_buffering=True)
    lock = "with" if getattr(sys, "_is_gil_enabled", lambda: True)() else "without"
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()} {lock} the GIL")
    for name in sys.argv[1:] or known:
        print(f"\n{name}: {known[name].__doc__}")
        known[name]()
