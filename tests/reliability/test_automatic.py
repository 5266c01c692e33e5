import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import rua_jax as rua
from rua_jax.execution import chunks
from tests.hard_cases import run
from tests.rare_problems import DECEPTIVE, STANDARD, problem, tail, unit
from tests.statistics import assert_estimate, assert_mean

PROBLEMS = STANDARD | DECEPTIVE
QUICK = ("RP28", "RP55", "hidden cliff", "truth value")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.study) for n in PROBLEMS]
)
def test_the_default_is_within_its_error_and_ten_per_cent(name):
    g, inputs, exact = PROBLEMS[name]
    result = rua.failure_probability(g, inputs)
    assert_estimate(result, exact, worst_cov=0.02)
    assert result.pf == pytest.approx(exact, rel=0.1)
    assert exact < 0.5 or result.calls < 5000


def test_the_standard_problems_carry_the_reference_values():
    if not (folder := os.environ.get("RUA_TEST_DATA")):
        pytest.skip("RUA_TEST_DATA does not name a folder that holds reliability_problems.json")
    listed = json.loads(Path(folder, "reliability_problems.json").read_text())
    assert {entry["name"]: entry["pf"] for entry in listed} == {
        n: p.pf for n, p in STANDARD.items()
    }


@pytest.mark.thorough
def test_a_nan_region_that_only_wide_samples_meet():
    g, inputs, _ = problem(lambda a, b: jnp.where(b > 5.5, jnp.nan, 5 - a), unit(2), tail(5))
    assert rua.failure_probability(g, inputs, throw=False).status == rua.Status.NOT_A_NUMBER


@pytest.mark.thorough
def test_too_few_calls_warn_or_raise():
    g, inputs, _ = DECEPTIVE["100 regions"]
    with pytest.warns(rua.AnalysisWarning, match="short of the target"):
        assert rua.failure_probability(g, inputs, rua.Automatic(max_calls=600_000)).calls < 700_000
    with pytest.raises(rua.AnalysisError, match="max_calls"):
        # At a pf of 3e-12, these calls cannot bring the cov near 0.1.
        rua.failure_probability(lambda x: g(x) + 2, inputs, rua.Automatic(max_calls=200_000))


def test_the_number_of_cores_changes_nothing(monkeypatch):
    g, inputs, _ = STANDARD["RP28"]
    first = rua.failure_probability(g, inputs).pf
    monkeypatch.setattr(chunks, "worker_count", lambda: 3)
    assert rua.failure_probability(g, inputs).pf == first


@pytest.mark.parametrize("samples", [10_000, pytest.param(500, marks=pytest.mark.thorough)])
def test_subset_simulation_is_unbiased_and_its_intervals_hold(samples):
    g, inputs, exact = STANDARD["RP28"]
    results = [
        rua.failure_probability(g, inputs, rua.SubsetSimulation(samples), key=k) for k in range(150)
    ]
    assert_mean([result.pf for result in results], exact)
    held = np.mean([low < exact < high for low, high in (result.interval() for result in results)])
    assert held >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / 150)


@pytest.mark.thorough
def test_a_smaller_target_is_met():
    assert_estimate(run("plane", rua.Automatic(target_cov=0.004)), tail(3), worst_cov=0.004)


@pytest.mark.parametrize(
    "method", [rua.SubsetSimulation(), pytest.param(rua.CrossEntropy(), marks=pytest.mark.thorough)]
)
def test_a_region_that_the_slope_hides_is_noticed(method):
    g, inputs, _ = DECEPTIVE["hidden cliff"]
    with pytest.raises(rua.AnalysisError, match="likelier way of failing"):
        rua.failure_probability(g, inputs, method)
