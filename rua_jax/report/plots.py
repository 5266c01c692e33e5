"""The plots of a study. They use no window and none of Matplotlib's global state."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import matplotlib
import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure
from scipy import special

from rua_jax.calibration.posterior import Fit, Posterior
from rua_jax.execution.settings import settings_of
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.io.results import Outcome
from rua_jax.reliability.form import FORM
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.variables.inputs import Inputs

_MODEL, _DATA = "#2b6cb0", "#c05621"
_MOST_PANELS, _MOST_BARS = 24, 12
_SCORES = np.linspace(-3.3, 3.3, 133)
_STYLE: Any = {
    # A name with two dollar signs is a name, not mathematics.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}


def _panels(count: int, title: str) -> tuple[Figure, list[Any]]:
    shown = min(count, _MOST_PANELS)
    columns = min(shown, 4)
    rows = -(-shown // columns)
    figure = Figure(figsize=(max(3.3 * columns, 6), 2.7 * rows + 0.6), layout="constrained")
    figure.suptitle(title if shown == count else f"{title} (the first {shown} of {count})")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(shown)]
    for axes in panels:
        axes.locator_params(axis="x", nbins=4)
    return figure, panels


def _histogram(axes: Any, values: np.ndarray) -> None:
    axes.hist(
        values,
        bins=30 if np.ptp(values) > 1e-12 * np.abs(values).max() else 1,
        color=_MODEL,
        alpha=0.7,
        histtype="stepfilled",
    )
    axes.set_yticks([])


def plot_marginals(posterior: Posterior) -> Figure:
    samples, summary = posterior._scalar_samples(), posterior.summary(0.95)
    figure, panels = _panels(len(samples), "Posterior of each unknown, with its 95 % interval")
    for axes, (name, values) in zip(panels, samples.items(), strict=False):
        _histogram(axes, values)
        for end in ("low", "high"):
            axes.axvline(summary[name][end], color="black", linestyle="--", linewidth=0.8)
        axes.set_xlabel(name)
    return figure


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0))
def _quantile_curves(inputs: Inputs, natives: dict[str, Any]) -> dict[str, Float[Array, " scores"]]:
    return {name: inputs[name]._from_normal(_SCORES, native) for name, native in natives.items()}


def plot_input_boxes(posterior: Posterior) -> Figure | None:
    """For the random inputs that are single and not conditional; None if there are none."""
    inputs = posterior.inputs
    shapes, natives = dict(inputs.layout.shapes), settings_of(inputs, posterior.samples).natives
    natives = {name: natives[name] for name in inputs if name in natives and not shapes[name]}
    if not natives:
        return None
    curves, probabilities = _quantile_curves(inputs, natives), special.ndtr(_SCORES)
    figure, panels = _panels(len(natives), "Calibrated distribution of each input (p-box)")
    for axes, name in zip(panels, natives, strict=False):
        least, low, median, high, most = np.quantile(
            np.asarray(curves[name]), [0, 0.025, 0.5, 0.975, 1], axis=0
        )
        axes.fill_betweenx(
            probabilities, least, most, color=_MODEL, alpha=0.12, lw=0, label="all draws"
        )
        axes.fill_betweenx(probabilities, low, high, color=_MODEL, alpha=0.3, lw=0, label="95 %")
        axes.plot(median, probabilities, color=_MODEL, label="median")
        axes.set(xlabel=name, ylabel="cumulative probability")
    panels[0].legend(frameon=False, loc="upper left")
    return figure


def plot_predictions(posterior: Posterior, fit: Fit) -> Figure:
    outputs, labels = posterior.predictive(2000).outputs, fit.columns.labels
    predicted = np.vstack([outputs[name].reshape(2000, -1).T for name in fit.columns.names])
    predicted, observed = predicted[:, np.isfinite(predicted).all(axis=0)], np.asarray(fit.observed)
    pairs = list(itertools.combinations(range(len(labels)), 2))
    figure, panels = _panels(len(labels) + len(pairs), "Predicted against observed")
    for axes, label, made, seen in zip(panels, labels, predicted, observed, strict=False):
        axes.ecdf(made, color=_MODEL, label="predicted")
        axes.ecdf(seen, color=_DATA, label="observed")
        axes.set(xlabel=label, ylabel="cumulative probability")
    for axes, (i, j) in zip(panels[len(labels) :], pairs, strict=False):
        axes.plot(predicted[i], predicted[j], ".", color=_MODEL, alpha=0.25, markersize=3)
        axes.plot(observed[i], observed[j], ".", color=_DATA, markersize=5)
        axes.set(xlabel=labels[i], ylabel=labels[j])
    panels[0].legend(frameon=False, loc="lower right")
    return figure


def plot_failure_distribution(result: FailureDistribution) -> Figure:
    figure, (density, cumulative) = _panels(2, "Distribution of the failure probability")
    _histogram(density, result.samples)
    cumulative.ecdf(result.samples, color=_MODEL)
    for axes in (density, cumulative):
        axes.axvspan(*result.interval(0.9), color="black", alpha=0.07, lw=0, label="90 % interval")
        axes.axvline(result.mean, color=_DATA, label=f"mean {result.mean:.3g}")
        axes.set_xlabel("pf")
    cumulative.set_ylabel("cumulative probability")
    cumulative.legend(frameon=False, loc="lower right")
    return figure


def plot_failure_probability(result: FailureProbability) -> Figure:
    figure, (axes,) = _panels(1, "Intervals of the failure probability")
    levels = np.linspace(0.01, 0.99, 99)
    low, high = np.transpose([result.interval(level) for level in levels])
    axes.fill_betweenx(levels, low, high, color=_MODEL, alpha=0.3, lw=0)
    axes.axvline(result.pf, color=_DATA, label=f"estimate {result.pf:.3g}")
    axes.set(xlabel="pf", ylabel="level")
    axes.legend(frameon=False)
    return figure


def plot_importance(result: FailureProbability) -> Figure:
    point = result.design_point
    factors = sorted((float(np.sum(share)), name) for name, share in point.importance.items())
    shares, names = zip(*factors[-_MOST_BARS:], strict=True)
    figure, (axes,) = _panels(1, f"Importance at the nearest design point (beta {point.beta:.3g})")
    axes.bar_label(axes.barh(names, shares, color=_MODEL), fmt="{:.1%}", padding=2)
    axes.set(xlabel="importance factor", xlim=(0, 1.1))
    return figure


def _figures(outcome: Outcome) -> Iterator[tuple[str, Figure | None]]:
    posterior, failure = outcome.posterior, outcome.failure
    if posterior is not None and posterior.fit is not None and posterior._finished():
        yield "posterior", plot_marginals(posterior)
        yield "inputs", plot_input_boxes(posterior)
        yield "predictions", plot_predictions(posterior, posterior.fit)
    if isinstance(failure, FailureDistribution) and failure._finished():
        yield "pf", plot_failure_distribution(failure)
    elif isinstance(failure, FailureProbability) and failure._finished():
        if isinstance(failure.method, FORM):
            yield "importance", plot_importance(failure)
        else:
            yield "pf", plot_failure_probability(failure)


def write_plots(outcome: Outcome, folder: Path) -> None:
    with matplotlib.rc_context(_STYLE):
        for name, figure in _figures(outcome):
            if figure is not None:
                # A plot travels without its summary, so it carries the verdict too.
                if not outcome.ok:
                    figure.supxlabel("NOT OK: read summary.txt before using this", color="red")
                figure.savefig(folder / f"{name}.png", dpi=110)
