"""The buildings' true distribution: Beck and Au's posterior, given one pair of frequencies."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import ndtri

from rua_jax.examples.shear_building.model import frequencies
from rua_jax.examples.specimens import measure
from rua_jax.tracing import Key
from rua_jax.variables.elementary import LogNormal, Uniform
from rua_jax.variables.inputs import Inputs

_LOG_MEAN_AND_STD = {"x1": (0.51024, 0.49787), "x2": (0.16958, 0.62667)}
_PREDICTION_ERROR = 1 / 16
_BUILDINGS = 100
# With two modes, 305 +- 17 of these are accepted; with one, eight times as many.
_CANDIDATES = 200_000
_GRID = 600


class Mode(NamedTuple):
    """`values` are named as a calibration names its unknowns, so "corr" is of normal scores."""

    weight: float
    values: dict[str, float]


def _likelihood(x: Mapping[str, ArrayLike], hertz: tuple[float, float]) -> Float[np.ndarray, " n"]:
    predicted = measure(frequencies, x).values()
    misfit = sum(((f / seen) ** 2 - 1) ** 2 for f, seen in zip(predicted, hertz, strict=True))
    return np.exp(-misfit / (2 * _PREDICTION_ERROR**2))


def draw_buildings(hertz: tuple[float, float], key: Key) -> dict[str, Float[np.ndarray, " n"]]:
    """Exact, independent draws, by rejection from the prior."""
    prior = {
        name: LogNormal.from_log(log_mean=mean, log_std=std)
        for name, (mean, std) in _LOG_MEAN_AND_STD.items()
    }
    drawn = Inputs({**prior, "level": Uniform(low=0, high=1)}).sample(_CANDIDATES, key=key)
    x = {name: np.asarray(drawn[name]) for name in prior}
    accepted = np.flatnonzero(np.asarray(drawn["level"]) < _likelihood(x, hertz))[:_BUILDINGS]
    return {name: values[accepted] for name, values in x.items()}


def _mode_between(hertz: tuple[float, float], low: float, high: float) -> Mode:
    """The part with x1 between `low` and `high`, by the midpoint rule, weighted by evidence."""
    midpoints = (np.arange(_GRID) + 0.5) / _GRID
    axes = {"x1": low + (high - low) * midpoints, "x2": 1.5 * midpoints}
    grid = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    mass = _likelihood({name: x.ravel() for name, x in grid.items()}, hertz).reshape(_GRID, _GRID)
    for name, (mean, std) in _LOG_MEAN_AND_STD.items():
        x, cell = grid[name], axes[name][1] - axes[name][0]
        mass *= (
            cell * np.exp(-(((np.log(x) - mean) / std) ** 2) / 2) / (x * std * (2 * np.pi) ** 0.5)
        )
    evidence, values, scores = mass.sum(), {}, []
    mass /= evidence
    for (name, x), marginal in zip(axes.items(), (mass.sum(1), mass.sum(0)), strict=True):
        centre = marginal @ x
        variance, third, fourth = (marginal @ (x - centre) ** power for power in (2, 3, 4))
        values[f"{name}.mean"], values[f"{name}.variance"] = centre, variance
        values[f"{name}.skewness"] = third / variance**1.5
        values[f"{name}.kurtosis"] = fourth / variance**2
        score = ndtri(np.clip(marginal.cumsum() - marginal / 2, 1e-15, 1 - 1e-15))
        scores.append(score / np.sqrt(marginal @ score**2))
    values["corr(x1,x2)"] = scores[0] @ mass @ scores[1]
    return Mode(float(evidence), {name: float(value) for name, value in values.items()})


def modes(hertz: tuple[float, float], x1_edges: tuple[float, ...]) -> list[Mode]:
    parts = [_mode_between(hertz, *ends) for ends in itertools.pairwise(x1_edges)]
    evidence = sum(part.weight for part in parts)
    return [part._replace(weight=part.weight / evidence) for part in parts]
