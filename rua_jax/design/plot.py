"""The course of a search for a design, and the gradient of pf."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from rua_jax.panels import DATA, MODEL, MOST_BARS, new_panels, spread_decades

if TYPE_CHECKING:
    from rua_jax.design.outcome import OptimalDesign
    from rua_jax.design.slopes import FailureGradient

# A way of failing that is this much rarer than its target is drawn at the foot of the panel.
_FLOOR = 1e-4


def _draw_course(axes: Any, stages: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Rough rounds are hollow, and checks are stars."""
    rounds = 1 + np.arange(len(values))
    (line,) = axes.plot(rounds, values, lw=1, **style)
    colour = line.get_color()
    for stage, marker, face in (
        ("rough", "o", "white"),
        ("sampled", "o", colour),
        ("check", "*", colour),
    ):
        chosen, size = stages == stage, 9 if marker == "*" else 4
        axes.plot(rounds[chosen], values[chosen], marker, color=colour, mfc=face, ms=size)


def plot_search(result: "OptimalDesign") -> Figure:
    stages, (designs, costs, values) = np.array(result.stages), result.steps
    figure, panels = new_panels(2 + result.priced, "Search for a design")
    chances, variables = panels[-2:]
    if result.priced:
        _draw_course(panels[0], stages, costs, color=MODEL)
        panels[0].set_ylabel("cost")
    for k, (name, target) in enumerate(zip(result.measures, result.targets, strict=True)):
        own = np.maximum(values[:, k], _FLOOR * (target or 0))
        _draw_course(chances, stages, own, label=name, color=f"C{k}")
        if target:
            chances.axhline(target, color=DATA, ls="--", lw=1)
    chances.set_ylabel("severity" if result.measures == ("severity",) else result.meaning)
    shown = [y for line in chances.lines for y in line.get_ydata()]
    spread_decades(chances.yaxis, chances.set_yscale, shown, wide=10)
    if 1 < len(result.measures) <= MOST_BARS:
        chances.legend(frameon=False)
    space = result.space
    width = np.where(space.high > space.low, space.high - space.low, 1.0)
    lines = variables.plot(1 + np.arange(len(stages)), (designs - space.low) / width, lw=1)
    variables.set(ylabel="design, as a share of its range", ylim=(-0.03, 1.03))
    if len(lines) <= MOST_BARS:
        variables.legend(
            lines, space.labels, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)
        )
    for axes in panels:
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    key = "round (hollow: rough; solid: sampled; star: check)"
    figure.supxlabel(key + ". Dashed: the target" * any(result.targets), fontsize=9)
    figure.set_figwidth(figure.get_figwidth() + 1.2)
    return figure


def plot_elasticities(result: "FailureGradient") -> Figure:
    labels, value, _, _, slope, error = (c[:MOST_BARS][::-1] for c in result._ranked())
    figure, (axes,) = new_panels(
        1, "Change in pf, in %, as each parameter rises by 1 % of its size"
    )
    reach = 2 * np.nan_to_num(np.abs(value) * error)
    colours = np.where(slope > 0, DATA, MODEL)
    axes.barh(labels, np.abs(value) * slope, xerr=reach, color=colours)
    axes.axvline(0, color="black", lw=0.8)
    axes.set_xlabel("change in pf, %" + ", with two standard errors" * bool(reach.any()))
    return figure
