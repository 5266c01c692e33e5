"""The distribution of pf in the four examples of Li et al. (2024), without rua_jax.

python -m benchmarks.brute_force [NAME ...]

This prints the values that tests/inspections.py holds. The posterior is represented by weighted
Sobol draws, and each draw's pf comes from quadrature.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, special, stats

from benchmarks.conditional_failure import failure_probabilities
from benchmarks.inspection_problems import PROBLEMS, Batches, ByDraw, Scores

REPLICATES = 8
DRAWS = 2**16
# The proposal is this much wider than the posterior at its mode, so that it covers the tails.
_WIDENING = 1.2
_FINER, _CHECKED_DRAWS = 1.25, 2**10


class Reference(NamedTuple):
    """Figures of pf and of the reliability index, and the largest of their relative errors."""

    mean: float
    q75: float
    q90: float
    q05: float
    q50: float
    beta_mean: float
    beta_std: float
    error: float


def posterior_draws(name: str, batches: Batches, draws: int, seed: int) -> tuple[Scores, ByDraw]:
    """Scores, and weights that sum to one. `draws` is a power of two."""
    density, unknowns = PROBLEMS[name].log_posterior(batches), PROBLEMS[name].unknowns

    def cost(score: np.ndarray) -> float:
        return -density(score[:, None])[0]

    mode, steps = optimize.minimize(cost, np.zeros(unknowns)).x, 1e-3 * np.eye(unknowns)
    differences = [
        [cost(mode + a + b) - cost(mode + a - b) - cost(mode - a + b) + cost(mode - a - b)]
        for a in steps
        for b in steps
    ]
    curvature = np.reshape(differences, steps.shape) / (2 * steps.max()) ** 2
    shape = _WIDENING * np.linalg.cholesky(np.linalg.inv(curvature))
    normals = special.ndtri(stats.qmc.Sobol(unknowns, bits=52, rng=seed).random(draws).T)
    scores = mode[:, None] + shape @ normals
    return scores, special.softmax(density(scores) + np.square(normals).sum(axis=0) / 2)


def quantiles(
    pf: ByDraw, weights: ByDraw, levels: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, " levels"]:
    order = np.argsort(pf)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, pf[order])


def _figures(pf: ByDraw, weights: ByDraw) -> Float[np.ndarray, " 7"]:
    beta = -special.ndtri(pf)
    centre = weights @ beta
    spread = np.sqrt(weights @ np.square(beta - centre))
    levels = np.array([0.75, 0.9, 0.05, 0.5])
    return np.array([weights @ pf, *quantiles(pf, weights, levels), centre, spread])


def reference(name: str, batches: Batches, draws: int = DRAWS) -> Reference:
    """After all of `batches`; with none, for the prior.

    The error joins the standard error over independent scramblings to the change that finer
    quadrature makes.
    """
    replicates = []
    for seed in range(REPLICATES):
        scores, weights = posterior_draws(name, batches, draws, seed)
        replicates.append(_figures(failure_probabilities(name, scores), weights))
    figures = np.mean(replicates, axis=0)
    scores, weights = posterior_draws(name, batches, _CHECKED_DRAWS, REPLICATES)
    coarse, fine = (_figures(failure_probabilities(name, scores, f), weights) for f in (1, _FINER))
    errors = np.hypot(stats.sem(replicates), fine - coarse) / np.abs(figures)
    return Reference(*np.append(figures, errors.max()).tolist())


def _cases() -> Iterator[tuple[str, str, Batches]]:
    # Imported here so that the rest of this module runs without rua_jax. Only data come from it.
    from tests import inspections

    for name in PROBLEMS:
        batches = inspections.inspections(name.removeprefix("usual-"))
        for count in range(3):
            yield name, f"{count} inspections", batches[:count]
    for rows in inspections.BEAM_ROWS:
        yield "corroded-beam", f"{rows} repeated", [inspections.repeated_beams(rows)]
        yield "corroded-beam", f"{rows} simulated", [inspections.simulated_beams(rows)]


def main() -> None:
    print(*Reference._fields, sep=", ")
    for name, data, batches in _cases():
        if name in (sys.argv[1:] or PROBLEMS):
            *figures, error = reference(name, batches)
            row = ", ".join(f"{figure:.5g}" for figure in figures)
            print(f"{name}, {data}: {row}, {error:.3%}", flush=True)


if __name__ == "__main__":
    main()
