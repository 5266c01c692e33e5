"""The second update in the examples of Li et al. (2024), against MCMC with nested Monte Carlo.

The peer is sized, with knowledge of the answer, for the error that our update reaches. Where that
would take many minutes it runs a share of its draws, and its time is scaled up.
"""

import functools
import time
from collections.abc import Mapping

import numpy as np

import rua_jax as rua
from benchmarks.cases.judges import SIGMAS
from benchmarks.nested_monte_carlo import cheapest_sizes, mcmc_with_nested_monte_carlo
from benchmarks.suite.contest import Contest, Peer, Side, each, trusted
from rua_jax.execution.chunks import worker_count
from tests import inspections as known

# What a result that is ok promises.
_TOLERANCE = 0.05


@functools.cache
def _after_one_inspection(name: str, key: int) -> tuple[rua.FailureDistribution, float]:
    g, inputs, batches = known.problem(name)
    start, method = time.perf_counter(), rua.SparseGrid(known.LEVELS[name])
    prior = rua.failure_distribution(g, inputs, method, key=key, progress=False)
    seconds = time.perf_counter() - start
    return prior.update(batches[0]), seconds


def _figures(name: str, key: int, news: Mapping[str, np.ndarray]) -> np.ndarray:
    result = trusted(_after_one_inspection(name, key)[0].update(news))
    return np.array([result.mean, *result.quantile([0.75, 0.9])])


def update(size: int, name: str, keys: int, most_peer_calls: float = 5e9) -> Contest:
    """With two inspections in all, as in the paper; the beam's two may be repeated up to `size`."""
    batches, seconds = known.inspections(name), _after_one_inspection(name, 0)[1]
    news, exact = batches[1], known.BRUTE_FORCE[name][2][:3]
    if size > 2:
        news = {column: values[1:] for column, values in known.repeated_beams(size).items()}
        exact = known.REPEATED_BEAMS[size][:3]

    def miss(figures: np.ndarray) -> float:
        return np.abs(np.divide(figures, exact) - 1).max()

    def peer() -> Peer:
        # The brute force's own error is part of this, which favours the peer.
        misses = np.array([_figures(name, key, news) for key in range(keys)]) / exact - 1
        error = np.sqrt((misses**2).mean(axis=0)).max()
        draws, samples = cheapest_sizes(name, batches, error)
        share = min(1.0, most_peer_calls / (draws * samples))

        def run(key: int) -> tuple[float, float, float]:
            sizes, rng = (round(share * draws), samples), np.random.default_rng(key)
            return mcmc_with_nested_monte_carlo(name, batches, *sizes, rng, worker_count())

        note = (
            f"{draws:,} draws of {samples:,} samples match our error of {error:.2g} over {keys} "
            f"keys, and it ran {share:.0%} of them"
        )
        return Peer(run, each(miss, SIGMAS * error / share**0.5), share, note=note)

    return Contest(
        Side(lambda _: _figures(name, 0, news), each(miss, _TOLERANCE)),
        "the greatest relative one in the mean of pf and its 75 and 90 % quantiles",
        {"Nested Monte Carlo in NumPy": peer},
        note=f"The times leave out the one run over the prior, which took {seconds:.1f} s cold.",
    )
