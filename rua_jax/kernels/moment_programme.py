"""The least or greatest mean of a function over all distributions on a grid with given moments.

This is the linear programme of Wang, Zhang and Beer (2018), solved on the host by HiGHS.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.kernels.moment_limits import Limits, Nodes, Range

LOWER, UPPER = -1, 1

_TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_INFEASIBLE = 2
# HiGHS's tolerances are absolute, so costs are rescaled until the optimum is at least this.
_WELL_SCALED = 1e-3
_GREATEST_COST, _NOISE, _MOST_RESCALINGS = 1e9, 1e-12, 120
_MOMENT_ERROR = 1e-6
_SWEEP_PER_STD, _FEWEST_SWEPT, _MOST_SWEPT = 4, 5, 65
_SWEEP_ERROR, _MOST_HALVINGS, _PEAKS_TRIED = 1e-5, 20, 16


class Unsolved(Exception):
    """HiGHS gave no answer, or one that does not have the moments."""


class Solution(NamedTuple):
    """`dual` is the polynomial that touches the function at the atoms and nowhere crosses it.

    It is given at the nodes, and by its `coefficients` in the standard score.
    """

    value: float
    weights: Nodes
    dual: Nodes
    coefficients: Float[np.ndarray, " order"]
    mean: float
    std: float
    sweep_error: float = 0.0


def _highs(cost: Nodes, rows: Float[Any, "k n"], ranges: list[Range]) -> tuple[Any, Any] | None:
    """The minimiser and the multipliers, or None if the rows cannot be brought into the ranges."""
    from scipy.optimize import linprog

    count, size = rows.shape
    problem = {
        "c": np.concatenate([cost, np.zeros(count)]),
        "A_eq": np.hstack([rows, -np.eye(count)]),
        "b_eq": np.zeros(count),
        "bounds": np.vstack([np.tile([0, np.inf], (size, 1)), ranges]),
    }
    for method in ("highs-ds", "highs-ipm"):
        found = linprog(**problem, method=method, options=_TOLERANCES | {"presolve": False})
        if found.success:
            return np.where(found.x[:size] > _NOISE, found.x[:size], 0.0), found.eqlin.marginals
        if found.status == _INFEASIBLE:
            return None
    raise Unsolved(found.message)


def _optimise(
    values: Nodes, sense: int, rows: Float[Any, "k n"], ranges: list[Range]
) -> tuple[Any, Any] | None:
    """For `values` that are not negative, to a relative accuracy however small the optimum is."""
    scale = values.max() or 1.0
    for _ in range(_MOST_RESCALINGS):
        cost = np.minimum(values, _GREATEST_COST * scale) / scale
        if (found := _highs(-sense * cost, rows, ranges)) is None:
            return None
        value = values @ found[0]
        if not 0 < value < _WELL_SCALED * scale:
            return found[0], -sense * scale * found[1]
        scale = value
    raise Unsolved("The optimum could not be scaled.")


def solve_at(
    limits: Limits, mean: float, std: float, x: Nodes, values: Nodes, sense: int, objective: int = 1
) -> Solution | None:
    """With the mean held, and the standard deviation too if higher moments are measured by it."""
    powers = ((x - mean) / std) ** np.arange(limits.order + 1)[:, None]
    variance = ((limits.std[0] / std) ** 2 if limits.order == 2 else 1.0, 1.0)
    moments = [(1.0, 1.0), (0.0, 0.0), variance, *limits.shape_ranges()]
    if objective == 1:
        # Eq 24, with a far point's tiny weight in units that HiGHS can see.
        units = 1 / (1 + np.abs(powers[-1]))
        rows, ranges = powers * units, moments
    else:
        # Eq 37. Its origin is put below the support, so that the lowest point can take weight.
        origin = x[0] - std
        reduced, second = (x - origin) / (mean - origin), 1 + (std / (mean - origin)) ** 2
        units = second / reduced**2
        rows = reduced ** -np.arange(3.0)[:, None]
        ranges = [(target, target) for target in (1.0, 1 / second, 1 / second)]
    if (found := _optimise(values * units, sense, rows, ranges)) is None:
        return None
    weights, multipliers = found[0] * units, found[1]
    reached, (least, most) = powers @ weights, np.transpose(moments)
    slack = _MOMENT_ERROR * (1 + np.abs(reached))
    if np.any((reached < least - slack) | (reached > most + slack)):
        raise Unsolved("The distribution found does not have the moments.")
    weights /= weights.sum()
    return Solution(values @ weights, weights, multipliers @ rows / units, multipliers, mean, std)


def _swept(ends: Range, std: float) -> Nodes:
    count = np.clip(np.ceil(_SWEEP_PER_STD * np.ptp(ends) / std) + 1, _FEWEST_SWEPT, _MOST_SWEPT)
    return np.unique(np.linspace(*ends, int(count)))


def fully_swept(limits: Limits) -> bool:
    """Whether the means tried lie too close together for a peak to hide between them."""
    return bool(_SWEEP_PER_STD * np.ptp(limits.possible_means()) / limits.std[1] < _MOST_SWEPT)


def _peaks(x: Nodes, heights: Nodes) -> Nodes:
    padded = np.pad(heights, 1, constant_values=-np.inf)
    tops = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    return x[tops[np.argsort(-heights[tops])[:_PEAKS_TRIED]]]


def solve(
    limits: Limits,
    x: Nodes,
    values: Nodes,
    sense: int,
    known: tuple[float, float],
    objective: int = 1,
    polish: bool = True,
) -> Solution:
    """The best over every mean and standard deviation. The grid can carry the `known` pair.

    One programme with an interval second moment would let the standard deviation drift, so
    intervals are swept, and with `polish` the sweep closes in on its best point.
    """
    std_ends = limits.std if limits.order > 2 else (limits.std[1], limits.std[1])
    axes = [_swept(ends, limits.std[1]) for ends in (limits.possible_means(), std_ends)]
    tried: dict[tuple[float, ...], Solution | None] = {}

    def best_of(places: Any) -> Solution:
        for mean, std in places:
            if (mean, std) not in tried:
                tried[mean, std] = solve_at(limits, mean, std, x, values, sense, objective)
        if not (solved := [found for found in tried.values() if found]):
            raise Unsolved("No distribution on the grid has the moments.")
        return max(solved, key=lambda found: sense * found.value)

    best = best_of([(known[0], max(known[1], std_ends[0])), *itertools.product(*axes)])
    if not fully_swept(limits):
        means = _peaks(x, sense * values).clip(*limits.possible_means())
        best = best_of(itertools.product(means, axes[1]))
    if limits.linear or not polish:
        return best
    steps = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes]
    for halving in range(1, _MOST_HALVINGS + 1):
        near = (
            np.unique(np.clip(centre + step / 2**halving * np.arange(-1, 2), axis[0], axis[-1]))
            for centre, step, axis in zip((best.mean, best.std), steps, axes, strict=True)
        )
        places = list(itertools.product(*near))
        best = best_of(places)
        around = [tried[place] for place in places]
        error = max(abs(found.value - best.value) for found in around if found)
        if all(around) and error <= _SWEEP_ERROR * best.value and halving > 2:
            break
    return best._replace(sweep_error=error)
