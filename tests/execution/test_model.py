import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import rua_jax as rua
from tests.statistics import assert_share

FEW = rua.MonteCarlo(samples=1000)


@pytest.mark.parametrize(
    ("g", "complaint"),
    [
        (lambda x: x["X"], "asks for 'X'.*Did you mean 'x'"),
        (lambda x: math.exp(x["x"]), "use jax.numpy"),
        (lambda x: np.exp(x["x"]), "use jax.numpy"),
        (lambda x: 1.0 if x["x"] > 0 else -1.0, "jnp.where"),
        (lambda x: x["x"] > 3, "real numbers"),
        (lambda x: jnp.full(2, x["x"])[2], "index 2 of an axis with 2"),
        (jax.jit(lambda x: jnp.full((2, 3), x["x"])[1, -4]), "index -4 of an axis with 3"),
        (lambda x: None, "must return numbers"),
        (lambda x: {}, "empty mapping"),
        (3.0, "must be a function"),
    ],
)
def test_a_faulty_function_is_named_before_any_work(g, complaint, unit_normal):
    with pytest.raises(rua.InputError, match=complaint):
        rua.failure_probability(g, unit_normal, FEW)


@pytest.mark.parametrize(
    "solve",
    [
        np.exp,
        math.exp,
        special.erf,
        lambda a: optimize.brentq(lambda t: t - a, -9, 9),
        lambda a: np.zeros(2).__setitem__(0, a),
        lambda a: float(f"{a:.3f}"),
        lambda a: float(str(a)),
    ],
)
def test_a_function_that_cannot_be_traced_is_shown_its_wrapper(solve, unit_normal):
    def my_solver(x):
        return solve(x["x"])

    with pytest.raises(rua.InputError, match=r"pass rua\.NumPyModel\(my_solver\)"):
        rua.failure_probability(my_solver, unit_normal, FEW)


def test_changing_what_a_function_reads_changes_the_answer(unit_normal):
    number, array = {"limit": 100.0}, np.zeros(2)

    def g(x):
        return number["limit"] + jnp.sum(array) - x["x"]

    assert rua.failure_probability(g, unit_normal, FEW).pf == 0
    number["limit"] = -100.0
    assert rua.failure_probability(g, unit_normal, FEW).pf == 1
    array[0] = 1000
    assert rua.failure_probability(g, unit_normal, FEW).pf == 0


def test_changing_what_a_conditional_parameter_reads_changes_the_answer():
    def g(x):
        return x["x"]

    shift = [100.0]
    inputs = rua.Inputs({"x": rua.Normal(mean=lambda x: shift[0], std=1)})
    assert rua.failure_probability(g, inputs, FEW).pf == 0
    shift[0] = -100.0
    assert rua.failure_probability(g, inputs, FEW).pf == 1


def test_an_unhashable_object_is_a_fine_model(unit_normal):
    @dataclasses.dataclass
    class Margin:
        limit: float

        def __call__(self, x):
            return self.limit - x["x"]

    assert rua.failure_probability(Margin(-100.0), unit_normal, FEW).pf == 1


def test_new_values_of_the_same_shape_do_not_recompile(compilations):
    def margin(limit, x):
        return limit - x["x"]

    def run(limit, std, key):
        inputs = rua.Inputs({"x": rua.Gumbel(mean=0, std=std)})
        return rua.failure_probability(
            eqx.Partial(margin, np.array(limit)), inputs, FEW, key=key
        ).pf

    first = run(1.0, 1, 0)
    assert compilations
    compilations.clear()
    assert run(0.0, 2, 1) > first
    assert not compilations


@pytest.mark.parametrize("own_minimum", [True, False], ids=["in the model", "in a cut set"])
def test_a_large_reduction_does_not_lose_nan(own_minimum, unit_normal):
    def roots(x):
        return jnp.sqrt(x["x"] + jnp.array([9.0, 1.0, 9.0])) + 1

    g = (lambda x: roots(x).min()) if own_minimum else rua.System(roots, "parallel")
    method = rua.MonteCarlo(50_000)
    result = jax.jit(
        lambda: rua.failure_probability(g, unit_normal, method, on_nan="fail", throw=False)
    )()
    assert_share(result.pf, 0.158655, method.samples)
