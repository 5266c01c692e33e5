"""Three limit states with every kind of parameter, and their gradients by converged differences.

A normal and a lognormal load are correlated, and a third is a staircase with two lobes and empty
bins between them. The truth integrates the first in closed form, and the others by quadrature.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize
from scipy.special import ndtr

import rua_jax as rua

Numbers = Mapping[str, Any]

PARAMETERS = {
    "size": np.nan,
    "a.mean": 1.0,
    "a.std": 1.0,
    "b.mean": 4.0,
    "b.std": 0.8,
    "k.mean": 1.0,
    "k.variance": 0.3,
    "corr(a,b)": 0.4,
}
_BINS, _CURVATURE, _SECOND = 50, 0.15, 1.05


def inputs_at(p: Numbers) -> rua.Inputs:
    moments = {"mean": p["k.mean"], "variance": p["k.variance"], "skewness": 0.1, "kurtosis": 1.3}
    variables = {
        "size": p["size"],
        "a": rua.Normal(mean=p["a.mean"], std=p["a.std"]),
        "b": rua.LogNormal(mean=p["b.mean"], std=p["b.std"]),
        "k": rua.Staircase(low=0, high=2, bins=_BINS, **moments),
    }
    return rua.Inputs(variables, correlation={("a", "b"): p["corr(a,b)"]})


def linear(x: Numbers) -> Any:
    return x["size"] - x["a"] - x["b"] - x["k"]


def curved(x: Numbers) -> Any:
    return x["size"] - x["a"] - _CURVATURE * x["b"] ** 2 - x["k"]


def series(x: Numbers) -> Any:
    both = x["size"] - x["a"] - 0.5 * x["b"] - x["k"]
    return {"a": both, "b": _SECOND * x["size"] - x["b"] - 0.5 * x["k"]}


LIMIT_STATES = {"linear": linear, "curved": curved, "series": series}


def true_pf(name: str, p: Numbers) -> float:
    edges, (nodes, weights) = np.linspace(0, 2, _BINS + 1), np.polynomial.legendre.leggauss(3)
    masses = np.outer(np.diff(np.asarray(inputs_at(p)["k"].cdf(edges))), weights / 2).ravel()
    k = (edges[:-1, None] + (nodes + 1) / _BINS).reshape(-1, 1)
    spread = np.sqrt(np.log1p((p["b.std"] / p["b.mean"]) ** 2))
    centre = np.log(p["b.mean"]) - spread**2 / 2
    rho = p["corr(a,b)"] * p["b.std"] / p["b.mean"] / spread
    top = 10.0 if name != "series" else (np.log(_SECOND * p["size"] - 0.5 * k) - centre) / spread
    nodes, weights = np.polynomial.legendre.leggauss(300)
    z = -10 + (top + 10) * (nodes + 1) / 2
    margin = LIMIT_STATES[name](
        {"size": p["size"], "a": 0, "b": np.exp(centre + spread * z), "k": k}
    )
    room = (margin["a"] if name == "series" else margin) - p["a.mean"]
    given = ndtr((rho * z - room / p["a.std"]) / np.sqrt(1 - rho**2))
    below = (given * np.exp(-(z**2) / 2) * weights * (top + 10)).sum(axis=1) / np.sqrt(8 * np.pi)
    return float(masses @ (below + np.ravel(ndtr(-top))))


def sized_for(name: str, pf: float) -> dict[str, float]:
    def miss(size: float) -> float:
        return np.log(true_pf(name, PARAMETERS | {"size": size}) / pf)

    return PARAMETERS | {"size": optimize.brentq(miss, 3, 30, xtol=1e-6)}


def true_gradient(name: str, p: Numbers, step: float = 1e-5) -> dict[str, float]:
    def at(key: str, change: float) -> float:
        return true_pf(name, {**p, key: p[key] + change})

    return {key: (at(key, step) - at(key, -step)) / (2 * step) for key in p}
