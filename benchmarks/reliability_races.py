"""Subset simulation and FORM against OpenTURNS, and Kriging against scikit-learn.

OpenTURNS gets symbolic limit states, so no sample passes through Python and gradients are exact.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
import openturns as ot
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import rua_jax as rua
from benchmarks.race import Race, Side
from rua_jax.execution.chunks import map_rows
from rua_jax.kernels import kriging
from tests.rare_problems import STANDARD
from tests.statistics import assert_mean


def _margin(formula: str, marginals: list) -> ot.CompositeRandomVector:
    g = ot.SymbolicFunction([f"x{k + 1}" for k in range(len(marginals))], [formula])
    return ot.CompositeRandomVector(g, ot.RandomVector(ot.JointDistribution(marginals)))


def subset_race(samples: int, seeds: int) -> Race:
    """RP107 with `samples` a level. A run counts as 1 / cov^2 items: time x cov^2 each."""
    g, inputs, exact = STANDARD["RP107"]
    formula = "5 * sqrt(10) - " + " - ".join(f"x{k + 1}" for k in range(10))
    event = ot.ThresholdEvent(_margin(formula, [ot.Normal()] * 10), ot.LessOrEqual(), 0.0)
    keys = itertools.count()
    ot.RandomGenerator.SetSeed(0)

    def ours() -> float:
        method = rua.SubsetSimulation(samples)
        return rua.failure_probability(g, inputs, method, key=next(keys), progress=False).pf

    def peer() -> float:
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(0.1)
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(samples // 1000)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()

    sides = []
    for run in (ours, peer):
        estimates = np.array([run() for _ in range(seeds)])
        assert_mean(estimates, exact)
        sides.append(Side(run, exact**2 / estimates.var(ddof=1)))

    def check(*estimates: float) -> None:
        assert_allclose(np.log(estimates), np.log(exact), atol=4 / np.sqrt(sides[1].items))

    return Race(
        f"Subset simulation of {samples:,}, time x cov^2: OpenTURNS", 5, sides[0], sides[1], check
    )


def kriging_race(rng: np.random.Generator) -> Race:
    """Mean and variance: 200 points in five dimensions, 100,000 queries, both sides in chunks."""
    points, queries = rng.normal(size=(200, 5)), rng.normal(size=(100_000, 5))
    values, lengths = np.sin(points.sum(axis=1)), np.linspace(0.8, 1.2, 5)
    samples = kriging.Samples(points, values, np.int64(200))
    surrogate = kriging.fit("gaussian", "constant", samples, np.log(lengths))
    predict = eqx.Partial(kriging.Kriging.predict, surrogate)
    # A large constant in the kernel is scikit-learn's way to an unknown constant trend.
    kernel = kernels.RBF(lengths) + 1e5
    peer = GaussianProcessRegressor(kernel, optimizer=None).fit(points, values)

    def ours() -> Any:
        return map_rows(predict, queries.reshape(-1, 400, 5).swapaxes(1, 2), 1)

    def theirs() -> Any:
        return np.hstack([peer.predict(part, return_std=True) for part in np.split(queries, 100)])

    def check(mine: Any, other: Any) -> None:
        scale = np.sqrt(surrogate.variance)
        assert_allclose([mine[0].ravel(), mine[1].ravel() / scale], other, atol=1e-4)

    sides = Side(ours, len(queries)), Side(theirs, len(queries))
    return Race("Kriging prediction: scikit-learn", 3, *sides, check)


def form_races() -> Iterator[Race]:
    """RP8 at 1,000 thresholds. OpenTURNS does every 20th, with one search and no check."""
    g, inputs, _ = STANDARD["RP8"]
    thresholds = np.linspace(-50, 100, 1000)
    moments = [(120, 12)] * 4 + [(50, 10), (40, 8)]
    marginals = [ot.LogNormalMuSigma(*pair).getDistribution() for pair in moments]
    margin = _margin("x1 + 2 * x2 + 2 * x3 + x4 - 5 * x5 - 5 * x6", marginals)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([mean for mean, _ in moments])

    def peer(threshold: float) -> float:
        algorithm = ot.FORM(solver, ot.ThresholdEvent(margin, ot.LessOrEqual(), threshold))
        algorithm.run()
        return algorithm.getResult().getHasoferReliabilityIndex()

    for name, method in (("one search", rua.FORM(starts=1, check=0)), ("defaults", rua.FORM())):

        def analyse(threshold: Any, method: rua.FORM = method) -> Any:
            result = rua.failure_probability(
                lambda x: g(x) - threshold, inputs, method, throw=False
            )
            return result.beta, result.design_point.x, result.ok

        def check(mine: Any, theirs: Any) -> None:
            assert mine[2].all()
            assert_allclose(mine[0][::20], theirs, rtol=1e-4)

        batch = jax.jit(jax.vmap(analyse))
        ours = Side(lambda batch=batch: jax.device_get(batch(thresholds)), len(thresholds))
        theirs = Side(lambda: [peer(threshold) for threshold in thresholds[::20]], 50)
        yield Race(f"FORM under vmap, {name}: OpenTURNS", 100, ours, theirs, check)
