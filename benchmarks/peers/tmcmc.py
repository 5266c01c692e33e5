"""TMCMC in NumPy, for a standard normal prior, vectorised over the particles.

It has our rules: each stage halves the effective size, and moves the particles until they have
forgotten their seeds to the same degree. So both sides are held to the same mixing. Its move is
ours with one component: a Crank-Nicolson step about a Student fit to the other half.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

_MEMORY, _LAST_MEMORY, _MOST_MOVES, _MOVES_PER_FIT, _ACCEPTANCE = 0.3, 0.15, 60, 8, 0.25


class Draws(NamedTuple):
    z: np.ndarray
    evaluations: int


def _next_level(level: float, values: np.ndarray) -> float:
    relative = values[np.isfinite(values)] - values.max()

    def surplus(following: float) -> float:
        weights = np.exp((following - level) * relative)
        return weights.sum() ** 2 / (weights @ weights) - len(relative) / 2

    return 1.0 if surplus(1.0) >= 0 else optimize.brentq(surplus, level, 1.0)


def _memory(seeds: np.ndarray, now: np.ndarray) -> float:
    """The greatest correlation of any column with its seeds, less what chance would give."""
    before, after = seeds - seeds.mean(axis=0), now - now.mean(axis=0)
    scale = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    chance = min(0.5, np.sqrt(2 * np.log(seeds.shape[1]) / len(seeds)))
    return (((before * after).sum(axis=0) / scale).max() - chance) / (1 - chance)


def _fit(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return z.mean(axis=0), np.linalg.cholesky(np.cov(z.T))


def _propose(
    z: np.ndarray, fit: tuple[np.ndarray, np.ndarray], step: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Candidates, and log q(z) - log q(candidate) for the Student density q."""
    (mean, root), (count, dimension) = fit, z.shape
    freedom, here = dimension + 4, np.linalg.solve(root, (z - mean).T).T
    remoteness = freedom + (here**2).sum(axis=1)
    scale = np.sqrt(remoteness / rng.chisquare(freedom + dimension, count))[:, None]
    there = np.sqrt(1 - step**2) * here + step * scale * rng.standard_normal(z.shape)
    log_ratio = (freedom + dimension) / 2 * np.log((freedom + (there**2).sum(axis=1)) / remoteness)
    return mean + there @ root.T, log_ratio


def tmcmc(
    log_likelihood: Callable[[np.ndarray], np.ndarray], particles: int, dimension: int, seed: int
) -> Draws:
    rng, level, step = np.random.default_rng(seed), 0.0, 1.0
    z = rng.standard_normal((particles, dimension))
    values, evaluations = log_likelihood(z), particles
    while level < 1:
        previous, level = level, _next_level(level, values)
        totals = np.exp((level - previous) * (values - values.max())).cumsum()
        parents = totals.searchsorted(
            (np.arange(particles) + rng.random()) / particles * totals[-1]
        )
        z, values = z[parents], values[parents]
        seeds = np.column_stack([z, values])
        for move in range(_MOST_MOVES):
            halves = np.array_split(z, 2)
            if move % _MOVES_PER_FIT == 0:
                fits = [_fit(half) for half in reversed(halves)]
            moves = [_propose(*pair, step, rng) for pair in zip(halves, fits, strict=True)]
            candidates, log_ratio = map(np.concatenate, zip(*moves, strict=True))
            new_values, evaluations = log_likelihood(candidates), evaluations + particles
            gain = level * (new_values - values) + (z**2 - candidates**2).sum(axis=1) / 2
            accept = gain + log_ratio > -rng.standard_exponential(particles)
            z[accept], values[accept] = candidates[accept], new_values[accept]
            step = min(1.0, step * np.exp(2 * (accept.mean() - _ACCEPTANCE)))
            allowed = _LAST_MEMORY if level == 1 else _MEMORY
            if _memory(seeds, np.column_stack([z, values])) <= allowed:
                break
    return Draws(z, evaluations)
