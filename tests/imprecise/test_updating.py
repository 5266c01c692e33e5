"""Updates of a normal reliability index, whose posterior is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import rua_jax as rua
from tests.statistics import assert_mean

INPUTS = rua.Inputs({"r": rua.Normal(mean=rua.Normal(mean=1.5, std=0.3), std=1), "k": 2.0})
CALLS = []


def counted(x):
    jax.debug.callback(CALLS.append, x["r"])
    return x["r"]


def margin(x):
    return x["r"]


def exact_index(data):
    precision = 0.3**-2 + len(data)
    return stats.norm((1.5 / 0.3**2 + np.sum(data)) / precision, precision**-0.5)


def exact_mean(data):
    index = exact_index(data)
    return stats.norm.sf(index.mean() / np.hypot(1, index.std()))


def spread_about(mean, count):
    return mean + stats.norm.ppf((np.arange(count) + 0.5) / count)


@pytest.fixture(scope="module")
def prior():
    return rua.failure_distribution(
        counted, INPUTS, rua.SparseGrid(3, inner=rua.FORM(starts=1, check=0))
    )


@pytest.fixture(scope="module")
def sampled():
    return rua.failure_distribution(margin, INPUTS, rua.Sampling())


def test_an_update_never_calls_the_model(prior):
    jax.effects_barrier()
    before = len(CALLS)
    assert before > 7
    updated = prior.update({"r": spread_about(1.0, 500)}).update(lambda x: -(x["r.mean"] ** 2))
    assert str(updated) and updated.plot() and updated.nodes and updated.unknowns
    jax.effects_barrier()
    assert len(CALLS) == before and updated.calls == 0
    updated.refine(counted)
    jax.effects_barrier()
    assert len(CALLS) > before


@settings(max_examples=15)
@given(st.floats(0.7, 2.3), st.integers(1, 3000))
def test_any_amount_of_data_gives_the_conjugate_posterior(prior, mean, count):
    data = spread_about(mean, count)
    result, index = prior.update({"r": data}), exact_index(data)
    levels = np.array([0.05, 0.5, 0.9])
    assert result.mean == pytest.approx(exact_mean(data), rel=result.error)
    assert_allclose(result.quantile(levels), stats.norm.sf(index.isf(levels)), rtol=0.01)
    assert result.beta.std == pytest.approx(index.std(), rel=0.01)


def test_the_distribution_of_pf_and_of_beta(prior):
    data = [0.2, 1.1, 2.0]
    result, index = prior.update({"r": data}), exact_index(data)
    betas = index.ppf([0.02, 0.4, 0.95])
    pf = stats.norm.sf(betas)
    assert_allclose(result.beta.pdf(betas), index.pdf(betas), rtol=0.01)
    assert_allclose(result.cdf(pf), index.sf(betas), atol=1e-3)
    assert_allclose(result.pdf(pf), index.pdf(betas) / stats.norm.pdf(betas), rtol=0.01)
    assert result.cdf([-1, 0, 1, 2]).tolist() == [0, 0, 1, 1] and result.pdf(0) == 0
    square = integrate.quad(lambda b: stats.norm.sf(b) ** 2 * index.pdf(b), -2, 5)[0]
    assert result.std == pytest.approx((square - exact_mean(data) ** 2) ** 0.5, rel=0.01)
    assert result.weights @ result.unknowns["r.mean"] == pytest.approx(index.mean(), rel=1e-3)
    assert result.weights @ result.samples == pytest.approx(result.mean, rel=5e-3)


def test_updates_add_up_in_any_order_and_leave_the_earlier_result_alone(prior):
    first, second, mean = np.array([0.3, 0.9]), [1.7], prior.mean
    once = prior.update({"r": first})
    first[:] = 99
    both, together = once.update({"r": second}), prior.update({"r": [1.7, 0.3, 0.9]})
    assert both.mean == pytest.approx(together.mean, rel=1e-6) and prior.mean == mean
    assert [(stage.label, stage.mean) for stage in both.history] == [
        ("prior", mean),
        ("update 1: 2 rows", once.mean),
        ("update 2: 1 row", both.mean),
    ]
    assert len(both.plot().axes[0].lines) == 3


def test_a_log_likelihood_keeps_the_data_that_it_was_given_with(prior, compilations):
    result, reading = prior, np.zeros(1)

    def log_likelihood(x):
        return -((reading - x["r.mean"]) ** 2).sum() / x["k"]

    for value in (0.2, 2.2):
        reading[:] = value
        result = result.update(log_likelihood)
    assert result.mean == pytest.approx(exact_mean([0.2, 2.2]), rel=result.error)

    compilations.clear()
    reading[:] = 0.7
    other = prior.update(log_likelihood)
    assert other.mean == pytest.approx(exact_mean([0.7]), rel=other.error) and not compilations
    assert other.beta.mean == pytest.approx(exact_index([0.7]).mean(), abs=0.005)


def test_new_data_are_not_compiled_again(prior, compilations):
    prior.update({"r": [1.0, 2.0]})
    compilations.clear()
    prior.update({"r": spread_about(1.2, 70)})
    assert not compilations


def test_wrong_data_are_named(prior):
    with pytest.warns(rua.AnalysisWarning, match="every row of update 1 again"):
        twice = prior.update({"r": [1.25, 2.1]}).update({"r": [1.25, 2.1, 0.5]})
        assert "Update 2 holds" in twice.update({"r": 1.0}).message
    with pytest.warns(rua.AnalysisWarning, match="r does not fit its measurements"):
        assert prior.update({"r": [1.4, 0.8, 17.0]}).status == rua.Status.POOR_FIT
    with pytest.warns(rua.AnalysisWarning) as warned:
        prior.update({"r": spread_about(3.6, 500)})
    assert any("Check the prior" in str(warning.message) for warning in warned)
    with pytest.raises(rua.AnalysisError, match="units"):
        prior.update({"r": [1500.0]})
    with pytest.raises(rua.InputError, match="Did you mean 'r'"):
        prior.update({"R": [1.0]})


@pytest.mark.parametrize(
    ("log_likelihood", "error", "cause"),
    [
        (lambda x: jnp.log(x["r.mean"] - 1.5), rua.AnalysisError, r"NaN.*r\.mean = [01]\."),
        (lambda x: -jnp.inf, rua.AnalysisError, "Hardly any value"),
        (lambda x: -(x["r"] ** 2), rua.InputError, r"sees only .* r\.mean"),
        (lambda x: jnp.ones(2) * x["r.mean"], rua.InputError, "one number"),
    ],
)
def test_bad_log_likelihoods(prior, log_likelihood, error, cause):
    with pytest.raises(error, match=cause):
        prior.update(log_likelihood)


@pytest.mark.thorough
def test_a_calibration_can_be_updated_and_knows_its_own_data(compilations):
    def measure(x):
        return {"r": x["r"]}

    tested, later = spread_about(1.2, 12), [0.4, 2.1, 0.9]
    posterior = rua.calibrate(measure, INPUTS, {"r": tested})
    means = posterior.samples["r.mean"]
    weights = stats.norm.pdf(later, means[:, None]).prod(axis=1)
    exact = np.average(stats.norm.sf(means), weights=weights)
    methods = rua.Sampling(), rua.SparseGrid(3, inner=rua.MonteCarlo())
    for method in methods:
        result = rua.failure_distribution(margin, posterior, method)
        assert result.update({"r": later}).mean == pytest.approx(exact, rel=0.01)
        assert result.history[0].label == "calibration"
        with pytest.warns(rua.AnalysisWarning, match="every row of the calibration"):
            result.update({"r": tested})
    with pytest.raises(rua.InputError, match="Quadrature needs the prior"):
        result.update({"r": later}, updating="quadrature")

    other = rua.calibrate(measure, INPUTS, {"r": spread_about(1.6, 12)}, key=1)
    compilations.clear()
    for method in methods:
        assert rua.failure_distribution(margin, other, method, key=1).ok
    assert not compilations


def test_sampling_reweights_its_draws_and_then_draws_afresh(sampled, compilations):
    few, many = [0.5, 1.2], spread_about(0.8, 400)
    result = sampled.update({"r": few})
    assert result.calls == 0 and result.mean == pytest.approx(exact_mean(few), rel=2 * result.error)
    assert result.cdf(result.quantile(0.9)) == pytest.approx(0.9, abs=0.01)
    with pytest.warns(rua.AnalysisWarning, match=r"weight of [\d.]+ draws. Call \.refine"):
        thin = sampled.update({"r": many})
    with pytest.raises(rua.InputError, match="not the limit state"):
        thin.refine(lambda x: x["r"] + 0.01)
    with pytest.raises(ValueError, match="read-only"):
        thin.unknowns["r.mean"].sort()
    fresh = thin.refine(margin)
    assert not thin.ok and fresh.ok and len(fresh.history) == 2
    assert_mean(fresh.samples, exact_mean(many))
    assert fresh.beta.std == pytest.approx(exact_index(many).std(), rel=0.15)

    compilations.clear()
    assert sampled.update({"r": [1.9, 0.4, 1.1]}).refine(margin).ok and not compilations
