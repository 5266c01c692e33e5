"""With no GPU at hand, lowering for one shows that nothing needs the host or a dynamic shape."""

import jax
import numpy as np
import pytest

import rua_jax as rua
from rua_jax.calibration import population
from rua_jax.calibration.fixed import FixedUnknowns
from rua_jax.kernels import binning, correlation, moments, random, special, staircase, tails
from rua_jax.reliability.probability import METHODS
from tests.bounded_problems import bowl, bowl_inputs
from tests.problems import frame, frame_inputs

STREAM = np.zeros(2, np.uint32)
VALUES = np.ones((8, 4))


def tmcmc_step(stream):
    prior = rua.Inputs({"x": rua.Normal(mean=np.zeros(2), std=1)})
    target = FixedUnknowns(prior, lambda _, values: (-values["x"] @ values["x"], None))
    plan = rua.TMCMC(samples=200)._plan
    return population.step(plan, target, population.init(plan, target, stream))


def main_job(observed):
    inputs = rua.Inputs(
        dict.fromkeys("ab", rua.Staircase(low=0, high=1)),
        copula=rua.GaussianCopula.unknown("a", "b"),
    )
    posterior = rua.calibrate(
        lambda x: x, inputs, {"a": observed[:, 0], "b": observed[:, 1]}, throw=False
    )
    return rua.failure_distribution(lambda x: x["a"] - 0.1, posterior, throw=False).mean


def log_pf(limit):
    inputs, method = rua.Inputs({"x": rua.Normal(mean=0, std=1)}), rua.MonteCarlo(1000)
    return rua.failure_probability(lambda x: limit - x["x"], inputs, method, throw=False).log_pf


PROGRAMS = {
    "gradient of pf": (jax.grad(log_pf), np.array(1.0)),
    "random numbers": (
        lambda stream: (random.normal(stream, (9,)), random.sobol(stream, 2, 8)),
        STREAM,
    ),
    "normal tails": (lambda u: (special.ndtr(u), special.log_log_ndtr(u), special.log(u)), VALUES),
    "quantiles": (
        lambda u: (tails.gamma_log_quantile(u, u), tails.beta_logit_quantile(u, u, u)),
        VALUES,
    ),
    "squared staircase": (jax.vmap(lambda m: staircase.solve(m, 50)), VALUES),
    "entropy staircase gradient": (
        jax.vmap(jax.jacrev(lambda m: staircase.solve(m, 50, "entropy").masses)),
        VALUES,
    ),
    "moment prior": (jax.vmap(moments.moments_from_normal), VALUES),
    "correlation prior": (lambda z: correlation.correlations_from_normal(z, 3), np.ones(3)),
    "dense binning": (lambda s: binning.bhattacharyya(s, s + 1, 3), VALUES[:2]),
    "sparse binning": (lambda s: binning.bhattacharyya(s, s + 1, 9), VALUES),
    "TMCMC step": (lambda stream: jax.tree.leaves(tmcmc_step(stream)), STREAM),
    "calibration and pf": (main_job, VALUES),
}


def lowered(function, argument):
    flat = jax.jit(lambda value: jax.tree.leaves(function(value)))
    return jax.export.export(flat, platforms=["cuda"])(argument)


@pytest.mark.parametrize(("function", "argument"), PROGRAMS.values(), ids=PROGRAMS)
def test_lowers_for_cuda_without_the_host(function, argument):
    exported = lowered(function, argument)
    assert exported.platforms == ("cuda",)
    assert not any(
        word in exported.mlir_module() for word in ("python_gpu", "python_cpu", "lapack")
    )


@pytest.mark.parametrize(
    "kind",
    [k if k is rua.MonteCarlo else pytest.param(k, marks=pytest.mark.thorough) for k in METHODS],
)
def test_every_reliability_method_lowers(kind):
    def analyse(key):
        return rua.failure_probability(frame, frame_inputs(0.5), kind(), key=key, throw=False)

    test_lowers_for_cuda_without_the_host(analyse, STREAM)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [rua.BUS, rua.AKBUS, rua.NUTS])
def test_every_sampler_lowers(kind, unit_normal):
    def analyse(key):
        return rua.infer(
            lambda x: -(x["x"] ** 2), unit_normal, kind(), key=key, throw=False
        ).samples

    test_lowers_for_cuda_without_the_host(analyse, STREAM)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [rua.DoubleLoop, rua.IntervalMonteCarlo])
def test_the_sampling_bounds_lower(kind):
    def analyse(key):
        return rua.failure_bounds(bowl, bowl_inputs(), kind(), key=key, throw=False)

    test_lowers_for_cuda_without_the_host(analyse, STREAM)


def test_a_host_callback_would_be_caught():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend cpu"):
        lowered(lambda x: jax.pure_callback(np.sin, x, x), VALUES)
