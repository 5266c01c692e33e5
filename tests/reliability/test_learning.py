import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rua_jax as rua
from tests import hard_cases
from tests.hard_cases import FORMULAS, run
from tests.rare_problems import STANDARD, product_tail, tail
from tests.statistics import assert_estimate

# Capacity decides what is compiled, so these share it.
SMALL = {"max_calls": 80}
AKMCS, AKMCMC = rua.AKMCS(10**6, target_cov=0.05, **SMALL), rua.AKMCMC(5120, **SMALL)
both = pytest.mark.parametrize("method", [AKMCS, AKMCMC], ids=["AKMCS", "AKMCMC"])


@pytest.mark.parametrize(
    ("name", "method", "error", "calls"),
    [
        pytest.param("four-branch", rua.AKMCS(), 0.03, 130, marks=pytest.mark.study),
        pytest.param("RP28", rua.AKMCMC(), 0.2, 300, marks=pytest.mark.thorough),
    ],
    ids=["AKMCS", "AKMCMC"],
)
def test_few_calls_with_the_defaults(name, method, error, calls):
    g, inputs, exact = STANDARD[name]
    result = rua.failure_probability(g, inputs, method)
    assert result.pf == pytest.approx(exact, rel=error) and result.calls <= calls
    assert_allclose(g(result.samples), result.sample_margins, atol=1e-9)


@both
@pytest.mark.parametrize(
    ("case", "exact"), [("plane", tail(3)), ("saddle", product_tail(3)), ("origin fails", tail(-1))]
)
def test_the_answer(case, exact, method):
    result = run(case, method)
    assert_estimate(result, exact)
    assert len(result.sample_margins) == result.calls
    assert_allclose(FORMULAS[case](**result.samples), result.sample_margins, atol=1e-12)


@both
def test_always_never_and_nan(method):
    assert run("always", method).pf == 1
    assert not run("clipped", method, throw=False).ok
    assert run("never", method, throw=False).status == rua.Status.UNRESOLVED
    assert run("nan beyond two", method, throw=False).status == rua.Status.NOT_A_NUMBER


def test_several_points_a_round_are_distinct_and_counted():
    hard_cases.CALLS.clear()
    result = run("counted", rua.AKMCS(10**6, target_cov=0.05, batch=4, **SMALL))
    points = np.column_stack(list(result.samples.values()))
    assert result.calls == sum(hard_cases.CALLS) == len(np.unique(points, axis=0))
    assert result.calls % 4 == 0 and result.calls >= 24


def test_running_out_of_calls_is_not_ok():
    method = rua.AKMCS(10**6, batch=10, tolerance=1e-9, max_calls=45)
    result = run("plateau", method, throw=False)
    assert result.status == rua.Status.NOT_CONVERGED and result.calls == 42


@pytest.mark.thorough
def test_more_points_compile_nothing(compilations):
    first = run("plane", AKMCS)
    compilations.clear()
    assert run("quartic", AKMCS, throw=False).calls > first.calls + 20 and not compilations


def test_units_change_nothing():
    assert_allclose(
        [run("bowl", AKMCS, unit).pf for unit in (2.0**-30, 2.0**30)], run("bowl", AKMCS).pf
    )


@pytest.mark.thorough
@both
def test_under_jit(method):
    result = jax.jit(lambda key: run("plane", method, key=key, throw=False))(0)
    assert_estimate(result, tail(3))


@pytest.mark.thorough
def test_matern_with_a_linear_trend():
    method = rua.AKMCS(10**6, target_cov=0.05, kernel="matern", trend="linear", **SMALL)
    assert_estimate(run("saddle", method), product_tail(3))
    assert_estimate(run("plane", method), tail(3))


def test_too_few_calls_for_the_dimension():
    g, inputs, _ = STANDARD["RP63"]
    with pytest.raises(rua.InputError, match="100 random inputs"):
        rua.failure_probability(g, inputs, AKMCS)
