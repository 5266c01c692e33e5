import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import rua_jax as rua
from tests.statistics import assert_mean, assert_share


def margin(x):
    return x["r"]


def uncertain(index, spread):
    """The reliability index is normal with this mean and standard deviation."""
    return rua.Inputs({"r": rua.Normal(mean=rua.Normal(mean=index, std=spread), std=1)})


def test_a_normal_reliability_index(compilations):
    result = rua.failure_distribution(margin, uncertain(1.5, 0.3), rua.Sampling())
    assert result.ok and result.calls == 1000 * result.samples_per_draw
    assert_mean(result.samples, stats.norm.sf(1.5 / np.hypot(1, 0.3)))
    assert_mean(result.samples - stats.norm.sf(result.unknowns["r.mean"]), 0)
    for q in (0.05, 0.5, 0.9):
        assert_share(stats.norm(1.5, 0.3).sf(stats.norm.isf(result.quantile(q))), q, 1000)
        assert result.cdf(result.quantile(q)) == pytest.approx(q, abs=0.005)
    assert_allclose(result.interval(0.9), result.quantile([0.05, 0.95]))
    grid = np.linspace(0, 1, 4001)
    assert_allclose(
        integrate.cumulative_trapezoid(result.pdf(grid), grid), result.cdf(grid[1:]), atol=0.03
    )
    assert "90 % interval" in str(result)

    compilations.clear()
    other = rua.failure_distribution(margin, uncertain(1.0, 0.4), rua.Sampling(), key=1)
    assert_mean(other.samples, stats.norm.sf(1 / np.hypot(1, 0.4)))
    assert not compilations


def test_samples_grow_until_the_noise_is_small_or_the_result_says_so():
    inputs = uncertain(2.5, 0.03)
    assert rua.failure_distribution(margin, inputs, rua.Sampling(draws=200)).samples_per_draw > 8192
    with pytest.raises(rua.AnalysisError, match="sampling noise") as caught:
        rua.failure_distribution(margin, inputs, rua.Sampling(draws=200, max_samples=8192))
    assert caught.value.result.status == rua.Status.UNRESOLVED


def test_too_rare_to_see_is_a_bound_and_never_a_bare_zero():
    result = rua.failure_distribution(
        margin, uncertain(9, 0.1), rua.Sampling(draws=200, max_samples=8192)
    )
    low, high = result.interval(0.9)
    assert low == 0 and 1 / 8192 < high < 0.003 and "only known to be below" in result.message
    assert re.match(r"mean pf +below", str(result))
    for read in (result.quantile, result.cdf, result.pdf):
        with pytest.warns(rua.AnalysisWarning, match="only known to be below"):
            read(1e-6)


def test_an_interval_of_zero_width_and_an_awkward_count():
    inputs = rua.Inputs({"r": rua.Normal(mean=rua.Interval(1, 1), std=1)})
    result = rua.failure_distribution(margin, inputs, rua.Sampling(draws=37, samples=10_007))
    assert result.calls == 37 * 10_007
    assert_share(result.mean, stats.norm.sf(1), result.calls)


def test_a_restricted_staircase_prior_stays_inside_its_ranges():
    variable = rua.Staircase(
        low=-1, high=3, mean=1, variance=rua.Interval(0.3, 0.5), kurtosis=rua.Interval(2, 4)
    )
    result = rua.failure_distribution(margin, rua.Inputs({"r": variable}), rua.Sampling(draws=200))
    variance, kurtosis = result.unknowns["r.variance"], result.unknowns["r.kurtosis"]
    assert ((variance >= 0.3) & (variance <= 0.5) & (kurtosis >= 2) & (kurtosis <= 4)).all()
    assert (result.samples < variance / (1 + variance)).all()  # Cantelli's inequality


def test_a_prior_with_no_valid_draw_is_an_error():
    inputs = rua.Inputs({"r": rua.Normal(mean=1, std=rua.Normal(mean=-9, std=1))})
    with pytest.raises(rua.AnalysisError, match="valid distributions"):
        rua.failure_distribution(margin, inputs, rua.Sampling(draws=20))


def test_nan_is_never_safe():
    def g(x):
        return jnp.sqrt(x["r"])

    inputs, method = uncertain(1.5, 0.3), rua.Sampling(draws=200)
    with pytest.raises(rua.AnalysisError, match="NaN") as caught:
        rua.failure_distribution(g, inputs, method)
    assert re.search(r"r = -\d", str(caught.value))
    counted = rua.failure_distribution(g, inputs, method, on_nan="fail")
    assert counted.mean == rua.failure_distribution(margin, inputs, method).mean


def test_under_jit():
    def mean(index, throw=False):
        return rua.failure_distribution(
            margin, uncertain(index, 0.3), rua.Sampling(draws=200), throw=throw
        ).mean

    assert jax.jit(mean)(1.5) == pytest.approx(mean(1.5, True))


def test_known_inputs_are_sent_to_the_other_verb(unit_normal):
    with pytest.raises(rua.InputError, match="use failure_probability"):
        rua.failure_distribution(lambda x: x["x"], unit_normal)
