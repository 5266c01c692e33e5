"""How often 90 % intervals hold the truth, and how wide they are, on simulated data.

python -m benchmarks.coverage [default] [Bhattacharyya]

Two staircases with an unknown copula are calibrated from two mixed outputs. Widths are against
those from observing the inputs themselves: 3.29 standard errors of the sample's mean and variance,
and Fisher's interval of the normal scores' correlation.
"""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

import rua_jax as rua

DATA_SETS, CORRELATION, Z = 100, 0.5, stats.norm.ppf(0.95)
# Fewer particles and moves than the default, since there are 1,200 calibrations.
METHODS = {"default": rua.TMCMC(300, max_moves=10), "Bhattacharyya": rua.TMCMC(150, max_moves=6)}
LIKELIHOODS = {"default": None, "Bhattacharyya": rua.ABC(rua.Bhattacharyya(), width=0.05)}


def two_peaks(share: float, first: float, second: float, std: float) -> Any:
    edges = np.linspace(-4, 4, 4001)
    cdf = share * stats.norm.cdf(edges, first, std) + (1 - share) * stats.norm.cdf(
        edges, second, std
    )
    return stats.rv_histogram((np.diff(cdf), edges), density=False)


# For each input, its distribution and the range that the calibration assumes.
TRUTHS = {
    "normal": [(stats.norm(), -4, 4), (stats.norm(), -5, 5)],
    "skewed": [(stats.gamma(4, scale=0.5), 0, 9), (stats.lognorm(0.4, scale=2), 0, 10)],
    "bimodal": [(two_peaks(0.5, -1, 1, 0.4), -3, 3), (two_peaks(0.3, -1.2, 0.8, 0.5), -4, 4)],
}


def model(x: Mapping) -> dict:
    return {"y": x["a"] + 0.5 * x["b"], "z": jnp.exp(0.1 * (x["b"] - 0.3 * x["a"]))}


def expected(truth: list, count: int) -> dict[str, tuple[float, float]]:
    """Each unknown's true value, and the width of its interval from the inputs themselves."""
    rows = {}
    for name, (law, _, _) in zip("ab", truth, strict=True):
        mean, variance, excess = law.stats(moments="mvk")
        spread = np.sqrt((excess + 3 - (count - 3) / (count - 1)) / count)
        rows[f"{name}.mean"] = mean, 2 * Z * np.sqrt(variance / count)
        rows[f"{name}.variance"] = variance, 2 * Z * variance * spread
    ends = np.tanh(np.arctanh(CORRELATION) + np.array([-Z, Z]) / np.sqrt(count - 3))
    return rows | {"corr(a,b)": (CORRELATION, np.ptp(ends))}


def study(label: str, truth: list, count: int) -> list[str]:
    inputs = rua.Inputs(
        {
            n: rua.Staircase(low=low, high=high)
            for n, (_, low, high) in zip("ab", truth, strict=True)
        },
        copula=rua.GaussianCopula.unknown("a", "b"),
    )
    rng, wanted, outcomes, ok = np.random.default_rng(count), expected(truth, count), [], 0
    for key in range(DATA_SETS):
        scores = rng.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]], count)
        x = {n: t[0].ppf(stats.norm.cdf(u)) for n, t, u in zip("ab", truth, scores.T, strict=True)}
        posterior = rua.calibrate(
            model,
            inputs,
            model(x),
            METHODS[label],
            likelihood=LIKELIHOODS[label],
            key=key,
            throw=False,
        )
        rows, ok = posterior.summary(0.9), ok + posterior.ok
        outcomes.append(
            [
                (
                    rows[k]["low"] < true < rows[k]["high"],
                    (rows[k]["high"] - rows[k]["low"]) / width,
                )
                for k, (true, width) in wanted.items()
            ]
        )
    return [*(f"{held:.0%}, {width:.2f}" for held, width in np.mean(outcomes, axis=0)), str(ok)]


def main() -> None:
    warnings.simplefilter("ignore", rua.AnalysisWarning)
    for label in sys.argv[1:] or LIKELIHOODS:
        print(
            f"\n| {label} | n | {' | '.join(expected(TRUTHS['normal'], 25))} | ok |\n{'|---' * 8}|"
        )
        for count in (25, 100):
            for name, truth in TRUTHS.items():
                cells = study(label, truth, count)
                print("|", " | ".join([name, str(count), *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
