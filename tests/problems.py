"""Reference problems with independently known answers, shared by the tests and the benchmarks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import rua_jax as rua

# Betz, Papaioannou and Straub (2022), by the Pearson correlation of the two loads.
FRAME_PF = {0.0: 9.896e-5, 0.5: 2.1869e-4}
FRAME_SURVIVES_PROOF = 0.94653
FRAME_PF_AFTER_PROOF = {0.0: 9.94e-6, 0.5: 2.968e-5}


def frame_inputs(correlation=0.0):
    return rua.Inputs(
        {
            "grade": rua.LogNormal(mean=200, std=40),
            **{f"r{k}": rua.LogNormal(mean=lambda x: x["grade"], std=5) for k in range(1, 6)},
            "h": rua.Gumbel(mean=50, std=10),
            "v": rua.Gumbel(mean=40, std=8),
        },
        correlation={("h", "v"): correlation} if correlation else None,
    )


def frame_mechanisms(x):
    r1, r2, r3, r4, r5 = (x[f"r{k}"] for k in range(1, 6))
    return {
        "sway": r1 + r2 + r4 + r5 - 5 * x["h"],
        "beam": r2 + 2 * r3 + r4 - 5 * x["v"],
        "combined": r1 + 2 * r3 + 2 * r4 + r5 - 5 * x["h"] - 5 * x["v"],
    }


def frame(x):
    sway, beam, combined = frame_mechanisms(x).values()
    return jnp.minimum(jnp.minimum(sway, beam), combined)


def frame_proof_load(x):
    """Zero or less if the frame carried 113.884 kN sideways."""
    sway, _, combined = frame_mechanisms({**x, "h": 113.884, "v": 0.0}).values()
    return -jnp.minimum(sway, combined)


class Bayes(NamedTuple):
    """`statistics` maps a name to a function of the samples and its exact posterior mean."""

    log_likelihood: Any
    prior: rua.Inputs
    evidence: float
    statistics: dict


def _building(frequencies, evidence, statistics):
    def log_likelihood(x):
        k1, k2, m1, m2 = 29.7e6 * x["x1"], 29.7e6 * x["x2"], 16531.0, 16131.0
        half_trace = ((k1 + k2) / m1 + k2 / m2) / 2
        gap = jnp.sqrt(half_trace**2 - k1 * k2 / (m1 * m2))
        squares = jnp.stack([half_trace - gap, half_trace + gap]) / (2 * np.pi) ** 2
        return -jnp.sum((squares / np.square(frequencies) - 1) ** 2) * 16**2 / 2

    prior = {
        "x1": rua.LogNormal.from_log(log_mean=0.51024, log_std=0.49787),
        "x2": rua.LogNormal.from_log(log_mean=0.16958, log_std=0.62667),
    }
    return Bayes(log_likelihood, rua.Inputs(prior), evidence, statistics)


def _normal(size, on_sum, centre, width, evidence, mean, std):
    def seen(x):
        return x["x"].sum(axis=-1) / np.sqrt(size) if on_sum else x["x"]

    statistics = {
        "mean": (seen, mean),
        "variance": (lambda x: (seen(x) - mean) ** 2, std**2),
    }
    prior = rua.Inputs({"x": rua.Normal(mean=np.zeros(size), std=1)})
    return Bayes(lambda x: norm.logpdf(seen(x), centre, width).sum(), prior, evidence, statistics)


BAYES = {
    "building, two modes": _building(
        (3.13, 9.83),
        1.523124e-3,
        {
            "weight of mode I": (lambda x: x["x1"] < 1, 0.53166),
            "weight of mode II": (lambda x: x["x1"] >= 1, 0.46834),
            "x1 in mode I": (lambda x: x["x1"][x["x1"] < 1], 0.50247),
            "x1 in mode II": (lambda x: x["x1"][x["x1"] >= 1], 1.81657),
        },
    ),
    "building, correlated": _building(
        (4.31, 9.83),
        1.187907e-2,
        {
            "x1": (lambda x: x["x1"], 1.30389),
            "correlation": (lambda x: np.corrcoef(x["x1"], x["x2"])[0, 1], -0.7847),
        },
    ),
    "1 dimension, near": _normal(1, False, 3, 0.3, 6.15514e-3, 2.75229, 0.28735),
    "1 dimension, far": _normal(1, False, 5, 0.2, 2.35780e-6, 4.80769, 0.19612),
    "12 dimensions": _normal(12, False, 0.462, 0.6, 1.00168e-6, 0.33971, 0.51450),
    "sum of 10": _normal(10, True, 4, 0.2, 1.78512e-4, 3.84615, 0.19612),
    "sum of 100": _normal(100, True, 4, 0.2, 1.78512e-4, 3.84615, 0.19612),
}


def repeated_estimates(problem, seeds, method=None):
    """For each seed, the evidence and the statistics; their exact values; and the posteriors."""
    runs = [rua.infer(problem.log_likelihood, problem.prior, method, key=seed) for seed in seeds]
    estimates = {"evidence": (np.exp([run.log_evidence for run in runs]), problem.evidence)}
    for name, (statistic, exact) in problem.statistics.items():
        estimates[name] = np.array([np.mean(statistic(run.samples)) for run in runs]), exact
    return estimates, runs
