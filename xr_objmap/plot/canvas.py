"""What the figures share."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple["Figure", Any]:
    """A new figure and a flat array of its axes."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib. Install it with: pip install 'xr-objmap[plot]'"
        ) from error
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    return figure, axes.ravel()


def caption(name: Hashable, attrs: Mapping[Hashable, Any]) -> str:
    """A name with its units."""
    return f"{name} [{attrs['units']}]" if attrs.get("units") else str(name)
