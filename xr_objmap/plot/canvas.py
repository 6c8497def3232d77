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


def as_text(text: Any) -> None:
    """Show a matplotlib text as it is written. A user's ``$`` would otherwise start a formula."""
    text.set_parse_math(False)


def all_as_text(figure: "Figure") -> "Figure":
    """The same for every text of a figure that has no formula of its own."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if "$" in text.get_text() and "mathdefault" not in text.get_text():
            as_text(text)
    return figure


def space_dates(axes: Any) -> None:
    from matplotlib.dates import ConciseDateFormatter

    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
