"""What Li et al. (2024) compare with: MCMC for the parameters, and Monte Carlo for each draw.

python -m benchmarks.nested_monte_carlo [ERROR [RUNS]]

This sizes the method for a relative error, and measures the error and time that result.
"""

import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.brute_force import posterior_draws, quantiles
from benchmarks.conditional_failure import failure_probabilities
from benchmarks.inspection_problems import PROBLEMS, Batches, ByDraw, ByVariable, Problem, Scores

LEVELS = (0.75, 0.9)

_FEWEST_CHAINS, _MOST_CHAINS = 256, 2048
_TUNING_ROUNDS, _BEST_ACCEPTANCE = 10, 0.3
# Evaluations at a time: few enough for the cache, and enough to hide Python's overhead.
_BLOCK, _WIDTH = 2**16, 2**13
# Roughly, in samples: the cost of one draw from the chains, and of starting a group of draws.
_DRAW_COST, _GROUP_COST = 800, 2000
# Where pf is large and varies widely, common noise matters little and more draws can share it.
_SHARING = {"corroded-beam": 2.5, "usual-two-mass-oscillator": 1.2}


class Sizes(NamedTuple):
    draws: int
    samples: int


def metropolis(problem: Problem, batches: Batches, draws: int, rng: np.random.Generator) -> Scores:
    """Random walks side by side, with a proposal that is tuned on their spread and then fixed."""
    density, unknowns = problem.log_posterior(batches), problem.unknowns
    # A tuned walk forgets its place in about 1.7 steps for each dimension.
    thinning, chains = 6 * unknowns + 2, min(max(_FEWEST_CHAINS, draws // 32), _MOST_CHAINS)
    scores = rng.standard_normal((unknowns, chains))
    heights = density(scores)

    def advance(shape: np.ndarray) -> float:
        accepted = 0
        for _ in range(thinning):
            proposed = scores + shape @ rng.standard_normal(scores.shape)
            new_heights = density(proposed)
            moves = heights - new_heights < rng.standard_exponential(chains)
            np.copyto(scores, proposed, where=moves)
            np.copyto(heights, new_heights, where=moves)
            accepted += int(np.count_nonzero(moves))
        return accepted / (thinning * chains)

    scale = 2.4 / math.sqrt(unknowns)
    for _ in range(_TUNING_ROUNDS):
        shape = scale * np.linalg.cholesky(np.atleast_2d(np.cov(scores)))
        scale *= math.exp(2 * (advance(shape) - _BEST_ACCEPTANCE))
    kept = []
    for _ in range(math.ceil(draws / chains)):
        advance(shape)
        kept.append(scores.copy())
    return np.hstack(kept)[:, :draws]


def _sharing(name: str, samples: int) -> int:
    """How many draws use the same random numbers.

    More saves time in drawing them, but their common noise averages out more slowly. The best
    balance grows as the root of what a group of draws costs to set up.
    """
    return math.ceil(_SHARING.get(name, 0.6) * math.sqrt(samples + _GROUP_COST))


def _failures(
    problem: Problem, means: ByVariable, stds: ByVariable, samples: int, rng: np.random.Generator
) -> ByDraw:
    """Counted in single precision. What the draws have in common is computed once."""
    means, stds = means[..., None].astype(np.float32), stds[..., None].astype(np.float32)
    counts, rows = np.zeros(means.shape[1]), _BLOCK // min(samples, _WIDTH)
    same_stds = bool(np.all(stds == stds[:, :1]))
    for start in range(0, samples, _WIDTH):
        size = min(_WIDTH, samples - start)
        x = {
            name: law.at(rng.standard_normal(size, np.float32))
            for name, law in problem.known.items()
        }
        noise = rng.standard_normal((len(means), size), np.float32)
        if problem.correlation:
            noise = problem.cholesky.astype(np.float32) @ noise
        if same_stds:
            noise *= stds[:, 0]
        for first in range(0, len(counts), rows):
            part = slice(first, first + rows)
            for k, name in enumerate(problem.measured):
                x[name] = means[k, part] + (noise[k] if same_stds else stds[k, part] * noise[k])
            failed = np.packbits(problem.g(x) <= 0, axis=1)
            counts[part] += np.bitwise_count(failed).sum(axis=1)
    return counts


def mcmc_with_nested_monte_carlo(
    name: str,
    batches: Batches,
    draws: int,
    samples: int,
    rng: np.random.Generator,
    workers: int = 1,
) -> tuple[float, float, float]:
    """The mean of pf and its 75 % and 90 % quantiles. `workers` does not change the answer."""
    problem, sharing = PROBLEMS[name], _sharing(name, samples)
    means, stds = problem.parameters(metropolis(problem, batches, draws, rng))
    groups = [slice(first, first + sharing) for first in range(0, draws, sharing)]

    def count(group: slice, own_rng: np.random.Generator) -> ByDraw:
        return _failures(problem, means[:, group], stds[:, group], samples, own_rng)

    # Once glibc has freed a large array, it stops handing every temporary back to the system.
    np.empty(2**24, np.uint8)
    with ThreadPoolExecutor(workers) as pool:
        counts = np.concatenate(list(pool.map(count, groups, rng.spawn(len(groups)))))
    # Without this spreading, a quantile would be rounded to a whole number of failures.
    q75, q90 = np.quantile(counts + rng.uniform(-0.5, 0.5, draws), LEVELS) / samples
    return float(counts.mean() / samples), float(q75), float(q90)


def _error_terms(name: str, batches: Batches) -> np.ndarray:
    """Rows for the mean and each quantile. Columns, all relative to that figure, are:

    the variance that one draw gives it, the variance that one sample gives it, and its bias times
    the number of samples.
    """
    scores, weights = posterior_draws(name, batches, 2**15, seed=0)
    pf = failure_probabilities(name, scores)
    mean = weights @ pf
    terms = [(weights @ (pf / mean - 1) ** 2, weights @ (pf * (1 - pf)) / mean**2, 0)]
    offsets = np.linspace(-0.6, 0.6, 25)
    for level in LEVELS:
        # The log of the quantile is smooth in its normal score, z, and gives the density of pf.
        z = special.ndtri(level)
        near = np.log(quantiles(pf, weights, special.ndtr(z + offsets)))
        half_bend, slope, log_quantile = np.polyfit(offsets, near, 2)
        odds = np.expm1(-log_quantile)
        # Noise of variance v(p) moves a quantile by -(v f)' / 2 f, where f is that density.
        bias = (odds * (z / slope + 2 * half_bend / slope**2) + 1) / 2
        terms.append((level * (1 - level) * (slope / stats.norm.pdf(z)) ** 2, odds, bias))
    return np.array(terms)


def cheapest_sizes(name: str, batches: Batches, error: float) -> Sizes:
    """The cheapest that give each of the three figures this relative RMS error.

    Its square is (outer + sharing * inner / samples) / draws + (bias / samples)^2. The answer is
    used in finding those terms, so the peer is sized better than its user could size it.
    """
    outer, inner, bias = _error_terms(name, batches).T
    choices = []
    for samples in (np.abs(bias).max() / error * np.geomspace(1.01, 30, 300)).astype(int) + 1:
        variance = outer + _sharing(name, samples) * inner / samples
        draws = np.max(variance / (error**2 - (bias / samples) ** 2))
        choices.append(Sizes(math.ceil(draws), int(samples)))
    return min(choices, key=lambda sizes: sizes.draws * (sizes.samples + _DRAW_COST))


def main(error: float = 0.03, runs: float = 40) -> None:
    # Imported here so that the method itself runs without rua_jax.
    from tests import inspections

    print("draws, samples, seconds a run on one core, and RMS errors of the mean and quantiles")
    for name in inspections.LEVELS:
        for count in (1, 2):
            batches = inspections.inspections(name)[:count]
            sizes = cheapest_sizes(name, batches, error)
            exact = inspections.BRUTE_FORCE[name][count][:3]
            rngs, start = np.random.default_rng(0).spawn(int(runs)), time.perf_counter()
            found = [mcmc_with_nested_monte_carlo(name, batches, *sizes, rng) for rng in rngs]
            seconds = (time.perf_counter() - start) / len(rngs)
            errors = np.sqrt(np.mean((np.divide(found, exact) - 1) ** 2, axis=0))
            cells = [*sizes, f"{seconds:.3g}", *(f"{each:.2%}" for each in errors)]
            print(f"{name}, {count} inspections:", *cells, flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
