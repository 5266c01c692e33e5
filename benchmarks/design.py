"""Design under a target pf: how good the optima are.

python -m benchmarks.design [optima]

Every design is judged by a true pf that does not use the library. It is good if that pf meets its
target and its cost is within 1 % of the true optimum's.
"""

import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import rua_jax as rua
from benchmarks import design_dome
from benchmarks.design_dome import DOME
from benchmarks.design_problems import PROBLEMS, Problem, Values, brute_force, pf_over_target
from rua_jax.display import Table

KEYS, COST_TOLERANCE = 4, 0.01


class Turn(NamedTuple):
    wall: float
    excess_cost: float
    pf_over_target: float
    ok: bool


def solve(problem: Problem, method: Any, key: int, check: Any = None) -> tuple[Values, bool]:
    result = rua.optimize_design(
        problem.cost,
        problem.g,
        problem.inputs,
        problem.design,
        method,
        target_pf=problem.target_pf,
        constraints=problem.constraints,
        check=check,
        key=key,
        throw=False,
        progress=False,
    )
    return jax.device_get(result.design), bool(result.ok)


def take_turn(problem: Problem, key: int) -> Turn:
    start = time.perf_counter()
    design, ok = solve(problem, None, key)
    wall, excess = time.perf_counter() - start, float(problem.cost(design)) / problem.best_cost - 1
    return Turn(wall, excess, pf_over_target(problem, design).max(), ok)


def is_good(turn: Turn) -> bool:
    return turn.ok and turn.excess_cost <= COST_TOLERANCE and turn.pf_over_target <= 1


def quality(turns: Sequence[Turn]) -> list[str]:
    _, excess, share, _ = np.transpose(turns)
    return [
        f"{excess.min():+.2%} to {excess.max():+.2%}",
        f"{share.min():.3f} to {share.max():.3f}",
        f"{sum(map(is_good, turns))} of {len(turns)}",
    ]


def seconds(turns: Sequence[Turn]) -> float:
    """The median and not the best, since the number of rounds varies with the key."""
    return float(np.median([turn.wall for turn in turns]))


def confirm_optimum(problem: Problem, design: Values) -> None:
    np.testing.assert_allclose(problem.cost(design), problem.best_cost, rtol=1e-6)
    np.testing.assert_allclose(pf_over_target(problem, design).max(), 1, rtol=1e-4)


def main() -> None:
    rows = [["problem", "optimum", "excess cost", "true pf / target", "good", "s", "compile"]]
    for name, problem in (PROBLEMS | {"dome": DOME}).items():
        confirm_optimum(problem, design_dome.optimum() if name == "dome" else brute_force(problem))
        cold, *turns = (take_turn(problem, key) for key in (0, *range(KEYS)))
        times = f"{seconds(turns):.2f}", f"{cold.wall - turns[0].wall:.1f}"
        rows.append([name, f"{problem.best_cost:.5g}", *quality(turns), *times])
    print(Table(rows, headed=True))


if __name__ == "__main__":
    if sys.argv[1:] not in ([], ["optima"]):
        raise SystemExit("This runs `optima`. For timings, run: python -m benchmarks design")
    main()
