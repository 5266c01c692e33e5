"""The members of a batch side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rua_jax.panels import DATA, MODEL, MOST_BARS, new_panels, spread_decades

_LONGEST_LABEL = 14


def _ranges(columns: Mapping[str, list[Any]]) -> dict[str, tuple[str, str, str]]:
    """For each panel, the columns of its centre and of its ends."""
    found = {"pf, with its 90 % interval": ("pf mean", "pf 5 %", "pf 95 %")}
    found["bounds on pf"] = "pf upper", "pf lower", "pf upper"
    for name in (key.removesuffix(" std") for key in columns if key.endswith(" std")):
        found[name] = f"{name} mean", f"{name} low", f"{name} high"
    return {label: keys for label, keys in found.items() if set(keys) <= set(columns)}


def plot_batch(columns: Mapping[str, list[Any]]) -> Figure | None:
    """From the summary table; None if no member finished."""
    if not (ranges := _ranges(columns)):
        return None
    ok, places = np.array(columns["ok"]), np.arange(1, len(columns["ok"]) + 1)
    figure, panels = new_panels(len(ranges), "Each data set's mean and 95 % interval")
    for axes, (label, keys) in zip(panels, ranges.items(), strict=False):
        centre, low, high = (np.array(columns[key], float) for key in keys)
        for chosen, colour, verdict in ((ok, MODEL, "ok"), (~ok, DATA, "not ok")):
            axes.vlines(places[chosen], low[chosen], high[chosen], colour, alpha=0.5)
            axes.plot(places[chosen], centre[chosen], ".", color=colour, label=verdict)
        if keys[0].startswith("pf "):
            spread_decades(axes.yaxis, axes.set_yscale, [*low, *high])
        if len(places) <= MOST_BARS:
            axes.set_xticks(places, [n[:_LONGEST_LABEL] for n in columns["name"]], rotation=90)
        else:
            axes.set_xlabel("row of the summary table")
        axes.set(ylabel=label, xlim=(0.5, len(places) + 0.5))
    if not ok.all():
        panels[0].legend(frameon=False)
    return figure
