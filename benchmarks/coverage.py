"""How often the default calibration's 90 % intervals hold the truth, on simulated data.

python -m benchmarks.coverage
"""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from scipy import stats

import rua_jax as rua
from rua_jax.result import table

DATA_SETS = 60
METHOD = rua.TMCMC(samples=200)
SKEWED, EXPONENTIAL = stats.beta(2, 6, 1, 4), stats.truncexpon(8)

Draw = Callable[[np.random.Generator, int], np.ndarray]
CASES: dict[str, tuple[rua.Inputs, Draw, dict[str, float]]] = {
    "normal family": (
        rua.Inputs({"x": rua.Normal(mean=rua.Interval(0, 10), std=rua.Interval(0.05, 2))}),
        lambda rng, count: rng.normal(5, 0.5, count),
        {"x.mean": 5, "x.std": 0.5},
    ),
    "lognormal family": (
        rua.Inputs(
            {
                "x": rua.LogNormal.from_log(
                    log_mean=rua.Interval(-3, 3), log_std=rua.Interval(0.1, 4)
                )
            }
        ),
        lambda rng, count: rng.lognormal(0, 1, count),
        {"x.log_mean": 0, "x.log_std": 1},
    ),
    "staircase, exponential truth": (
        rua.Inputs({"x": rua.Staircase(low=0, high=8)}),
        lambda rng, count: EXPONENTIAL.rvs(count, random_state=rng),
        {"x.mean": EXPONENTIAL.mean(), "x.variance": EXPONENTIAL.var()},
    ),
    "staircase, beta truth": (
        rua.Inputs({"x": rua.Staircase(low=0.5, high=5)}),
        lambda rng, count: SKEWED.rvs(count, random_state=rng),
        {"x.mean": SKEWED.mean(), "x.variance": SKEWED.var()},
    ),
}


def measure(x: Mapping) -> dict:
    return {"y": x["x"]}


def main() -> None:
    warnings.simplefilter("ignore", rua.AnalysisWarning)
    rows = [["case", "observations", "mean held", "spread held", "spread too small", "not ok"]]
    for name, (inputs, draw, truths) in CASES.items():
        for count in (5, 25, 100):
            rng, outcomes = np.random.default_rng(count), []
            for key in range(DATA_SETS):
                posterior = rua.calibrate(
                    measure, inputs, {"y": draw(rng, count)}, METHOD, key=key, throw=False
                )
                summary = posterior.summary(0.9)
                held = [
                    summary[k]["low"] < truth < summary[k]["high"] for k, truth in truths.items()
                ]
                spread, truth = list(truths.items())[1]
                outcomes.append([*held, summary[spread]["high"] < truth, not posterior.ok])
            rows.append(
                [name, str(count), *(f"{share:.0%}" for share in np.mean(outcomes, axis=0))]
            )
            print(*rows[-1], flush=True)
    print(table(rows, numeric=True))


if __name__ == "__main__":
    main()
