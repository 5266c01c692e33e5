"""Designs against the worst case, and against a prior or a posterior."""

import numpy as np
import pytest
from scipy import stats

import rua_jax as rua
from tests import two_bars as bars
from tests.two_bars import DESIGN, cost, g, pf

pytestmark = pytest.mark.thorough


def test_the_worst_case_may_lie_inside_an_interval_and_move_with_the_design(compilations):
    def tuned(x):
        return g(x | {"p": x["p"] - (x["detuning"] - x["a"] / 10) ** 2})

    variables = dict(bars.loads(second=rua.Interval(2, 3)).items())
    inputs = rua.Inputs(variables | {"detuning": rua.Interval(0, 2)})
    result = rua.optimize_design(cost, tuned, inputs, DESIGN, target_pf=1e-2)
    bars.assert_cheapest(result, pf, 1e-2)
    assert result.pf == result.check.upper

    compilations.clear()
    inputs = rua.Inputs(variables | {"detuning": rua.Interval(0.2, 1.8)})
    assert rua.optimize_design(cost, tuned, inputs, DESIGN, target_pf=2e-2, key=1).ok
    assert not compilations


def test_the_worst_case_over_a_p_box_of_no_family():
    def worst(d):
        cantelli = 1 / (1 + max(d["a"] - 5, 0) ** 2)
        return 1 - (1 - cantelli) * stats.norm.cdf(d["b"], 3, 0.5)

    inputs = rua.Inputs({"p": rua.Moments(mean=5, std=1), "q": rua.Normal(mean=3, std=0.5)})
    check = rua.IntervalMonteCarlo(samples=400_000)
    result = rua.optimize_design(cost, g, inputs, DESIGN, target_pf=0.05, check=check)
    bars.assert_cheapest(result, worst, 0.05)


def test_a_quantile_of_a_posterior():
    def loads(x):
        return {"p": x["p"], "q": x["q"]}

    prior = bars.loads(rua.Normal(mean=5, std=1), rua.Normal(mean=3, std=1))
    data = {
        "p": np.array([3.9, 5.8, 5.1, 4.4, 6.3, 4.6]),
        "q": np.array([3.1, 2.4, 3.6, 2.9, 3.3, 2.6]),
    }
    posterior = rua.calibrate(loads, prior, data)
    means = np.column_stack([posterior.samples["p.mean"], posterior.samples["q.mean"]])
    result = rua.optimize_design(cost, g, posterior, DESIGN, target_pf=2e-2, quantile=0.9)

    def quantile(d):
        return np.quantile(pf(d, means), 0.9)

    # The check allows for the posterior's being a sample, which costs a little more.
    bars.assert_cheapest(result, quantile, 2e-2, tolerance=0.02)
    assert "pf at quantile 0.9" in str(result)
