import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from tests import problems
from tests.hard_cases import INPUTS
from tests.statistics import assert_estimate, assert_mean, assert_share

norm = stats.norm
COUNT, SUBSET = rua.MonteCarlo(), rua.SubsetSimulation()


def margin(limit, x):
    return limit - x["a"] - x["b"]


def reading(value, noise, x):
    return jax.scipy.stats.norm.logpdf(value, x["a"], noise)


def beyond(limit, x):
    return limit - x["a"]


def bound(function, *numbers):
    return eqx.Partial(function, *map(np.asarray, np.array(numbers, float)))


def after_reading(method, limit, value, noise, **options):
    """The result, the exact pf, and the exact log evidence."""
    given = rua.Measured(bound(reading, value, noise))
    result = rua.failure_probability(bound(margin, limit), INPUTS, method, given=given, **options)
    weight = 1 / (1 + noise**2)
    return (
        result,
        norm.sf(limit, weight * value, np.sqrt(2 - weight)),
        norm.logpdf(value, 0, weight**-0.5),
    )


@pytest.mark.thorough
@pytest.mark.parametrize("correlation", problems.FRAME_PF)
def test_all_of_betz_frame(correlation):
    inputs, method = problems.frame_inputs(correlation), rua.MonteCarlo(samples=4e7)
    before = rua.failure_probability(problems.frame, inputs, method)
    after = rua.failure_probability(problems.frame, inputs, method, given=problems.frame_proof_load)
    counts = after.counts()
    assert before.ok and after.ok and after.calls == method.samples
    assert_share(before.pf, problems.FRAME_PF[correlation], method.samples)
    assert_share(np.exp(after.log_evidence), problems.FRAME_SURVIVES_PROOF, method.samples)
    assert_share(after.pf, problems.FRAME_PF_AFTER_PROOF[correlation], counts.samples)
    posterior = stats.beta(counts.failures + 1, counts.samples - counts.failures + 1)
    assert counts.samples == round(np.exp(after.log_evidence) * method.samples)
    assert_allclose(after.interval(0.9), posterior.interval(0.9))


@pytest.mark.thorough
@pytest.mark.parametrize("method", [SUBSET, None], ids=["subset", "default"])
def test_the_proof_load_by_levels(method):
    inputs = problems.frame_inputs(0.5)
    result = rua.failure_probability(
        problems.frame, inputs, method, given=problems.frame_proof_load
    )
    assert_estimate(result, problems.FRAME_PF_AFTER_PROOF[0.5])


def test_a_measurement_by_monte_carlo():
    result, pf, log_evidence = after_reading(COUNT, 3, 1.0, 0.3)
    assert_estimate(result, pf)
    assert result.log_evidence == pytest.approx(
        log_evidence, abs=4 / np.sqrt(result.counts().samples)
    )


@pytest.mark.parametrize(("limit", "value", "noise"), [(5, 1, 0.3), (8, 4.5, 1e-4)])
@pytest.mark.thorough
def test_a_measurement_by_subset_simulation_is_unbiased_and_its_intervals_hold(limit, value, noise):
    runs = [after_reading(SUBSET, limit, value, noise, key=key) for key in range(40)]
    results, (_, pf, log_evidence) = [run[0] for run in runs], runs[0]
    assert_mean([result.pf for result in results], pf)
    assert_mean([np.exp(result.log_evidence - log_evidence) for result in results], 1)
    held = np.mean([low < pf < high for low, high in (result.interval() for result in results)])
    assert held >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / 40)


def test_a_measurement_by_default():
    assert_estimate(*after_reading(None, 5, 1.0, 0.3)[:2], worst_cov=0.02)


def test_a_measurement_that_monte_carlo_cannot_reach_is_not_ok():
    result = after_reading(COUNT, 8, 6.5, 0.05, throw=False)[0]
    assert result.status == rua.Status.TOO_FEW_POSSIBLE and "SubsetSimulation" in result.message


def test_a_rare_event_and_an_impossible_one():
    result = rua.failure_probability(bound(beyond, 6), INPUTS, SUBSET, given=bound(beyond, 5))
    assert_estimate(result, norm.sf(6) / norm.sf(5))
    for method in (COUNT, SUBSET):
        with pytest.raises(rua.AnalysisError, match="what is given"):
            rua.failure_probability(bound(beyond, 6), INPUTS, method, given=bound(beyond, 99))


@pytest.mark.parametrize("method", [COUNT, SUBSET], ids=["count", "subset"])
def test_truth_values_margins_and_measurements_together(method):
    given = [lambda x: [x["b"] > 0, x["b"] - 2], rua.Measured(bound(reading, 1.0, 0.5))]
    result = rua.failure_probability(lambda x: 1.9 - x["b"], INPUTS, method, given=given)
    assert_estimate(result, (norm.cdf(2) - norm.cdf(1.9)) / (norm.cdf(2) - 0.5))


@pytest.mark.parametrize("method", [COUNT, SUBSET], ids=["count", "subset"])
def test_nan_in_a_measurement_is_never_silent(method):
    result = after_reading(method, 3, 1.0, np.nan, throw=False)[0]
    assert result.status == rua.Status.NOT_A_NUMBER and "what is given" in result.message


@pytest.mark.thorough
@pytest.mark.parametrize("method", [COUNT, SUBSET], ids=["count", "subset"])
def test_the_same_under_jit(method):
    def pf(key):
        return after_reading(method, 3, 1.0, 0.3, key=key, throw=False)[0].pf

    assert jax.jit(pf)(2) == pytest.approx(pf(2), rel=1e-9)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        (3.0, "given takes a function"),
        (lambda x: x["c"], "not an input"),
        (rua.Measured(lambda x: jnp.ones(2)), "one number"),
    ],
)
def test_bad_observations(given, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        rua.failure_probability(bound(beyond, 1), INPUTS, given=given)


def test_a_hidden_region_is_noticed_with_given_too():
    def g(x):
        return jnp.minimum(6.5 - x["a"], 50 * (5.5 - x["b"]))

    result = rua.failure_probability(g, INPUTS, SUBSET, given=lambda x: x["a"] - 10, throw=False)
    assert result.status == rua.Status.MISSED_REGION
