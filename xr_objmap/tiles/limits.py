"""The memory that one solve may take."""

import dask
from dask.utils import format_bytes, parse_bytes

from ..problems import ObjmapError

SETTING = "objmap.memory-limit"


def memory_limit() -> int:
    """The limit in bytes: 2 GiB, unless changed with ``dask.config.set({"objmap.memory-limit": ...})``."""
    return parse_bytes(dask.config.get(SETTING, "2 GiB"))


def check_memory(size: float, what: str, fix: str) -> None:
    """Refuse work that needs more than the limit."""
    if size > (limit := memory_limit()):
        raise ObjmapError(
            f"{what} needs {format_bytes(int(size))} of memory, more than the limit of "
            f"{format_bytes(limit)}. {fix}, or raise the limit with "
            f"dask.config.set({{'{SETTING}': '8 GiB'}})."
        )


def check_global_solve(observations: int) -> None:
    """The factor is half a matrix, and building it takes a few panels more."""
    size = 4.0 * observations**2 + 32.0 * min(observations, 768) * observations
    what = f"One global solve of {observations:,} observations"
    check_memory(size, what, "Map in tiles with a tolerance above zero, such as the default 0.02")
