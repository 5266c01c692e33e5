"""Plots of a posterior, and of a comparison of models."""

import itertools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from matplotlib.figure import Figure
from scipy import special

from rua_jax.execution.settings import settings_of
from rua_jax.kernels.compiling import filter_jit
from rua_jax.panels import DATA, MODEL, MOST_BARS, new_panels
from rua_jax.variables.inputs import Inputs

if TYPE_CHECKING:
    from rua_jax.calibration.comparison import ModelComparison
    from rua_jax.calibration.posterior import Posterior

_SCORES = np.linspace(-3.3, 3.3, 133)
_BELOW: Any = {"loc": "outside lower center", "ncols": 3, "frameon": False}


@filter_jit
@eqx.filter_vmap(in_axes=(None, 0, None))
def quantile_curves(
    inputs: Inputs, natives: dict[str, Any], scores: Float[Any, " n"]
) -> dict[str, Float[Array, " n"]]:
    return {name: inputs[name]._from_normal(scores, native) for name, native in natives.items()}


def _histogram(axes: Any, values: np.ndarray) -> None:
    axes.hist(
        values,
        bins=30 if np.ptp(values) > 1e-12 * np.abs(values).max() else 1,
        color=MODEL,
        alpha=0.7,
        histtype="stepfilled",
    )
    axes.set_yticks([])


def plot_marginals(posterior: "Posterior") -> Figure:
    samples, summary = posterior._scalar_samples(), posterior.summary(0.95)
    figure, panels = new_panels(len(samples), "Posterior of each unknown, with its 95 % interval")
    for axes, (name, values) in zip(panels, samples.items(), strict=False):
        _histogram(axes, values)
        for end in ("low", "high"):
            axes.axvline(summary[name][end], color="black", linestyle="--", linewidth=0.8)
        axes.set_xlabel(name)
    return figure


def plot_input_boxes(posterior: "Posterior") -> Figure | None:
    """For the single, unconditional random inputs that were calibrated; None if there are none."""
    if posterior.fit is None:
        return None
    inputs = posterior.inputs
    shapes, natives = dict(inputs.layout.shapes), settings_of(inputs, posterior.samples).natives
    single = (name for name in inputs if name in natives and not shapes[name])
    natives = {name: natives[name] for name in single if not inputs[name]._known()}
    if not natives:
        return None
    curves, probabilities = (
        quantile_curves(inputs, natives, _SCORES),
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
    figure.legend(*panels[0].get_legend_handles_labels(), **_BELOW)
    return figure


def plot_predictions(posterior: "Posterior") -> Figure | None:
    if (fit := posterior.fit) is None:
        return None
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
    figure.legend(*panels[0].get_legend_handles_labels(), **_BELOW)
    return figure


def plot_comparison(result: "ModelComparison") -> Figure:
    names = list(result.probability)[:MOST_BARS][::-1]
    figure, (axes,) = new_panels(1, "Probability of each model")
    reach = [2 * result.probability_error[name] for name in names]
    axes.barh(names, [result.probability[name] for name in names], xerr=reach, color=MODEL)
    axes.set(xlabel="probability, with two standard errors", xlim=(0, 1.02))
    return figure
