"""What the plots share."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

MODEL, DATA = "#2b6cb0", "#c05621"
_MOST_PANELS, MOST_BARS = 24, 12
STYLE: Any = {
    # A name with two dollar signs is a name, not mathematics.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}


class _Plot(Figure):
    """It needs no window and no pyplot. Ticks are made as it is drawn, so that takes the style."""

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(STYLE):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def drawn(draw: Callable[[], Figure | None], ok: bool) -> Figure | None:
    """A plot travels without its result, so it carries the verdict too."""
    with matplotlib.rc_context(STYLE):
        if (figure := draw()) is not None and not ok:
            figure.suptitle(f"NOT OK: {figure.get_suptitle()}", color="#cc0000")
    return figure


def new_panels(count: int, title: str) -> tuple[Figure, list[Any]]:
    shown = min(count, _MOST_PANELS)
    columns = min(shown, 4)
    rows = -(-shown // columns)
    size = max(3.3 * columns, 6), 2.7 * rows + 0.6
    figure = _Plot(figsize=size, dpi=110, layout="constrained")
    figure.suptitle(title if shown == count else f"{title} (the first {shown} of {count})")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(shown)]
    for axes in panels:
        axes.locator_params(axis="x", nbins=4)
    return figure, panels


def draw_ranges(axes: Any, ranges: dict[str, tuple[float, float, float, float]]) -> None:
    """A row for each name: a bar between the inner two numbers, and a line between the outer."""
    for k, (least, low, high, most) in enumerate(ranges.values()):
        axes.plot([least, most], [k, k], "|-", color="black", lw=0.8)
        axes.plot([low, high], [k, k], "|-", color=MODEL, lw=7, ms=11, solid_capstyle="butt")
    labels = [f"{name}\n{low:.3g} to {high:.3g}" for name, (_, low, high, _) in ranges.items()]
    axes.set_yticks(range(len(ranges)), labels)
    axes.set_ylim(len(ranges) - 0.5, -0.5)
    ends = [end for own in ranges.values() for end in own]
    # A bound of zero has no place on a logarithmic scale.
    if min(ends) > 0:
        spread_decades(axes.xaxis, axes.set_xscale, ends)


def spread_decades(axis: Any, set_scale: Any, values: list[float], wide: float = 100) -> None:
    """A logarithmic scale for a wide range. Its usual labels need mathematics, which is off."""
    positive = [value for value in values if value > 0]
    if positive and max(positive) > wide * min(positive):
        set_scale("log")
        axis.set_major_formatter("{x:.0e}")
        axis.set_minor_formatter(NullFormatter())
