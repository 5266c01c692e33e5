"""A fleet of small calibrations, each of a normal variable's mean and deviation."""

from typing import Any

import numpy as np

import rua_jax as rua
from benchmarks.suite.contest import Contest, Side, each, require


def _direct(x: dict[str, Any]) -> dict[str, Any]:
    return {"y": x["x"]}


def fleet(size: int) -> Contest:
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(0, 10), std=rua.Interval(0.1, 2))})
    rng, method = np.random.default_rng(0), rua.TMCMC(samples=200)
    datasets = [{"y": rng.normal(rng.uniform(3, 7), 0.5, 60 - k % 41)} for k in range(size)]

    def miss(batch: rua.PosteriorBatch) -> float:
        """Under a flat prior, the exact posterior of the mean is centred on the sample's."""
        misses = []
        for member, data in zip(batch, datasets, strict=True):
            require(member.ok, f"a member is not ok: {member.message}")
            y = data["y"]
            misses.append((np.mean(member.samples["x.mean"]) - y.mean()) / y.std() * len(y) ** 0.5)
        return np.sqrt(np.mean(np.square(misses)))

    def run(key: int) -> rua.PosteriorBatch:
        return rua.calibrate_batch(_direct, inputs, datasets, method, key=key, progress=False)

    return Contest(
        Side(run, each(miss, 0.5)),
        "that of the posterior means, in posterior deviations, over the members",
        note="Each has 20 to 60 specimens and 200 particles. None of the peers has a batch.",
    )
