"""The distribution of pf and of beta, at the start and after each update."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

from rua_jax.imprecise.distribution.outcome import CURVE_LEVELS, Stage
from rua_jax.panels import DATA, new_panels, spread_decades

_MOST_CURVES, _NO_SPREAD = 8, 1e-6


def _draw_curves(density: Any, cumulative: Any, stages: Sequence[Stage]) -> None:
    shown = np.unique(np.linspace(0, len(stages) - 1, _MOST_CURVES).round().astype(int))
    shades = matplotlib.colormaps["Blues"](np.linspace(0.4, 0.95, len(shown)))
    for k, shade in zip(shown, shades, strict=True):
        stage = stages[k]
        style = {
            "color": DATA if k == len(stages) - 1 else shade,
            "linestyle": "-" if stage.ok else ":",
        }
        if stage.betas[-1] - stage.betas[0] < _NO_SPREAD:
            density.axvline(stage.betas[0], **style)
        else:
            density.plot(stage.betas, stage.densities, **style)
        label = stage.label if stage.ok else f"{stage.label} (NOT OK)"
        cumulative.plot(ndtr(-stage.betas), 1 - CURVE_LEVELS, label=label, **style)
    if all(np.isnan(stage.betas).all() for stage in stages):
        for axes in (density, cumulative):
            axes.text(0.5, 0.5, "not resolved", ha="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
    density.set(xlabel="reliability index", ylabel="density", ylim=(0, None))
    cumulative.set(xlabel="pf", ylabel="cumulative probability")


def _draw_figures(axes: Any, stages: Sequence[Stage]) -> None:
    for k, stage in enumerate(stages):
        axes.plot([k, k], [stage.low, stage.high], color="gray", ls="-" if stage.ok else ":", lw=3)
        axes.plot(k, stage.mean, "ko", markersize=5, mfc="black" if stage.ok else "white")
    axes.set(xlabel="updates", ylabel="pf: mean and 90 % interval", xlim=(-0.5, len(stages) - 0.5))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def plot_history(stages: Sequence[Stage]) -> Figure:
    updated = len(stages) > 1
    figure, panels = new_panels(2 + updated, "Distribution of the failure probability")
    density, cumulative = panels[:2]
    _draw_curves(density, cumulative, stages)
    ends = [end for stage in stages for end in (stage.low, stage.high)]
    spread_decades(cumulative.xaxis, cumulative.set_xscale, ends)
    if updated:
        _draw_figures(panels[2], stages)
        spread_decades(panels[2].yaxis, panels[2].set_yscale, ends)
        figure.legend(loc="outside right center", frameon=False)
        figure.set_figwidth(figure.get_figwidth() + 1.8)
    return figure
