"""Measurement error, histories, more data, separate modes and model classes."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from tests.statistics import SIGMAS, assert_mean

SMALL = rua.TMCMC(samples=400)
TIME = np.linspace(0, 10, 60)
PLACES = np.linspace(0, 1, 12)


def direct(x):
    return {"y": x["x"]}


def line(x):
    return {"y": x["a"] + x["b"] * PLACES}


def assert_holds(posterior, truths, widest):
    for name, truth in truths.items():
        row = posterior.summary()[name]
        assert abs(row["mean"] - truth) < SIGMAS * row["std"] < SIGMAS * widest * abs(truth), (
            name,
            row,
        )


@pytest.mark.thorough
def test_known_errors_give_the_exact_regression_in_one_step_or_two(rng):
    priors = {name: rua.Normal(mean=0, std=2) for name in "ab"}
    inputs = rua.Inputs(priors | {"load": rua.Normal(mean=0, std=1)})
    y, likelihood = 1 + 2 * PLACES + rng.normal(0, 0.3, (2, 12)), rua.GaussianError(0.3)
    design = np.tile(np.column_stack([np.ones(12), PLACES]), (2, 1))
    covariance = np.linalg.inv(design.T @ design / 0.09 + np.eye(2) / 4)
    mean = covariance @ design.T @ y.ravel() / 0.09
    evidence = stats.multivariate_normal(cov=4 * design @ design.T + 0.09 * np.eye(24))
    first = rua.calibrate(line, inputs, {"y": y[:1]}, SMALL, likelihood=likelihood)
    for fitted in (
        rua.calibrate(line, inputs, {"y": y}, SMALL, likelihood=likelihood),
        rua.calibrate(line, first, {"y": y[1:]}, SMALL),
    ):
        assert list(fitted.samples) == ["a", "b"] and "as priors: a, b" in fitted.message
        assert_mean(fitted.samples["b"], mean[1], fitted.effective_samples)
        assert_mean(
            (fitted.samples["b"] - mean[1]) ** 2, covariance[1, 1], fitted.effective_samples
        )
        assert fitted.log_evidence == pytest.approx(
            evidence.logpdf(y.ravel()), abs=SIGMAS * fitted.log_evidence_error
        )
    spread = rua.failure_distribution(lambda x: x["a"] - x["load"], fitted)
    assert_mean(spread.samples - stats.norm.sf(fitted.samples["a"]), 0)
    with pytest.warns(rua.AnalysisWarning, match="cannot fit"):
        rua.calibrate(line, inputs, {"y": y}, SMALL, likelihood=rua.GaussianError(0.03))


def test_fixed_unknowns_infer_their_error_by_default(rng):
    y = rng.normal(5, 0.5, 30)
    fitted = rua.calibrate(direct, rua.Inputs({"x": rua.Interval(0, 10)}), {"y": y}, SMALL)
    # The prior of the error is all but flat in its logarithm, so the posteriors are the classical.
    assert_mean(fitted.samples["std(y)"] ** -2, 1 / y.var(ddof=1), fitted.effective_samples)
    assert_mean(
        (fitted.samples["x"] - y.mean()) ** 2,
        y.var(ddof=1) / 30 * 29 / 27,
        fitted.effective_samples,
    )


def test_an_inferred_error_does_not_hide_a_wrong_model(rng):
    places = np.linspace(0, 1, 60)
    y = places**2 + rng.normal(0, 0.01, (1, 60))
    with pytest.warns(rua.AnalysisWarning, match="residuals are alike"):
        fitted = rua.calibrate(
            lambda x: {"y": x["x"] * places},
            rua.Inputs({"x": rua.Interval(0, 10)}),
            {"y": y},
            SMALL,
        )
    assert not fitted.ok


def ringing(x):
    wave = x["size"] * jnp.exp(-x["decay"] * TIME) * jnp.sin(3 * TIME)
    return {"motion": jnp.stack([wave, wave**2]) * (TIME > 1)}


@pytest.mark.parametrize(
    ("features", "count"),
    [
        pytest.param(rua.WindowRMS(12), 40, marks=pytest.mark.thorough),
        pytest.param(rua.Spectrum(10, phase=False), 40, marks=pytest.mark.study),
        pytest.param(None, 8, marks=pytest.mark.study),
    ],
)
def test_histories_with_two_channels_and_windows_at_rest(features, count, rng):
    inputs = rua.Inputs(
        {
            "size": rua.Normal(mean=rua.Interval(1, 3), std=rua.Interval(0.01, 0.5)),
            "decay": rua.Normal(mean=rua.Interval(0.1, 0.5), std=rua.Interval(0.001, 0.08)),
        }
    )
    sizes, decays = rng.normal(2, 0.2, count), rng.normal(0.3, 0.03, count)
    data = np.array(
        [ringing({"size": s, "decay": d})["motion"] for s, d in zip(sizes, decays, strict=True)]
    )
    likelihood = rua.SyntheticLikelihood(simulations=256)
    fitted = rua.calibrate(
        ringing, inputs, {"motion": data}, SMALL, likelihood=likelihood, features=features
    )
    assert "through 2 combinations" in fitted.message
    # At most twice the errors of measuring the inputs themselves.
    assert_holds(fitted, {"size.mean": 2, "decay.mean": 0.3}, 0.2 / np.sqrt(count))
    assert_holds(fitted, {"size.std": 0.2, "decay.std": 0.03}, 2 / np.sqrt(count))


@pytest.mark.thorough
def test_more_specimens_give_the_posterior_of_them_all_in_fewer_calls(rng):
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(0, 10), std=rua.Interval(0.1, 2))})
    y = rng.normal(5, 0.5, 100)
    whole = rua.calibrate(direct, inputs, {"y": y}, SMALL)
    first = rua.calibrate(direct, inputs, {"y": y[:40]}, SMALL)
    second = rua.calibrate(direct, first, {"y": y[40:]}, SMALL)
    assert second.calls < whole.calls / 2
    for name, values in whole.samples.items():
        assert_mean(second.samples[name], values.mean(), whole.effective_samples / 2)
    error = np.hypot(whole.log_evidence_error, second.log_evidence_error)
    assert second.log_evidence == pytest.approx(whole.log_evidence, abs=SIGMAS * error)
    with pytest.raises(rua.InputError, match="same model"):
        rua.calibrate(lambda x: {"y": 2 * x["x"]}, first, {"y": y})
    with pytest.raises(rua.InputError, match="different data"):
        rua.compare_models({"some": first, "all": whole})


@pytest.mark.thorough
def test_separate_solutions_get_their_own_supports_and_weights(rng):
    """|x| for x < 0 and 3 x for x > 0: the first solution is three times as wide, and as likely."""

    def folded(x):
        return {"y": jnp.maximum(-x["x"], 3 * x["x"])}

    y = rng.normal(3, 0.3, 60)
    fitted = rua.calibrate(
        folded, rua.Inputs({"x": rua.Staircase(low=-4.5, high=1.5)}), {"y": y}, SMALL
    )
    (weight, wide), (_, narrow) = fitted.modes
    assert weight == pytest.approx(0.75, abs=SIGMAS * np.sqrt(0.75 * 0.25 / 200))
    assert_holds(wide, {"x.mean": -3}, 0.03)
    assert_holds(narrow, {"x.mean": 1}, 0.03)
    assert wide.inputs["x"].parameters["high"] == narrow.inputs["x"].parameters["low"]
    x, outputs = fitted.predictive(2000)
    assert np.mean(x["x"] < 0) == pytest.approx(weight, abs=0.02)
    assert np.median(outputs["y"]) == pytest.approx(3, abs=SIGMAS * 0.3 / np.sqrt(60))
    assert "2 separate solutions" in str(fitted)
    assert_allclose(fitted.most_probable()["x"].icdf(0.5), -3, atol=0.2)


def test_model_probabilities_are_those_of_the_exact_evidences(unit_normal):
    def centred_at(centre):
        return rua.infer(lambda x: -0.5 * (x["x"] - centre) ** 2, unit_normal)

    fits = {"far": centred_at(2.0), "near": centred_at(1.0)}
    compared, odds = rua.compare_models(fits, {"far": 1, "near": 2}), 2 * np.exp(3 / 4)
    assert compared.best == "near" and compared.decisive and "near" in str(compared)
    assert compared.probability["near"] == pytest.approx(
        odds / (1 + odds), abs=SIGMAS * compared.probability_error["near"]
    )
    assert not rua.compare_models({"a": fits["far"], "b": fits["far"]}).decisive


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::rua_jax.AnalysisWarning")
def test_evidence_picks_the_family_and_the_copula_that_made_the_data():
    def candidate(family, copula):
        first = family(mean=rua.Interval(2, 8), std=rua.Interval(0.2, 3))
        return rua.Inputs(
            {"a": first, "b": rua.Normal(mean=0, std=1)}, copula=copula.unknown("a", "b")
        )

    truth = rua.Inputs(
        {"a": rua.Gumbel(mean=5, std=1), "b": rua.Normal(mean=0, std=1)},
        copula=rua.ClaytonCopula("a", "b", tau=0.5),
    )
    candidates = {
        "right": candidate(rua.Gumbel, rua.ClaytonCopula),
        "wrong family": candidate(rua.Normal, rua.ClaytonCopula),
        "wrong copula": candidate(rua.Gumbel, rua.GumbelCopula),
    }
    data = truth.sample(250)
    fits = {name: rua.calibrate(dict, inputs, data, SMALL) for name, inputs in candidates.items()}
    compared = rua.compare_models(fits)
    assert compared.ok and compared.probability["right"] > 0.99
    assert_holds(fits["right"], {"tau(a,b)": 0.5}, 0.1)


@pytest.mark.study
def test_nuts_calibrates_through_the_synthetic_likelihood(rng):
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(3, 7), std=rua.Interval(0.1, 2))})
    method, likelihood = (
        rua.NUTS(400, chains=2, warmup=200),
        rua.SyntheticLikelihood(simulations=256),
    )
    fitted = rua.calibrate(
        direct, inputs, {"y": rng.normal(5, 0.5, 100)}, method, likelihood=likelihood
    )
    assert_holds(fitted, {"x.mean": 5, "x.std": 0.5}, 0.12)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"likelihood": rua.GaussianError({"z": 1})}, "'z' is not a measured output"),
        ({"likelihood": rua.GaussianError([1, 2])}, "must be single"),
        ({"features": rua.WindowRMS()}, "every measured output is a number"),
        ({"features": "rms"}, "features must be"),
        ({}, "too few to show their own error"),
    ],
)
def test_bad_options(options, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        rua.calibrate(direct, rua.Inputs({"x": rua.Interval(0, 1)}), {"y": [0.5]}, **options)
