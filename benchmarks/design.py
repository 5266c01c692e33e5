"""Design under a target pf: how good the optima are, what a gradient costs, and a race.

python -m benchmarks.design [optima | gradients | race]

Every design is judged by a true pf that does not use the library. It is good if that pf meets its
target and its cost is within 1 % of the true optimum's.
"""

import functools
import platform
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import rua_jax as rua
from benchmarks import design_beam, design_dome
from benchmarks.design_beam import BEAM
from benchmarks.design_dome import DOME
from benchmarks.design_problems import PROBLEMS, Problem, Values, brute_force, pf_over_target
from benchmarks.race import TURNS, Side, timed
from rua_jax.display import Table
from rua_jax.execution.chunks import worker_count

KEYS, COST_TOLERANCE, GRADIENT_TARGET, RACE_TARGET = 4, 0.01, 5, 50
# A side that is slower than this takes only one turn in the race.
SLOW_SECONDS = 4.0
# Of every bar, in mm^2, where gradients are timed. There pf is near its target.
AREA = 2250.0
# Sized for this problem, as the peers are.
FEW_LINES, MORE_LINES = rua.LineSampling(200, starts=1), rua.LineSampling(4000, starts=1)


class Turn(NamedTuple):
    wall: float
    processor: float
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


def take_turn(problem: Problem, run: Callable[[int], tuple[Values, bool]], key: int) -> Turn:
    wall, processor, (design, ok) = timed(Side(lambda: run(key), 1))
    excess = float(problem.cost(design)) / problem.best_cost - 1
    return Turn(wall, processor, excess, pf_over_target(problem, design).max(), ok)


def is_good(turn: Turn) -> bool:
    return turn.ok and turn.excess_cost <= COST_TOLERANCE and turn.pf_over_target <= 1


def quality(turns: Sequence[Turn]) -> list[str]:
    _, _, excess, share, _ = np.transpose(turns)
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


def optima() -> None:
    rows = [["problem", "optimum", "excess cost", "true pf / target", "good", "s", "compile"]]
    for name, problem in (PROBLEMS | {"dome": DOME}).items():
        confirm_optimum(problem, design_dome.optimum() if name == "dome" else brute_force(problem))
        run = functools.partial(solve, problem, None)
        cold, *turns = (take_turn(problem, run, key) for key in (0, *range(KEYS)))
        times = f"{seconds(turns):.2f}", f"{cold.wall - turns[0].wall:.1f}"
        rows.append([name, f"{problem.best_cost:.5g}", *quality(turns), *times])
    print(Table(rows, headed=True))


def gradient_rows(name: str, method: Any) -> Iterator[list[str]]:
    """Both groupings describe the same dome, so one program without a gradient serves both."""

    def log_pf(groups: np.ndarray, areas: Any) -> Any:
        def g(x: Values) -> Any:
            return DOME.g({**x, "area": areas[groups]})

        return rua.failure_probability(g, DOME.inputs, method, key=0, throw=False).log_pf

    def side(groups: np.ndarray, transform: Callable[[Any], Any]) -> Side:
        function = jax.jit(transform(functools.partial(log_pf, groups)))
        return Side(lambda: jax.device_get(function(np.full(groups.max() + 1, AREA))), 1)

    # The two groups are the bars above the middle ring, and the rest.
    bars = np.arange(120)
    groupings = bars // 60, bars
    sides = [side(bars, lambda f: f), *(side(groups, jax.value_and_grad) for groups in groupings)]
    cold, _, answers = zip(*map(timed, sides), strict=True)
    warm = np.min([[timed(each)[0] for each in sides] for _ in range(TURNS)], axis=0)
    pf, slope = design_dome.pf_and_slope(np.full(len(bars), AREA))
    for k, groups in enumerate(groupings, 1):
        (value, gradient), exact = answers[k], np.bincount(groups, slope / pf)
        np.testing.assert_allclose(value, answers[0], rtol=1e-6)
        yield [
            name,
            str(len(gradient)),
            f"{warm[0] * 1e3:.3g}",
            f"{warm[k] * 1e3:.3g}",
            f"{cold[0] - warm[0]:.1f}, {cold[k] - warm[k]:.1f}",
            f"{np.linalg.norm(gradient - exact) / np.linalg.norm(exact):.2%}",
            f"{warm[k] / warm[0]:.2f}",
        ]


def gradients() -> None:
    methods = {
        "default": None,
        "FORM": rua.FORM(),
        "LineSampling": rua.LineSampling(),
        "SubsetSimulation": rua.SubsetSimulation(),
    }
    rows = [
        ["method", "variables", "pf, ms", "with gradient", "compile, s", "slope error", "ratio"]
    ]
    for name, method in methods.items():
        rows += gradient_rows(name, method)
    print(Table(rows, headed=True), f"The target ratio is at most {GRADIENT_TARGET}.", sep="\n")


def race() -> None:
    # Only this part needs OpenTURNS.
    from benchmarks.design_peer import PEERS

    confirm_optimum(BEAM, design_beam.optimum())
    ours = {
        "Ours": functools.partial(solve, BEAM, None),
        "Ours, by line sampling": functools.partial(solve, BEAM, FEW_LINES, check=MORE_LINES),
    }
    runs = ours | {
        name: lambda key, peer=peer: ({"depth": peer(key)}, True) for name, peer in PEERS.items()
    }
    cold = {name: take_turn(BEAM, run, 0) for name, run in ours.items()}
    turns: dict[str, list[Turn]] = {name: [] for name in runs}
    for key in range(KEYS):
        for name, run in runs.items():
            if key == 0 or name in ours or turns[name][0].wall < SLOW_SECONDS:
                turns[name].append(take_turn(BEAM, run, key))

    rows = [["side", "excess cost", "true pf / target", "good", "s", "cores", "compile", "ratio"]]
    ratios = {name: seconds(taken) / seconds(turns["Ours"]) for name, taken in turns.items()}
    for name, taken in turns.items():
        cores = sum(turn.processor for turn in taken) / sum(turn.wall for turn in taken)
        compiling = f"{cold[name].wall - taken[0].wall:.1f}" if name in ours else ""
        times = f"{seconds(taken):.3g}", f"{cores:.1f}", compiling, f"{ratios[name]:.3g}"
        rows.append([name, *quality(taken), *times])
    rival = min((name for name in PEERS if all(map(is_good, turns[name]))), key=ratios.get)
    print(Table(rows, headed=True))
    print(f"The quickest peer whose designs are all good: {rival}.")
    print(f"The ratio against it is {ratios[rival]:.3g}, and the target is {RACE_TARGET}.")


PARTS = {"optima": optima, "gradients": gradients, "race": race}


def main(parts: Sequence[str]) -> None:
    if not set(parts) <= set(PARTS):
        raise SystemExit(f"The parts are {', '.join(PARTS)}.")
    print(f"{platform.machine()}, {worker_count()} cores, JAX {jax.__version__}")
    for part in parts:
        print(flush=True)
        PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:] or list(PARTS))
