"""Plots of p-boxes, bounds and sensitivities."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from rua_jax.calibration.plots import quantile_curves
from rua_jax.imprecise.box import Box, random_sets
from rua_jax.imprecise.failure_modes import FailureModes
from rua_jax.imprecise.fuzzy import FuzzyBounds
from rua_jax.imprecise.moment_lp import MomentBounds
from rua_jax.imprecise.niss import NISSBounds
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.imprecise.output_bounds import OutputBounds
from rua_jax.imprecise.sensitivity import PinchingIndices, SobolIndices
from rua_jax.panels import DATA, MODEL, MOST_BARS, draw_ranges, new_panels, spread_decades
from rua_jax.tracing import as_stream
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs

_PROBABILITIES = np.linspace(0.01, 0.99, 393)
_MEMBERS, _MOST_COMPONENTS, _MOST_OUTPUTS = 512, 8, 4
_LOWER = "#2f855a"


def _input_edges(inputs: Inputs) -> dict[str, Any]:
    """For each single, unconditional p-box, its least and greatest quantiles."""
    scores, shapes = special.ndtri(_PROBABILITIES), dict(inputs.layout.shapes)
    edges = {name: variable.from_normal(scores) for name, variable in random_sets(inputs).items()}
    families = [
        name
        for name, variable in inputs.items()
        if isinstance(variable, Distribution) and not variable._known()
        if name not in edges and not shapes[name]
    ]
    if families and all(block.span for block in inputs._blocks()):
        box = Box(inputs)
        settings = box.settings(box.spread(as_stream(0), _MEMBERS))
        natives = {name: settings.natives[name] for name in families if name in settings.natives}
        for name, curves in (quantile_curves(inputs, natives, scores) if natives else {}).items():
            if len(valid := np.asarray(curves)[settings.valid]):
                edges[name] = valid.min(axis=0), valid.max(axis=0)
    return {name: edges[name] for name in inputs if name in edges}


def _draw_box(axes: Any, name: str, left: Any, right: Any) -> None:
    axes.fill_betweenx(_PROBABILITIES, left, right, color=MODEL, alpha=0.2, lw=0)
    axes.plot(left, _PROBABILITIES, right, _PROBABILITIES, color=MODEL)
    axes.set(xlabel=name, ylabel="cumulative probability", ylim=(0, 1))


def plot_input_pboxes(inputs: Inputs, bounds: Any = None) -> Figure | None:
    if not (edges := _input_edges(inputs)):
        return None
    figure, panels = new_panels(len(edges), "P-box of each imprecise input")
    for axes, (name, (left, right)) in zip(panels, edges.items(), strict=False):
        _draw_box(axes, name, left, right)
        if isinstance(bounds, MomentBounds) and bounds.times is None:
            for side, colour in (("lower", _LOWER), ("upper", DATA)):
                points, weights = getattr(bounds, f"at_{side}")[name]
                axes.ecdf(points, weights, color=colour, label=f"at the {side} bound")
            axes.legend(frameon=False, loc="lower right")
    return figure


def plot_output_pboxes(result: OutputBounds) -> Figure:
    figure, panels = new_panels(len(result.outputs), "P-box of each output")
    for axes, name in zip(panels, result, strict=False):
        _draw_box(axes, name, *result[name].quantile(_PROBABILITIES))
    return figure


def plot_bounds(result: FailureBounds) -> Figure:
    kind = "enclosing" if result.enclosing else "inner"
    figure, (axes,) = new_panels(1, "Bounds on the failure probability")
    least, most = result.interval(0.95)
    draw_ranges(axes, {f"{kind} bounds": (least, result.lower, result.upper, most)})
    axes.set_xlabel("pf: the bounds, and their 95 % limits")
    figure.set_figheight(1.9)
    return figure


def plot_failure_modes(result: FailureModes) -> Figure:
    def row(pf: tuple[float, float], name: str | None) -> tuple[float, float, float, float]:
        least, most = result.interval(0.95, name)
        return least, *pf, most

    worst = sorted(result.components.items(), key=lambda item: -item[1][1])[:MOST_BARS]
    ranges = {"the system": row(result.pf, None)} if len(worst) > 1 else {}
    figure, (axes,) = new_panels(1, "Range of pf for each way of failing")
    draw_ranges(axes, ranges | {name: row(pf, name) for name, pf in worst})
    axes.set_xlabel("pf: the range, and its 95 % limits")
    figure.set_figheight(1.5 + 0.45 * (len(ranges) + len(worst)))
    return figure


def plot_bounds_over_time(result: MomentBounds) -> Figure:
    figure, (axes,) = new_panels(1, "Bounds on the probability of failure by each time")
    axes.fill_between(result.times, result.lower, result.upper, color=MODEL, alpha=0.2, lw=0)
    axes.plot(result.times, result.upper, "o-", color=DATA, markersize=3, label="upper")
    axes.plot(result.times, result.lower, "o-", color=_LOWER, markersize=3, label="lower")
    axes.set(xlabel="time", ylabel="pf")
    spread_decades(axes.yaxis, axes.set_yscale, [*result.lower, *result.upper])
    axes.legend(frameon=False)
    return figure


def plot_membership(result: FuzzyBounds) -> Figure:
    figure, (axes,) = new_panels(1, "The failure probability as a fuzzy number")
    axes.fill_betweenx(result.alphas, result.lowers, result.uppers, color=MODEL, alpha=0.2, lw=0)
    for side in (result.lowers, result.uppers):
        axes.plot(side, result.alphas, "o-", color=MODEL, markersize=3)
    axes.set(xlabel="pf", ylabel="membership, alpha")
    spread_decades(axes.xaxis, axes.set_xscale, [*result.lowers, *result.uppers])
    return figure


def plot_components(result: NISSBounds) -> Figure | None:
    ranked = list(result.indices.items())[:_MOST_COMPONENTS]
    if not (shown := [names for names, (index, error) in ranked if index > 2 * error]):
        return None
    figure, panels = new_panels(len(shown), "Component functions of pf, by sensitivity index")
    for axes, names in zip(panels, shown, strict=True):
        part = result.component(*names)
        if len(names) == 1:
            band = part.values - 2 * part.errors, part.values + 2 * part.errors
            axes.fill_between(*part.grids, *band, color=MODEL, alpha=0.2, lw=0)
            axes.plot(*part.grids, part.values, color=MODEL)
            axes.set_ylabel("change in pf")
        else:
            reach = np.nanmax(np.abs(part.values))
            rows, columns = (np.isfinite(grid) for grid in part.grids)
            grids, values = (part.grids[0][rows], part.grids[1][columns]), part.values[rows]
            shades = np.linspace(-reach, reach, 21)
            filled = axes.contourf(*grids, values[:, columns].T, shades, cmap="RdBu_r")
            figure.colorbar(filled, format="%.2g")
            axes.set_ylabel(names[1])
        axes.set(xlabel=names[0], title=f"index {part.sensitivity:.2f}")
    return figure


def _draw_bars(axes: Any, title: str, series: dict[str, tuple[dict, dict]]) -> None:
    """Each series holds indices and their errors. The last one sets the order."""
    ranking = list(series.values())[-1][0]
    names = sorted(ranking, key=lambda name: np.nan_to_num(ranking[name]))[-MOST_BARS:]
    height = 0.8 / len(series)
    for k, (label, (indices, errors)) in enumerate(series.items()):
        rows = np.arange(len(names)) - 0.4 + (k + 0.5) * height
        values, reach = [indices[n] for n in names], [2 * errors[n] for n in names]
        axes.barh(rows, values, height, xerr=reach, color=(MODEL, DATA)[k], label=label)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="index, with two standard errors", title=title)


def plot_sobol(result: SobolIndices) -> Figure:
    figure, panels = new_panels(len(result.outputs), "Sobol indices")
    for axes, name in zip(panels, result, strict=False):
        own = result[name]
        series = {"first": (own.first, own.first_error), "total": (own.total, own.total_error)}
        _draw_bars(axes, name, series)
    panels[0].legend(frameon=False, loc="lower right")
    return figure


def plot_pinching(result: PinchingIndices) -> Figure:
    outputs = result.outputs[:_MOST_OUTPUTS]
    figure, panels = new_panels(2 * len(outputs), "Share of the width that pinching removes")
    for bars, curves, name in zip(panels[::2], panels[1::2], outputs, strict=True):
        own = result[name]
        _draw_bars(bars, name, {"index": (own.indices, own.errors)})
        for unknown in sorted(own.unknowns, key=own.indices.__getitem__)[:-6:-1]:
            shares = own.reductions[unknown]
            curves.stairs(shares, np.linspace(0, 1, len(shares) + 1), baseline=None, label=unknown)
        curves.set(xlabel="place in the unknown's range", ylabel="share removed")
        if own.unknowns:
            curves.legend(frameon=False, fontsize="small")
    return figure
