import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua


def printed(x):
    """A stress, to so many digits. Without rounding, log(stress) is normal."""
    return x["limit"] - float(f"{x['load'] / x['area']:.{int(x['digits'])}g}")


SOLVER = rua.NumPyModel(printed, outputs=())
LOAD, AREA = np.log1p(0.3**2), np.log1p(0.1**2)


def form(limit=2.7, digits=17, unit=1.0, solver=SOLVER):
    inputs = {
        "load": rua.LogNormal(mean=unit, std=0.3 * unit),
        "area": rua.LogNormal(mean=1, std=0.1),
        "limit": limit * unit,
        "digits": digits,
    }
    exact = (math.log(limit) + (LOAD - AREA) / 2) / math.sqrt(LOAD + AREA)
    return rua.failure_probability(solver, rua.Inputs(inputs), rua.FORM(), throw=False), exact


@pytest.mark.parametrize(("limit", "unit"), [(2.7, 1.0), (2.7, 1e-12), (2.7, 1e12), (0.7, 1.0)])
def test_form_by_differences_is_exact_in_any_units(limit, unit):
    before = SOLVER.runs
    result, beta = form(limit, unit=unit)
    assert result.ok and len(result.design_points) == 1
    assert_allclose(result.beta, beta, rtol=1e-6)
    assert_allclose(result.design_point.importance["load"], LOAD / (LOAD + AREA), rtol=1e-4)
    assert 0.8 * result.calls < SOLVER.runs - before <= result.calls


@pytest.mark.parametrize("digits", [2, 3, 4, 6])
def test_few_digits_give_the_right_answer_or_say_so(digits):
    for limit in (2.4137, 2.7219, 3.0453):
        result, beta = form(limit, digits)
        if result.ok or digits > 3:
            assert result.ok
            assert_allclose(result.pf, stats.norm.sf(beta), rtol=0.05)
        else:
            assert "more digits" in result.message


@pytest.mark.study
def test_a_longer_step_copes_with_three_digits():
    result, beta = form(2.7219, 3, solver=rua.NumPyModel(printed, step=0.3))
    assert result.ok
    assert_allclose(result.pf, stats.norm.sf(beta), rtol=0.05)


@pytest.mark.thorough
def test_a_parallel_system_by_differences():
    solver = rua.NumPyModel(lambda x: np.tanh((2 - x["v"]) / 3), vectorized=True)
    inputs = rua.Inputs({"v": rua.Normal(mean=np.zeros(2), std=1)})
    result = rua.failure_probability(rua.System(solver, "parallel"), inputs, rua.FORM())
    assert_allclose(result.pf, stats.norm.sf(2) ** 2, rtol=0.01)
