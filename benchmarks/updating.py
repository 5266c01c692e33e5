"""The examples of Li et al. (2024): the accuracy of updates, and their speed.

python -m benchmarks.updating [NAME ...]

The peer is MCMC with nested Monte Carlo, sized for the error that our update reaches. Where that
would take many minutes, it runs a share of its draws, and its time is scaled up.
"""

import platform
import sys
import time
from collections.abc import Sequence

import jax
import numpy as np

import rua_jax as rua
from benchmarks.nested_monte_carlo import cheapest_sizes, mcmc_with_nested_monte_carlo
from benchmarks.race import TURNS, Side, timed
from rua_jax.display import Table
from rua_jax.execution.chunks import worker_count
from tests import inspections as known

KEYS, TARGET, MOST_PEER_CALLS = 6, 1000, 5e9


def figures(result: rua.FailureDistribution) -> np.ndarray:
    if not result.ok:
        raise SystemExit(result.message)
    return np.array([result.mean, *result.quantile([0.75, 0.9])])


def misses(results: Sequence[rua.FailureDistribution], exact: Sequence[float]) -> np.ndarray:
    """Relative errors, by key and figure."""
    return np.array([figures(result) for result in results]) / exact[:3] - 1


def accuracy_row(
    label: str, results: Sequence[rua.FailureDistribution], exact: Sequence[float]
) -> list[str]:
    stated = [result.error for result in results]
    return [
        label,
        *(", ".join(f"{x:.4g}" for x in row) for row in (exact[:3], figures(results[0]))),
        f"{np.abs(misses(results, exact)).max():.2%}",
        f"{min(stated):.1%} to {max(stated):.1%}",
    ]


def race(name: str, earlier: rua.FailureDistribution, error: float) -> list[str]:
    """The second update."""
    batches, exact = known.inspections(name), known.BRUTE_FORCE[name][2][:3]
    sizes, rng = cheapest_sizes(name, batches, error), np.random.default_rng(0)
    ours = Side(lambda: figures(earlier.update(batches[1])), 1)
    share = min(1.0, MOST_PEER_CALLS / (sizes.draws * sizes.samples))
    run = name, batches, round(share * sizes.draws), sizes.samples, rng, worker_count()
    peer = Side(lambda: mcmc_with_nested_monte_carlo(*run), 1)
    jax.clear_caches()
    cold = timed(ours)[0]
    before = [timed(ours)[:2] for _ in range(TURNS)]
    peer_wall, peer_cpu, answer = timed(peer)
    wall, cpu = min(before + [timed(ours)[:2] for _ in range(TURNS)])
    np.testing.assert_allclose(answer, exact, rtol=4 * error / share**0.5)
    return [
        name,
        f"{error:.2%}",
        f"{sizes.draws:,} x {sizes.samples:,}",
        f"{wall * 1e3:.0f}",
        f"{peer_wall / share:.3g}" + (f" (ran {share:.0%})" if share < 1 else ""),
        f"{cpu / wall:.1f}, {peer_cpu / peer_wall:.1f}",
        f"{cold - wall:.1f}",
        f"{peer_wall / share / wall:,.0f}",
    ]


def main(names: Sequence[str]) -> None:
    accuracy = [["case", "brute force", "ours, key 0", "worst miss", "stated error"]]
    builds = [["example", "calls", "first run, s", "later runs, s"]]
    races = [
        ["example", "error", "peer's size", "ours, ms", "peer, s", "cores", "compile, s", "ratio"]
    ]
    for name in names:
        g, inputs, batches = known.problem(name)
        method, priors, seconds = rua.SparseGrid(known.LEVELS[name]), [], []
        for key in range(KEYS):
            start = time.perf_counter()
            priors.append(rua.failure_distribution(g, inputs, method, key=key))
            seconds.append(time.perf_counter() - start)
        later = f"{np.median(seconds[1:]):.2g}"
        builds.append([name, f"{priors[0].calls:.2g}", f"{seconds[0]:.2g}", later])
        first = [result.update(batches[0]) for result in priors]
        second = [result.update(batches[1]) for result in first]
        for number, results in enumerate((first, second), 1):
            accuracy.append(
                accuracy_row(f"{name} {number}", results, known.BRUTE_FORCE[name][number])
            )
        for rows in known.BEAM_ROWS * (name == "corroded-beam"):
            for data, exact in (
                (known.repeated_beams, known.REPEATED_BEAMS),
                (known.simulated_beams, known.SIMULATED_BEAMS),
            ):
                results = [result.update(data(rows), throw=False) for result in priors]
                label = f"{data.__name__} {rows}, {sum(not r.ok for r in results)} refined"
                results = [result if result.ok else result.refine(g) for result in results]
                accuracy.append(accuracy_row(label, results, exact[rows]))
        # The brute force's own error is part of this, which favours the peer.
        error = np.sqrt((misses(second, known.BRUTE_FORCE[name][2]) ** 2).mean(axis=0)).max()
        races.append(race(name, first[0], error))
        print(f"{name} is done", file=sys.stderr, flush=True)
    print(f"{platform.machine()}, {worker_count()} cores, JAX {jax.__version__}, {KEYS} keys")
    print(*(Table(rows, headed=True) for rows in (accuracy, builds, races)), sep="\n\n")
    print(f"The target ratio is {TARGET:,}.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(known.LEVELS))
