"""Each sampling method, on problems with known answers, over many seeds.

python -m benchmarks.reliability [METHOD ...]

Bias, cov and the share of 95 % intervals that hold the truth are over the runs that came back ok.
"""

import sys
import warnings

import jax
import numpy as np

import rua_jax as rua
from rua_jax.variables.joint import dimension
from tests.rare_problems import DECEPTIVE, STANDARD, Rare

# Seeds on the standard problems, and on the deceptive ones.
SEEDS = {
    "Automatic": (100, 20),
    "SubsetSimulation": (100, 20),
    "ImportanceSampling": (100, 20),
    "CrossEntropy": (100, 20),
    "LineSampling": (100, 20),
    "MonteCarlo": (100, 0),
    "AKMCS": (3, 0),
    "AKMCMC": (3, 0),
}
# The surrogates' own cost grows quickly with their points, so they get fewer calls and candidates.
OPTIONS: dict[str, dict] = {
    "AKMCS": {"max_calls": 160, "target_cov": 0.02},
    "AKMCMC": {"max_calls": 160, "samples": 50_000},
}


def in_scope(method: str, problem: Rare) -> bool:
    if method.startswith("AK") and dimension(problem.inputs) > 10:
        return False
    return method != "AKMCS" or problem.pf > 1e-3


def study(method: str, problem: Rare, seeds: int) -> list[str]:
    chosen = getattr(rua, method)(**OPTIONS.get(method, {}))
    runs = [
        rua.failure_probability(
            problem.g, problem.inputs, chosen, key=key, throw=False, progress=False
        )
        for key in range(seeds)
    ]
    good = [run for run in runs if run.ok]
    cells = [f"{len(good)}/{seeds}", f"{np.mean([run.calls for run in runs]):,.0f}"]
    if not good:
        return [*cells, "", "", "", ""]
    errors = np.array([run.pf for run in good]) / problem.pf - 1
    held = np.mean([low <= problem.pf <= high for low, high in (run.interval() for run in good)])
    return [
        *cells,
        f"{errors.mean():+.1%}",
        f"{errors.std():.1%}",
        f"{abs(errors).max():.0%}",
        f"{held:.0%}",
    ]


def main() -> None:
    warnings.simplefilter("ignore", rua.AnalysisWarning)
    for method in sys.argv[1:] or SEEDS:
        print(f"\n| {method} | ok | calls | bias | cov | worst | held |\n{'|---' * 7}|")
        for problems, seeds in zip((STANDARD, DECEPTIVE), SEEDS[method], strict=True):
            for name, problem in problems.items():
                if seeds and in_scope(method, problem):
                    print("|", " | ".join([name, *study(method, problem, seeds)]), "|", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
