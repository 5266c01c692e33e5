"""Three figures: ratios against aims, cost against size, and the share of the machine's limit."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.suite.figures import attainment
from benchmarks.suite.records import Results, Row
from benchmarks.suite.table import duration, number

_MET, _MISSED, _PLAIN = "#0072b2", "#d55e00", "#777777"
_COLUMNS = 5


def _ratios(rows: Sequence[Row]) -> Figure:
    figure = Figure((9, 1.6 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    kinds = {None: ("No aim", _PLAIN), True: ("Aim met", _MET), False: ("Aim missed", _MISSED)}
    for place, row in enumerate(rows):
        share = attainment(row)
        label, colour = kinds[None if share is None else share >= 1]
        value, spread = row.ratio.value, row.ratio.standard_error
        axes.errorbar(value, place, xerr=spread, fmt="o", color=colour, label=label)
        axes.annotate(
            number(value), (value, place), (0, 5), textcoords="offset points", ha="center", size=7
        )
        if row.aim:
            axes.plot(row.aim.value, place, "k|", markersize=12, label="Aim")
    axes.axvline(1, color=_PLAIN, linewidth=0.8)
    axes.set_yticks(range(len(rows)), [row.title for row in rows])
    axes.set(xscale="log", ylim=(len(rows) - 0.4, -0.8), xlabel="Times as fast as the fastest peer")
    axes.grid(alpha=0.25)
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    figure.legend(once.values(), once.keys(), loc="outside upper right", ncols=4, frameon=False)
    return figure


def _curves(rows: Sequence[Row]) -> Figure:
    columns = min(_COLUMNS, len(rows))
    lines = -(-len(rows) // columns)
    figure = Figure((max(3.0 * columns, 5), 0.4 + 2.4 * lines), layout="constrained")
    for place, row in enumerate(rows, 1):
        axes, curve = figure.add_subplot(lines, columns, place), row.measured.curve
        sizes, warm = [point.size for point in curve], [point.warm_seconds for point in curve]
        axes.loglog(sizes, warm, "o-", color=_MET, label="Warm")
        first = [point.first_seconds for point in curve]
        axes.loglog(
            sizes, first, "s-", color=_MISSED, markersize=4, label="First call at that size"
        )
        linear = [warm[0] * size / sizes[0] for size in sizes]
        axes.loglog(sizes, linear, ":", color=_PLAIN, label="In proportion")
        axes.set_xticks(sizes, [f"{size:.3g}" if size >= 1e6 else f"{size:,}" for size in sizes])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_title(textwrap.fill(row.title, 36), size=9)
        axes.set(xlabel=row.unit, ylabel="s")
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _shares(rows: Sequence[Row]) -> Figure:
    figure = Figure((8, 1 + 0.45 * len(rows)), layout="constrained")
    axes, shares = figure.subplots(), [100 * row.share.value for row in rows]
    bars = axes.barh([row.title for row in rows], shares, color=_MET)
    labels = [
        f"{number(share, 2)} % of {row.share.bound}, in {duration(row.measured.warm.seconds)}"
        for share, row in zip(shares, rows, strict=True)
    ]
    axes.bar_label(bars, labels, padding=4, size=8)
    axes.set(xlim=(0, max(100, *shares)), xlabel="Share of the machine's limit, %")
    axes.invert_yaxis()
    return figure


def draw(results: Results, folder: Path) -> None:
    """A figure with nothing to show is removed, so that none is left from another run."""
    rows = [row for row in results.rows if row.measured]
    # A ratio of costs is better when lower, so it has no place among the speed-ups.
    speed_ups = [row for row in rows if row.ratio and not (row.aim and row.aim.kind == "cost")]
    for name, plot, shown in (
        ("ratios.png", _ratios, speed_ups),
        ("sizes.png", _curves, [row for row in rows if row.measured.curve]),
        ("limits.png", _shares, [row for row in rows if row.share]),
    ):
        if shown:
            plot(shown).savefig(folder / name, dpi=130)
        else:
            (folder / name).unlink(missing_ok=True)
