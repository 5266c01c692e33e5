"""Plots of a failure probability."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from rua_jax.panels import DATA, MODEL, MOST_BARS, new_panels

if TYPE_CHECKING:
    from rua_jax.reliability.outcome import FailureProbability


def plot_failure_probability(result: "FailureProbability") -> Figure:
    figure, (axes,) = new_panels(1, "Intervals of the failure probability")
    levels = np.linspace(0.01, 0.99, 99)
    low, high = np.transpose([result.interval(level) for level in levels])
    axes.fill_betweenx(levels, low, high, color=MODEL, alpha=0.3, lw=0)
    axes.axvline(result.pf, color=DATA, label=f"estimate {result.pf:.3g}")
    axes.set(xlabel="pf", ylabel="level")
    axes.legend(frameon=False)
    return figure


def plot_importance(result: "FailureProbability") -> Figure:
    point = result.design_point
    factors = sorted((float(np.sum(share)), name) for name, share in point.importance.items())
    shares, names = zip(*factors[-MOST_BARS:], strict=True)
    figure, (axes,) = new_panels(
        1, f"Importance at the nearest design point (beta {point.beta:.3g})"
    )
    axes.bar_label(axes.barh(names, shares, color=MODEL), fmt="{:.1%}", padding=2)
    axes.set(xlabel="importance factor", xlim=(0, 1.1))
    return figure
