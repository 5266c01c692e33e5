"""Three published problems of reliability-based design, with the true pf at any design.

The short column and the cantilever are as in the Dakota manual's "Additional Examples", and the
problem with three constraints is as in UQLab's example of surrogate-assisted design. The manual's
optima are (b, h) = (8.68, 25.0) and (w, t) = (2.45, 3.88). The true pf gives b = 8.648.

Each true pf integrates one variable in closed form and the rest by quadrature, in NumPy and SciPy.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr

import rua_jax as rua

Values = Mapping[str, Any]
Probability = float | dict[str, float]


class Problem(NamedTuple):
    cost: Callable[[Values], Any]
    g: Callable[[Values], Any]
    inputs: rua.Inputs
    design: dict[str, rua.Interval]
    target_pf: Probability
    constraints: Callable[[Values], Any] | None
    true_pf: Callable[[Values], Probability]
    best_cost: float


def normal_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Equally spaced scores and their weights, which follow a steep integrand better than Gauss."""
    scores = np.linspace(-9, 9, points)
    density = np.exp(-0.5 * scores**2)
    return scores, density / density.sum()


def log_moments(mean: float, std: float) -> tuple[float, float]:
    """The mean and standard deviation of the logarithm of a lognormal variable."""
    variance = np.log1p((std / mean) ** 2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def _column(x: Values) -> Any:
    squash_load = x["b"] * x["h"] * x["Y"]
    return 1 - 4 * x["M"] / (squash_load * x["h"]) - (x["P"] / squash_load) ** 2


def _column_pf(d: Values) -> float:
    b, h = float(d["b"]), float(d["h"])
    u, weights = normal_rule(161)
    log_mean, log_std = log_moments(5, 0.5)
    squash_load = b * h * np.exp(log_mean + log_std * u[:, None])
    moment_capacity = squash_load * h / 4 * (1 - ((500 + 100 * u) / squash_load) ** 2)
    # Given P, the moment is still normal.
    mean, std = 2000 + 0.5 * 400 * u, 400 * np.sqrt(1 - 0.5**2)
    return float(weights @ ndtr((mean - moment_capacity) / std) @ weights)


def _cantilever(x: Values) -> dict[str, Any]:
    w, t = x["w"], x["t"]
    stress = 600 * x["Y"] / (w * t**2) + 600 * x["X"] / (w**2 * t)
    tip = 4 * 100**3 / (x["E"] * w * t) * ((x["Y"] / t**2) ** 2 + (x["X"] / w**2) ** 2) ** 0.5
    return {"stress": 1 - stress / x["R"], "displacement": 1 - tip / 2.2535}


def _cantilever_pf(d: Values) -> dict[str, float]:
    w, t = float(d["w"]), float(d["t"])
    per_x, per_y = 600 / (w**2 * t), 600 / (w * t**2)
    beta = (40_000 - 500 * per_x - 1000 * per_y) / np.hypot(2000, 100 * np.hypot(per_x, per_y))
    u, weights = normal_rule(161)
    load = np.hypot((1000 + 100 * u[:, None]) / t**2, (500 + 100 * u) / w**2)
    least_modulus = 4e6 * load / (w * t * 2.2535)
    too_soft = weights @ ndtr((least_modulus - 2.9e7) / 1.45e6) @ weights
    return {"stress": float(ndtr(-beta)), "displacement": float(too_soft)}


def _three_constraints(x: Values) -> dict[str, Any]:
    x1, x2 = x["x1"], x["x2"]
    return {
        "g1": x1**2 * x2 / 20 - 1,
        "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
        "g3": 80 / (x1**2 + 8 * x2 + 5) - 1,
    }


def _three_constraints_pf(d: Values) -> dict[str, float]:
    d1, d2 = float(d["d1"]), float(d["d2"])
    u, weights = normal_rule(2000)
    square = np.maximum((d1 + 0.3 * u) ** 2, 1e-12)
    first = ndtr((20 / square - d2) / 0.3)
    # g3 also fails beyond its pole, where the denominator is negative.
    third = ndtr((d2 - (75 - square) / 8) / 0.3) + ndtr((-(5 + square) / 8 - d2) / 0.3)
    # g2 fails inside an ellipse, along the sum and the difference, which are independent.
    angle, step = np.linspace(-np.pi / 2, np.pi / 2, 1001, retstep=True)
    std, offset, half_chord = 0.3 * 2**0.5, abs(d1 + d2 - 5), 30**0.5 * np.cos(angle)
    inside = ndtr((half_chord - offset) / std) - ndtr((-half_chord - offset) / std)
    density = stats.norm.pdf(120**0.5 * np.sin(angle), d1 - d2 - 12, std)
    second = step * 120**0.5 * (inside * density) @ np.cos(angle)
    return {"g1": float(weights @ first), "g2": float(second), "g3": float(weights @ third)}


PROBLEMS = {
    "short-column": Problem(
        cost=lambda d: d["b"] * d["h"],
        g=_column,
        inputs=rua.Inputs(
            {
                "P": rua.Normal(mean=500, std=100),
                "M": rua.Normal(mean=2000, std=400),
                "Y": rua.LogNormal(mean=5, std=0.5),
            },
            correlation={("P", "M"): 0.5},
        ),
        design={"b": rua.Interval(5.0, 15.0), "h": rua.Interval(15.0, 25.0)},
        target_pf=float(ndtr(-2.5)),
        constraints=None,
        true_pf=_column_pf,
        best_cost=216.2046,
    ),
    "cantilever": Problem(
        cost=lambda d: d["w"] * d["t"],
        g=_cantilever,
        inputs=rua.Inputs(
            {
                "R": rua.Normal(mean=40_000, std=2000),
                "E": rua.Normal(mean=2.9e7, std=1.45e6),
                "X": rua.Normal(mean=500, std=100),
                "Y": rua.Normal(mean=1000, std=100),
            }
        ),
        design={"w": rua.Interval(1.0, 4.0), "t": rua.Interval(1.0, 4.0)},
        target_pf=dict.fromkeys(("stress", "displacement"), float(ndtr(-3))),
        constraints=None,
        true_pf=_cantilever_pf,
        best_cost=9.520270,
    ),
    "three-constraints": Problem(
        cost=lambda d: d["d1"] + d["d2"],
        g=_three_constraints,
        inputs=rua.Inputs(
            {
                "d1": 5.0,
                "d2": 5.0,
                "x1": rua.Normal(mean=lambda x: x["d1"], std=0.3),
                "x2": rua.Normal(mean=lambda x: x["d2"], std=0.3),
            }
        ),
        design={"d1": rua.Interval(0.0, 10.0), "d2": rua.Interval(0.0, 10.0)},
        target_pf=dict.fromkeys(("g1", "g2", "g3"), float(ndtr(-3))),
        constraints=None,
        true_pf=_three_constraints_pf,
        best_cost=6.728914,
    ),
}


def pf_over_target(problem: Problem, d: Values) -> np.ndarray:
    """The true pf over its target, for each target."""
    pf, target = problem.true_pf(d), problem.target_pf
    if isinstance(target, dict):
        return np.array([pf[name] / value for name, value in target.items()])
    return np.array([pf / target])


def brute_force(problem: Problem, points: int = 41) -> dict[str, float]:
    """The cheapest safe point of a grid over single design variables, refined on the true pf."""
    bounds = [(float(ends.low), float(ends.high)) for ends in problem.design.values()]

    def named(point: Any) -> dict[str, float]:
        return dict(zip(problem.design, map(float, point), strict=True))

    def cost(point: Any) -> float:
        return problem.cost(named(point))

    def margins(point: Any) -> np.ndarray:
        return -np.log(np.maximum(pf_over_target(problem, named(point)), 1e-300))

    grid = itertools.product(*(np.linspace(*ends, points) for ends in bounds))
    start = next(point for point in sorted(grid, key=cost) if margins(point).min() >= 0)
    refined = optimize.minimize(
        lambda point: cost(point) / cost(start),
        start,
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": margins},
        tol=1e-10,
    )
    if not refined.success:
        raise RuntimeError(refined.message)
    return named(refined.x)
