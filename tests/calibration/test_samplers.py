import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from tests.problems import BAYES
from tests.statistics import SIGMAS, assert_mean, assert_share

BUILDING = BAYES["building, two modes"]
EVIDENCE, MEAN, STD = 6.15514e-3, 2.75229, 0.28735
SMALL_NUTS = rua.NUTS(800, chains=4, warmup=200)
thorough = pytest.mark.thorough
METHODS = [
    pytest.param(rua.BUS(1000), id="BUS"),
    pytest.param(rua.TMCMC(move="hmc"), id="hmc", marks=thorough),
    pytest.param(SMALL_NUTS, id="NUTS"),
    pytest.param(rua.AKBUS(500, max_calls=120), id="AKBUS", marks=thorough),
]


def measured(x):
    return norm.logpdf(x["x"], 3, 0.3)


def assert_evidence(posterior, exact):
    assert posterior.log_evidence == pytest.approx(
        np.log(exact), abs=SIGMAS * posterior.log_evidence_error
    )


@pytest.mark.parametrize("method", METHODS)
def test_an_exact_posterior(method, unit_normal):
    posterior = rua.infer(measured, unit_normal, method)
    assert_mean(posterior.samples["x"], MEAN, posterior.effective_samples)
    assert_mean((posterior.samples["x"] - MEAN) ** 2, STD**2, posterior.effective_samples)
    assert_allclose(measured(posterior.samples), posterior.log_likelihood, atol=0.05)
    if isinstance(method, rua.NUTS):
        assert np.isnan(posterior.log_evidence) and "evidence" not in str(posterior)
    else:
        assert_evidence(posterior, EVIDENCE)


@pytest.mark.parametrize("method", METHODS)
def test_nan_and_no_possible_point_are_errors(method, unit_normal):
    def faulty(limit, bad):
        return jax.tree_util.Partial(spoilt, np.array(limit), np.array(bad))

    with pytest.raises(rua.AnalysisError, match=r"NaN or \+inf.*x = "):
        rua.infer(faulty(3.2, np.nan), unit_normal, method)
    nowhere = rua.infer(faulty(-99.0, -np.inf), unit_normal, method, throw=False)
    assert nowhere.status == rua.Status.ALL_IMPOSSIBLE


def spoilt(limit, bad, x):
    return jnp.where(x["x"] > limit, bad, measured(x))


def test_bus_with_a_known_multiplier_and_with_a_wrong_one(unit_normal):
    peak = stats.norm.logpdf(0, 0, 0.3)
    assert_evidence(rua.infer(measured, unit_normal, rua.BUS(1000, log_multiplier=-peak)), EVIDENCE)
    assert_evidence(rua.infer(measured, unit_normal, rua.BUS(1000, log_multiplier=-50)), EVIDENCE)
    with pytest.raises(rua.AnalysisError, match="Lower log_multiplier"):
        rua.infer(measured, unit_normal, rua.BUS(1000, log_multiplier=1 - peak))


def test_bus_with_mostly_impossible_particles_and_with_a_sharp_likelihood(unit_normal):
    limit, method = stats.norm.isf(0.1), rua.BUS(1000)
    posterior = rua.infer(
        lambda x: jnp.where(x["x"] > limit, -x["x"], -jnp.inf), unit_normal, method
    )
    assert_evidence(posterior, np.exp(0.5) * stats.norm.sf(limit + 1))
    sharp = rua.infer(lambda x: norm.logpdf(x["x"], 0.5, 1e-6), unit_normal, method)
    assert_evidence(sharp, stats.norm.pdf(0.5))
    assert_mean((sharp.samples["x"] - 0.5) ** 2, 1e-12, sharp.effective_samples)


@pytest.mark.thorough
def test_akbus_finds_both_modes_and_the_evidence_in_400_calls():
    posterior = rua.infer(BUILDING.log_likelihood, BUILDING.prior, rua.AKBUS())
    assert posterior.calls <= 400
    assert np.exp(posterior.log_evidence) == pytest.approx(BUILDING.evidence, rel=0.2)
    assert_share(np.mean(posterior.samples["x1"] < 1), 0.53166, posterior.effective_samples)


@thorough
def test_akbus_on_a_likelihood_too_rough_to_learn_is_not_ok(unit_normal):
    with pytest.raises(rua.AnalysisError, match="out by about") as caught:
        rua.infer(
            lambda x: measured(x) + 3 * jnp.sin(1e4 * x["x"]),
            unit_normal,
            rua.AKBUS(500, max_calls=120),
        )
    assert caught.value.result.calls <= 120


@thorough
def test_nuts_on_two_modes_is_not_ok():
    with pytest.raises(rua.AnalysisError, match="several modes"):
        rua.infer(BUILDING.log_likelihood, BUILDING.prior, rua.NUTS())


@thorough
def test_gradient_moves_keep_the_weights_of_modes():
    posterior = rua.infer(BUILDING.log_likelihood, BUILDING.prior, rua.TMCMC(move="hmc"))
    assert_share(np.mean(posterior.samples["x1"] < 1), 0.53166, posterior.effective_samples)
    assert_evidence(posterior, BUILDING.evidence)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(*p.values, id=p.id, marks=thorough if "BUS" in p.id else pytest.mark.study)
        for p in METHODS
    ],
)
def test_under_jit(method, unit_normal):
    traced = jax.jit(lambda key: rua.infer(measured, unit_normal, method, key=key, throw=False))(0)
    assert traced.ok
    assert_mean(traced.samples["x"], MEAN, traced.effective_samples)


@pytest.mark.parametrize("method", [rua.TMCMC(), rua.BUS(1000)], ids=["resumed", "afresh"])
def test_more_data_give_the_posterior_and_evidence_of_them_all(method, unit_normal):
    first = rua.infer(measured, unit_normal)
    second = rua.infer(lambda x: norm.logpdf(x["x"], 2.2, 0.2), first, method)
    precision = 1 + 0.3**-2 + 0.2**-2
    assert_mean(second.samples["x"], (3 / 0.09 + 2.2 / 0.04) / precision, second.effective_samples)
    assert_evidence(second, stats.multivariate_normal(cov=1 + np.diag([0.09, 0.04])).pdf([3, 2.2]))
    both = measured(second.samples) + norm.logpdf(second.samples["x"], 2.2, 0.2)
    assert_allclose(second.log_likelihood, both)
    if isinstance(method, rua.TMCMC):
        assert second.calls < first.calls


@pytest.mark.thorough
def test_a_numpyro_model_and_a_numpyro_prior():
    import numpyro
    from numpyro import distributions

    def model(y):
        centre = numpyro.sample("centre", distributions.Normal(0, 0.6))
        x = numpyro.sample("x", distributions.Normal(centre, 0.8))
        numpyro.sample("y", distributions.Normal(x, 0.3), obs=y)

    posteriors = [
        rua.infer(rua.NumPyroModel(model, np.array(3.0))),
        rua.infer(rua.NumPyroModel(model, np.array(3.0)), rua.BUS(1000)),
        rua.infer(measured, rua.Inputs({"x": distributions.Normal(0, 1)})),
    ]
    for posterior in posteriors:
        assert_evidence(posterior, EVIDENCE)
        assert_mean(posterior.samples["x"], MEAN, posterior.effective_samples)
    assert posteriors[0].most_probable()["centre"] == pytest.approx(0.36 * MEAN, abs=0.2)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_to_arviz_keeps_the_chains(unit_normal):
    arviz = pytest.importorskip("arviz")
    posterior = rua.infer(measured, unit_normal, SMALL_NUTS)
    converted = posterior.to_arviz()
    assert_allclose(converted.posterior["x"], posterior.samples["x"].reshape(4, 200))
    assert arviz.rhat(converted)["x"] < 1.05


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rua.BUS(50), "at least 100"),
        (lambda: rua.BUS(log_multiplier=np.nan), "finite number"),
        (lambda: rua.AKBUS(batch=100), "an eighth"),
        (lambda: rua.NUTS(chains=1), "at least 2"),
        (lambda: rua.TMCMC(move="HCM"), "'hmc'"),
        (lambda: rua.infer(measured), "prior must be"),
    ],
)
def test_bad_arguments(call, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        call()
