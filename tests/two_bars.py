"""Two bars with strengths a and b, each under its own normal load: every figure has a formula."""

import numpy as np
from scipy import optimize, stats

import rua_jax as rua

DESIGN = {"a": rua.Interval(0.0, 20.0), "b": rua.Interval(0.0, 20.0)}
MEANS, STDS = np.array([5.0, 3.0]), np.array([1.0, 0.5])


def loads(first=MEANS[0], second=MEANS[1]):
    return rua.Inputs(
        {"p": rua.Normal(mean=first, std=STDS[0]), "q": rua.Normal(mean=second, std=STDS[1])}
    )


def g(x):
    return {"first": x["a"] - x["p"], "second": x["b"] - x["q"]}


def cost(d):
    return d["a"] + 3 * d["b"]


def pf(d, means=MEANS):
    each = stats.norm.sf([d["a"], d["b"]], means, STDS)
    return each[..., 0] + each[..., 1] - each[..., 0] * each[..., 1]


def severity(d, means=MEANS):
    depths = np.linspace(0, 8, 4001)
    shifted = [pf({"a": d["a"] + t, "b": d["b"] + t}, means) for t in depths[::10]]
    return np.trapezoid(shifted, depths[::10])


def cheapest(measure, target):
    """The least cost at which `measure(d)` is the target."""

    def at(a):
        return cost({"a": a, "b": optimize.brentq(lambda b: over(a, b), 0, 20)})

    def over(a, b):
        return np.log(measure({"a": a, "b": b}) / target)

    least = optimize.brentq(lambda a: over(a, 20.0), 0, 20)
    return optimize.minimize_scalar(at, bounds=(least + 1e-6, least + 3)).fun


def safest(measure, budget):
    """The least `measure(d)` at this cost."""

    def at(a):
        return np.log(measure({"a": a, "b": (budget - a) / 3}))

    return np.exp(optimize.minimize_scalar(at, bounds=(5, budget - 9)).fun)


def assert_cheapest(result, measure, target, tolerance=0.01):
    assert result.ok and result.pf_limit <= target, result
    assert measure(result.design) <= target, result
    assert result.cost <= (1 + tolerance) * cheapest(measure, target), result
