"""`infer` against exact posteriors and evidences, over many seeds.

python -m benchmarks.bias {TMCMC,BUS}
"""

import sys

import numpy as np

import rua_jax as rua
from rua_jax.display import Table
from tests.problems import BAYES, repeated_estimates


def main() -> None:
    rows = [["problem: quantity", "exact", "mean", "standard error", "errors off"]]
    spreads = [["problem", "seeds", "calls", "std of log evidence", "as reported"]]
    for name, problem in BAYES.items():
        seeds = 20 if name == "sum of 100" else 200
        estimates, runs = repeated_estimates(problem, range(seeds), getattr(rua, sys.argv[1])())
        for quantity, (values, exact) in estimates.items():
            mean, error = values.mean(), values.std(ddof=1) / np.sqrt(seeds)
            numbers = [
                f"{exact:.5g}",
                f"{mean:.5g}",
                f"{error:.1e}",
                f"{(mean - exact) / error:+.1f}",
            ]
            rows.append([f"{name}: {quantity}", *numbers])
        calls, stated = np.mean([(run.calls, run.log_evidence_error) for run in runs], axis=0)
        actual = np.log(estimates["evidence"][0]).std(ddof=1)
        spreads.append([name, str(seeds), f"{calls:,.0f}", f"{actual:.3f}", f"{stated:.3f}"])
    print(Table(rows, headed=True), Table(spreads, headed=True), sep="\n\n")


if __name__ == "__main__":
    main()
