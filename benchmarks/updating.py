"""The examples of Li et al. (2024): the accuracy of updates.

python -m benchmarks.updating [NAME ...]
"""

import platform
import sys
import time
from collections.abc import Sequence

import jax
import numpy as np

import rua_jax as rua
from rua_jax.display import Table
from rua_jax.execution.chunks import worker_count
from tests import inspections as known

KEYS = 6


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


def main(names: Sequence[str]) -> None:
    accuracy = [["case", "brute force", "ours, key 0", "worst miss", "stated error"]]
    builds = [["example", "calls", "first run, s", "later runs, s"]]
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
        print(f"{name} is done", file=sys.stderr, flush=True)
    print(f"{platform.machine()}, {worker_count()} cores, JAX {jax.__version__}, {KEYS} keys")
    print(*(Table(rows, headed=True) for rows in (accuracy, builds)), sep="\n\n")


if __name__ == "__main__":
    main(sys.argv[1:] or list(known.LEVELS))
