"""The plots of a study. They use no window and none of Matplotlib's global state."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy import special

from rua_jax.calibration.posterior import Fit, Posterior
from rua_jax.design.outcome import OptimalDesign
from rua_jax.execution.settings import settings_of
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.io.results import Outcome
from rua_jax.panels import DATA, MODEL, MOST_BARS, STYLE, new_panels
from rua_jax.reliability.form import FORM
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.report import bounds_plots

_SCORES = np.linspace(-3.3, 3.3, 133)


def _histogram(axes: Any, values: np.ndarray) -> None:
    axes.hist(
        values,
        bins=30 if np.ptp(values) > 1e-12 * np.abs(values).max() else 1,
        color=MODEL,
        alpha=0.7,
        histtype="stepfilled",
    )
    axes.set_yticks([])


def plot_marginals(posterior: Posterior) -> Figure:
    samples, summary = posterior._scalar_samples(), posterior.summary(0.95)
    figure, panels = new_panels(len(samples), "Posterior of each unknown, with its 95 % interval")
    for axes, (name, values) in zip(panels, samples.items(), strict=False):
        _histogram(axes, values)
        for end in ("low", "high"):
            axes.axvline(summary[name][end], color="black", linestyle="--", linewidth=0.8)
        axes.set_xlabel(name)
    return figure


def plot_input_boxes(posterior: Posterior) -> Figure | None:
    """For the random inputs that are single and not conditional; None if there are none."""
    inputs = posterior.inputs
    shapes, natives = dict(inputs.layout.shapes), settings_of(inputs, posterior.samples).natives
    natives = {name: natives[name] for name in inputs if name in natives and not shapes[name]}
    if not natives:
        return None
    curves, probabilities = (
        bounds_plots.quantile_curves(inputs, natives, _SCORES),
        special.ndtr(_SCORES),
    )
    figure, panels = new_panels(len(natives), "Calibrated distribution of each input (p-box)")
    for axes, name in zip(panels, natives, strict=False):
        least, low, median, high, most = np.quantile(
            np.asarray(curves[name]), [0, 0.025, 0.5, 0.975, 1], axis=0
        )
        axes.fill_betweenx(
            probabilities, least, most, color=MODEL, alpha=0.12, lw=0, label="all draws"
        )
        axes.fill_betweenx(probabilities, low, high, color=MODEL, alpha=0.3, lw=0, label="95 %")
        axes.plot(median, probabilities, color=MODEL, label="median")
        axes.set(xlabel=name, ylabel="cumulative probability")
    panels[0].legend(frameon=False, loc="upper left")
    return figure


def plot_predictions(posterior: Posterior, fit: Fit) -> Figure:
    outputs, labels = posterior.predictive(2000).outputs, fit.columns.labels
    predicted = np.vstack([outputs[name].reshape(2000, -1).T for name in fit.columns.names])
    predicted, observed = predicted[:, np.isfinite(predicted).all(axis=0)], np.asarray(fit.observed)
    pairs = list(itertools.combinations(range(len(labels)), 2))
    figure, panels = new_panels(len(labels) + len(pairs), "Predicted against observed")
    for axes, label, made, seen in zip(panels, labels, predicted, observed, strict=False):
        axes.ecdf(made, color=MODEL, label="predicted")
        axes.ecdf(seen, color=DATA, label="observed")
        axes.set(xlabel=label, ylabel="cumulative probability")
    for axes, (i, j) in zip(panels[len(labels) :], pairs, strict=False):
        axes.plot(predicted[i], predicted[j], ".", color=MODEL, alpha=0.25, markersize=3)
        axes.plot(observed[i], observed[j], ".", color=DATA, markersize=5)
        axes.set(xlabel=labels[i], ylabel=labels[j])
    panels[0].legend(frameon=False, loc="lower right")
    return figure


def plot_failure_probability(result: FailureProbability) -> Figure:
    figure, (axes,) = new_panels(1, "Intervals of the failure probability")
    levels = np.linspace(0.01, 0.99, 99)
    low, high = np.transpose([result.interval(level) for level in levels])
    axes.fill_betweenx(levels, low, high, color=MODEL, alpha=0.3, lw=0)
    axes.axvline(result.pf, color=DATA, label=f"estimate {result.pf:.3g}")
    axes.set(xlabel="pf", ylabel="level")
    axes.legend(frameon=False)
    return figure


def plot_importance(result: FailureProbability) -> Figure:
    point = result.design_point
    factors = sorted((float(np.sum(share)), name) for name, share in point.importance.items())
    shares, names = zip(*factors[-MOST_BARS:], strict=True)
    figure, (axes,) = new_panels(
        1, f"Importance at the nearest design point (beta {point.beta:.3g})"
    )
    axes.bar_label(axes.barh(names, shares, color=MODEL), fmt="{:.1%}", padding=2)
    axes.set(xlabel="importance factor", xlim=(0, 1.1))
    return figure


def _figures(outcome: Outcome) -> Iterator[tuple[str, Figure | None]]:
    posterior, failure = outcome.posterior, outcome.failure
    if posterior is not None and posterior.fit is not None and posterior._finished():
        yield "posterior", plot_marginals(posterior)
        yield "inputs", plot_input_boxes(posterior)
        yield "predictions", plot_predictions(posterior, posterior.fit)
    if isinstance(failure, FailureDistribution) and failure._finished():
        yield "pf", failure.plot()
    elif isinstance(failure, FailureProbability) and failure._finished():
        if isinstance(failure.method, FORM):
            yield "importance", plot_importance(failure)
        else:
            yield "pf", plot_failure_probability(failure)
    yield from bounds_plots.figures(outcome)
    if isinstance(design := outcome.analyses.get("design"), OptimalDesign) and design.stages:
        yield "design", design.plot()


def write_plot(figure: Figure, path: Path, ok: bool) -> None:
    with matplotlib.rc_context(STYLE):
        # A plot travels without its summary, so it carries the verdict too.
        if not ok:
            figure.supxlabel("NOT OK: read summary.txt before using this", color="red")
        figure.savefig(path, dpi=110)


def write_plots(outcome: Outcome, folder: Path) -> None:
    with matplotlib.rc_context(STYLE):
        for name, figure in _figures(outcome):
            if figure is not None:
                write_plot(figure, folder / f"{name}.png", outcome.ok)
