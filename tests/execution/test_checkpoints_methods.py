"""Every method that saves its stages resumes to the very same result."""

import jax.numpy as jnp
import numpy as np
import pytest

import rua_jax as rua
from tests.execution.interruptions import assert_resumes

KNOWN = rua.Inputs({"a": rua.Normal(mean=0, std=1), "b": rua.Normal(mean=0, std=1)})
RANGED = rua.Inputs(
    {"a": rua.Normal(mean=rua.Interval(-0.3, 0.3), std=1), "b": rua.Normal(mean=0, std=1)}
)
MOMENTS = rua.Inputs(
    {"a": rua.Moments(mean=0, std=0.3, low=-1, high=1), "b": rua.Normal(mean=0, std=1)}
)
DATA = {"y": np.random.default_rng(0).normal(0.1, 1.4, 40)}


def rare(x):
    return 6 - x["a"] - x["b"] + 0.05 * x["a"] ** 2


def common(x):
    return 2.5 - x["a"] - x["b"]


def log_likelihood(x):
    return -0.5 * (((x["a"] - 1) / 0.1) ** 2 + (x["b"] / 0.2) ** 2)


def model(x):
    return {"y": x["a"] + x["b"]}


def probability(method, g=rare, **options):
    return lambda: rua.failure_probability(g, KNOWN, method, **options)


def posterior(method):
    return lambda: rua.infer(log_likelihood, KNOWN, method, throw=False)


def bounds(method, g=common, inputs=RANGED):
    return lambda: rua.failure_bounds(g, inputs, method)


def distribution(method):
    return lambda: rua.failure_distribution(common, RANGED, method)


def calibrated_twice_and_used():
    first = rua.calibrate(model, RANGED, DATA, rua.TMCMC(200))
    second = rua.calibrate(model, first, DATA, rua.TMCMC(200))
    return second, rua.failure_distribution(common, second, rua.Sampling(draws=20, samples=2000))


def design():
    return rua.optimize_design(
        lambda d: d["size"],
        lambda x: x["size"] - x["a"] - x["b"],
        KNOWN,
        {"size": rua.Interval(3, 7)},
        target_pf=1e-3,
    )


QUICK = {
    "Monte Carlo": probability(rua.MonteCarlo(target_cov=0.03), common),
}
THOROUGH = {
    "subset": probability(rua.SubsetSimulation()),
    "TMCMC": posterior(rua.TMCMC(200)),
    "default": probability(None),
    "double loop": bounds(rua.DoubleLoop(rua.MonteCarlo(4000))),
    "sampling": distribution(rua.Sampling(draws=20, samples=200)),
}
STUDY = {
    "BUS": posterior(rua.BUS(200)),
    "importance": probability(rua.ImportanceSampling(70_000)),
    "lines": probability(rua.LineSampling(9000)),
    "cross entropy": probability(rua.CrossEntropy()),
    "AKMCS": probability(rua.AKMCS(target_cov=0.05), common),
    "interval counts": bounds(rua.IntervalMonteCarlo(samples=200_000), inputs=MOMENTS),
    "AKBUS": posterior(rua.AKBUS(200, max_calls=100)),
    "NUTS": posterior(rua.NUTS(240, chains=6, warmup=50)),
    "AKMCMC": probability(rua.AKMCMC(20_000)),
    "given": probability(None, given=rua.Measured(lambda x: -jnp.square(x["a"] - 1))),
    "rare double loop": bounds(rua.DoubleLoop(), rare),
    "nested double loop": bounds(rua.DoubleLoop(rua.SubsetSimulation(1000), draws=4), rare),
    "FORM double loop": bounds(rua.DoubleLoop(rua.FORM(), draws=4)),
    "SORM double loop": bounds(rua.DoubleLoop(rua.SORM(), draws=4)),
    "intervals": bounds(rua.IntervalMonteCarlo(rua.SubsetSimulation(2000)), inputs=MOMENTS),
    "moments": bounds(rua.MomentLP(rua.SubsetSimulation(1000)), inputs=MOMENTS),
    "grid": distribution(rua.SparseGrid()),
    "grid by nodes": distribution(rua.SparseGrid(inner=rua.Automatic())),
    "calibrations": calibrated_twice_and_used,
    "gradient": lambda: rua.failure_gradient(rare, KNOWN),
    "design": design,
}


@pytest.mark.parametrize(
    "name",
    [
        *QUICK,
        *(pytest.param(name, marks=pytest.mark.thorough) for name in THOROUGH),
        *(pytest.param(name, marks=pytest.mark.study) for name in STUDY),
    ],
)
def test_an_interrupted_method_resumes_exactly(tmp_path, name):
    assert_resumes(tmp_path, (QUICK | THOROUGH | STUDY)[name])
