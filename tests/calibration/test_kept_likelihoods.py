"""An update runs the earlier log likelihood again, and must see it as it was."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rua_jax as rua
from tests.statistics import SIGMAS, assert_normal_posterior


def misfit(y, x):
    return -0.5 * ((y - x["x"]) ** 2).sum()


@pytest.mark.parametrize(
    ("shape", "wrap"),
    [(5, lambda f: f), ((), lambda f: f), (5, jax.jit)],
    ids=["an array", "a 0-d array", "inside jit"],
)
def test_the_earlier_data_stay_when_their_array_is_filled_again(shape, wrap, unit_normal):
    y, posterior = np.zeros(shape), unit_normal
    for value in (-1.0, 2.0):
        y[...] = value
        posterior = rua.infer(wrap(lambda x: -0.5 * jnp.sum((x["x"] - y) ** 2)), posterior)
    assert_normal_posterior(posterior, np.repeat([-1.0, 2.0], y.size))


def test_a_function_outside_jax_whose_data_changed_is_refused(unit_normal):
    y, other = np.zeros(5), np.ones(5)
    first = rua.infer(rua.NumPyModel(lambda x: misfit(y, x)), unit_normal)
    assert_normal_posterior(rua.infer(lambda x: misfit(other, x), first), np.append(y, other))
    y[:] = 1.0
    with pytest.raises(rua.InputError, match="something that it reads has changed"):
        rua.infer(lambda x: misfit(other, x), first)


def test_a_prior_that_has_changed_is_used_from_the_start():
    shift, y = [0.0], np.zeros(1)
    prior = rua.Inputs({"x": rua.Normal(mean=lambda x: shift[0], std=1)})
    first = rua.infer(lambda x: misfit(y, x), prior)
    shift[0] = 3.0
    second = rua.infer(lambda x: misfit(y, x), first)
    error = (3 * second.effective_samples) ** -0.5
    assert second.samples["x"].mean() == pytest.approx(1.0, abs=SIGMAS * error)


def test_a_copy_can_be_updated_and_a_pickle_keeps_the_draws(unit_normal):
    y = np.ones(5)
    first = rua.infer(lambda x: misfit(y, x), unit_normal)
    assert_normal_posterior(rua.infer(lambda x: misfit(y, x), copy.deepcopy(first)), np.ones(10))
    again = pickle.loads(pickle.dumps(first))
    assert str(again) == str(first)
    with pytest.raises(rua.InputError, match="pickled result has no log likelihood"):
        rua.infer(lambda x: misfit(y, x), again)


def test_two_callbacks_that_print_alike_are_told_apart(unit_normal):
    class Reading:
        def __init__(self, y):
            self.y = y

        def __repr__(self):
            return "a reading"

        def __call__(self, x):
            return -0.5 * (self.y - np.asarray(x)) ** 2

    for y in (-2.0, 2.0):

        def log_likelihood(x, reading=Reading(y)):  # noqa: B008
            return jax.pure_callback(reading, x["x"], x["x"], vmap_method="expand_dims")

        assert_normal_posterior(rua.infer(log_likelihood, unit_normal), np.array([y]))
