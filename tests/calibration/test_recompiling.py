"""New data, parameter values and keys of the same shape compile nothing."""

import jax.numpy as jnp
import numpy as np
import pytest

import rua_jax as rua
from tests.statistics import assert_normal_posterior

thorough = pytest.mark.thorough


def readings(y):
    return lambda x: -0.5 * jnp.sum((y - x["x"]) ** 2)


@pytest.mark.parametrize(
    "method",
    [rua.TMCMC(), *(pytest.param(m, marks=thorough) for m in (rua.BUS(), rua.NUTS(), rua.AKBUS()))],
    ids=lambda method: type(method).__name__,
)
def test_infer_with_the_data_in_a_closure(method, compilations):
    for key, (y, std) in enumerate([(np.zeros(5), 1.0), (np.arange(5.0) / 2, 2.0)]):
        compilations.clear()
        prior = rua.Inputs({"x": rua.Normal(mean=0, std=std)})
        assert_normal_posterior(rua.infer(readings(y), prior, method, key=key), y, std)
    assert not compilations


def direct(x):
    return {"y": x["x"]}


def varying(shift):
    return rua.Inputs({"x": rua.Normal(mean=rua.Interval(-2, 2 + shift), std=1 + shift / 10)})


def fixed(shift):
    return rua.Inputs({"x": rua.Interval(-2, 2 + shift)})


@thorough
@pytest.mark.parametrize(
    ("inputs", "likelihood"),
    [
        (varying, lambda shift: rua.ABC(rua.Bhattacharyya(), width=0.05 + shift / 100)),
        (fixed, lambda shift: rua.GaussianError(1 + shift / 10)),
    ],
    ids=["ABC", "GaussianError"],
)
def test_calibrate_with_each_other_likelihood(inputs, likelihood, compilations, rng):
    for shift in (0, 1):
        compilations.clear()
        data = {"y": rng.normal(shift, 1, 40)}
        rua.calibrate(direct, inputs(shift), data, likelihood=likelihood(shift), key=shift)
    assert not compilations
