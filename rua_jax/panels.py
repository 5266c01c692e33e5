"""What the plots share."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

MODEL, DATA = "#2b6cb0", "#c05621"
_MOST_PANELS, MOST_BARS = 24, 12
_LINEAR_RANGE = 100
STYLE: Any = {
    # A name with two dollar signs is a name, not mathematics.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}


def new_panels(count: int, title: str) -> tuple[Figure, list[Any]]:
    shown = min(count, _MOST_PANELS)
    columns = min(shown, 4)
    rows = -(-shown // columns)
    figure = Figure(figsize=(max(3.3 * columns, 6), 2.7 * rows + 0.6), layout="constrained")
    figure.suptitle(title if shown == count else f"{title} (the first {shown} of {count})")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(shown)]
    for axes in panels:
        axes.locator_params(axis="x", nbins=4)
    return figure, panels


def spread_decades(axis: Any, set_scale: Any, values: list[float]) -> None:
    """A logarithmic scale for a wide range. Its usual labels need mathematics, which is off."""
    positive = [value for value in values if value > 0]
    if positive and max(positive) > _LINEAR_RANGE * min(positive):
        set_scale("log")
        axis.set_major_formatter("{x:.0e}")
        axis.set_minor_formatter(NullFormatter())
