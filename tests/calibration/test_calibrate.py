import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rua_jax as rua
from tests.statistics import SIGMAS, assert_mean, assert_share

SMALL = rua.TMCMC(samples=400)
# Normal quantiles: a sample with no noise, so the posterior must centre on its moments.
SCORES = stats.norm.ppf((np.arange(100) + 0.5) / 100)
DATA = {"y": 5 + 0.5 * SCORES}


def direct(x):
    return {"y": x["x"]}


def two_outputs(x):
    return {"y": x["x"], "z": x["x"] ** 2}


def normal_box(unit=1.0, low=0.0, high=10.0):
    return rua.Inputs(
        {
            "x": rua.Normal(
                mean=rua.Interval(low * unit, high * unit), std=rua.Interval(0.1 * unit, 2 * unit)
            )
        }
    )


@pytest.fixture(scope="module")
def posterior():
    return rua.calibrate(direct, normal_box(), DATA, SMALL)


def test_the_default_is_close_to_the_exact_posterior(posterior):
    summary = posterior.summary()
    assert posterior.ok and list(summary) == ["x.mean", "x.std"]
    assert_mean(posterior.samples["x.mean"], 5, posterior.effective_samples)
    # An approximate likelihood: within half of the exact posterior's standard deviation.
    assert summary["x.std"]["mean"] == pytest.approx(0.5, abs=0.5 * 0.5 / np.sqrt(200))
    assert summary["x.mean"]["std"] == pytest.approx(0.5 / np.sqrt(100), rel=0.25)
    assert summary["x.std"]["std"] == pytest.approx(0.5 / np.sqrt(200), rel=0.25)


def test_the_synthetic_likelihood_equals_its_definition(rng):
    observed, simulated = rng.normal(size=(2, 40)), rng.gamma(4, 0.5, size=(2, 300)) - 2

    def features(y):
        a, b = np.linalg.solve(
            np.linalg.cholesky(np.cov(observed)), y - observed.mean(axis=1)[:, None]
        )
        s, t = a / np.hypot(1, a), b / np.hypot(1, b)
        a, b = a / np.hypot(1, a / 5), b / np.hypot(1, b / 5)
        return np.array([a, b, a**2, b**2, s, t, s**2, t**2, s * t])

    made = features(simulated)
    law = stats.multivariate_normal(made.mean(axis=1), np.cov(made, ddof=0) * (1 / 40 + 1 / 300))
    likelihood = rua.SyntheticLikelihood()
    ours, _ = likelihood._score(likelihood._target(observed), simulated)
    white = np.linalg.solve(np.linalg.cholesky(np.cov(observed)), observed)
    power = 40 / (40 + 1 + 8 * np.maximum(stats.kurtosis(white, axis=1), 0).mean())
    assert ours == pytest.approx(power * law.logpdf(features(observed).mean(axis=1)), rel=1e-5)


def test_a_posterior_gives_inputs_for_the_next_verb(posterior):
    def g(x):
        return 6 - x["x"]

    best = posterior.most_probable()
    exact = stats.norm(best["x"].parameters["mean"], best["x"].parameters["std"]).sf(6)
    low, high = rua.failure_probability(g, best).interval(0.9999)
    assert low < exact < high
    assert posterior.reduced(0.5).unknowns == posterior.inputs.unknowns
    spread = rua.failure_distribution(g, posterior)
    each = stats.norm(posterior.samples["x.mean"], posterior.samples["x.std"]).sf(6)
    assert_mean(spread.samples - each, 0)
    with pytest.raises(rua.InputError, match="at most 400"):
        rua.failure_distribution(g, posterior, rua.Sampling(draws=401))


def test_predictive_samples_reproduce_their_outputs(posterior):
    x, outputs = posterior.predictive(5000, key=1)
    assert_allclose(outputs["y"], x["x"])
    variance = np.mean(posterior.samples["x.std"] ** 2) + np.var(posterior.samples["x.mean"])
    assert_mean((outputs["y"] - posterior.samples["x.mean"].mean()) ** 2, variance)


def test_units_change_nothing_and_nothing_recompiles(posterior, compilations):
    for unit in (2.0**30, 2.0**-30):
        scaled = rua.calibrate(direct, normal_box(unit), {"y": unit * DATA["y"]}, SMALL)
        assert_allclose(scaled.samples["x.std"] / unit, posterior.samples["x.std"], rtol=1e-6)
        assert scaled.log_evidence == pytest.approx(posterior.log_evidence)
    assert not compilations


@pytest.mark.thorough
def test_under_jit_with_traced_data(posterior):
    traced = jax.jit(lambda y: rua.calibrate(direct, normal_box(), {"y": y}, SMALL, throw=False))(
        DATA["y"]
    )
    assert traced.ok and traced.calls == posterior.calls
    assert_allclose(traced.samples["x.mean"], posterior.samples["x.mean"], rtol=1e-6)


@pytest.mark.thorough
def test_vector_unknowns_and_outputs_with_an_unknown_correlation(rng):
    inputs = rua.Inputs(
        {
            "shift": rua.Interval([-5, -5], [5, 5]),
            "a": rua.Normal(mean=0, std=1),
            "b": rua.Normal(mean=0, std=1),
        },
        copula=rua.GaussianCopula.unknown("a", "b"),
    )
    data = rng.multivariate_normal([1, -2], [[1, -0.7], [-0.7, 1]], 200)
    fitted = rua.calibrate(
        lambda x: {"y": x["shift"] + jnp.stack([x["a"], x["b"]]), "unmeasured": x["a"]},
        inputs,
        {"y": data},
        SMALL,
    )
    for name, truth in {"shift[0]": 1, "shift[1]": -2, "corr(a,b)": -0.7}.items():
        row = fitted.summary()[name]
        assert abs(row["mean"] - truth) < SIGMAS * row["std"] < 0.4
    assert fitted.reduced(0.5).unknowns == ("shift", "corr(a,b)")


@pytest.mark.thorough
def test_euclidean_abc_has_a_closed_form():
    inputs = rua.Inputs({"x": rua.Interval(0, 10)})
    fitted = rua.calibrate(
        direct, inputs, {"y": [5.0]}, likelihood=rua.ABC(rua.Euclidean(), width=0.2)
    )
    assert_mean((fitted.samples["x"] - 5) ** 2, 0.2**2 / 2, fitted.effective_samples)
    assert fitted.log_evidence == pytest.approx(
        np.log(0.2 * np.sqrt(np.pi) / 10), abs=SIGMAS * fitted.log_evidence_error
    )
    assert "width sets" in fitted.message


def test_whitening_measures_distance_in_observed_deviations():
    likelihood, observed = rua.ABC(rua.Euclidean(whiten=True), width=2), DATA["y"][None]
    score, _ = likelihood._score(likelihood._target(observed), observed + 3 * observed.std(ddof=1))
    assert score == pytest.approx(-((3 / 2) ** 2))


def test_bhattacharyya_abc_finds_mean_and_spread():
    likelihood = rua.ABC(rua.Bhattacharyya(bins=10), width=0.01, simulations=500)
    fitted = rua.calibrate(direct, normal_box(), DATA, SMALL, likelihood=likelihood)
    for name, truth in {"x.mean": 5, "x.std": 0.5}.items():
        row = fitted.summary()[name]
        assert row["low"] < truth < row["high"] < row["low"] + 0.4
    assert fitted.calls == 500 * fitted.evaluations + 500 * 100
    with pytest.raises(rua.AnalysisError, match="do not overlap"):
        rua.calibrate(direct, normal_box(), {"y": DATA["y"] + 1e4}, SMALL, likelihood=likelihood)


@pytest.mark.parametrize(
    ("inputs", "data", "statistic"),
    [
        (normal_box(high=3), 5 + 0.05 * SCORES, "of y"),
        (normal_box(), 5 + 10 * SCORES, "standard deviation of y"),
    ],
)
def test_a_model_that_cannot_fit_warns_and_is_not_ok(inputs, data, statistic):
    with pytest.warns(rua.AnalysisWarning, match=f"cannot fit.*{statistic}"):
        fitted = rua.calibrate(direct, inputs, {"y": data}, SMALL)
    assert not fitted.ok and fitted.status == rua.Status.POOR_FIT
    with pytest.warns(rua.AnalysisWarning, match="posterior is not ok"):
        assert not rua.failure_distribution(lambda x: 4 - x["x"], fitted).ok


def test_the_predictive_check_passes_a_right_model(rng):
    for key in range(20):
        assert rua.calibrate(
            direct, normal_box(), {"y": rng.normal(5, 0.5, 100)}, SMALL, key=key
        ).ok


@pytest.mark.thorough
def test_a_staircase_recovers_a_skewed_shape_and_says_when_its_bins_bind():
    skewed = stats.beta(2, 6, 1, 4)
    data = {"y": skewed.ppf(stats.norm.cdf(SCORES))}
    fitted = rua.calibrate(direct, rua.Inputs({"x": rua.Staircase(low=0, high=6)}), data, SMALL)
    for name, truth in zip(("mean", "variance", "skewness"), skewed.stats("mvs"), strict=True):
        row = fitted.summary()[f"x.{name}"]
        assert row["low"] < truth < row["high"]
    assert fitted.most_probable()["x"].cdf(skewed.median()) == pytest.approx(0.5, abs=0.1)
    with pytest.warns(rua.AnalysisWarning, match="more bins"):
        coarse = rua.calibrate(
            direct, rua.Inputs({"x": rua.Staircase(low=-20, high=30)}), data, SMALL
        )
    assert not coarse.ok


def lognormal_box():
    ranges = {"log_mean": rua.Interval(-3, 3), "log_std": rua.Interval(0.1, 4)}
    return rua.Inputs({"x": rua.LogNormal.from_log(**ranges)})


@pytest.mark.study
def test_a_heavy_tail_is_not_underestimated(rng):
    runs, too_small = 60, []
    for key in range(runs):
        fitted = rua.calibrate(
            direct, lognormal_box(), {"y": rng.lognormal(0, 1.5, 30)}, SMALL, key=key, throw=False
        )
        too_small.append(fitted.summary(0.9)["x.log_std"]["high"] < 1.5)
    assert_share(np.mean(too_small), 0.05, runs)


def test_bins_that_hide_the_observations_are_not_ok():
    likelihood = rua.ABC(rua.Bhattacharyya(), width=0.02)
    with pytest.warns(rua.AnalysisWarning, match="less than one bin"):
        fitted = rua.calibrate(
            direct, lognormal_box(), {"y": np.exp(0.5 * SCORES)}, SMALL, likelihood=likelihood
        )
    assert fitted.status == rua.Status.COARSE_BINS


def test_a_model_that_returns_nan():
    def root(x):
        return {"y": jnp.sqrt(x["x"]) ** 2}

    with pytest.raises(rua.AnalysisError, match=r"model gave NaN or inf for \d+ of 400") as caught:
        rua.calibrate(root, normal_box(), DATA, SMALL)
    assert re.search(r"x = -\d", str(caught.value))
    with pytest.warns(rua.AnalysisWarning, match="taken as impossible"):
        assert rua.calibrate(root, normal_box(), DATA, SMALL, on_nan="impossible").ok


@pytest.mark.parametrize(
    "count",
    [pytest.param(3, marks=pytest.mark.thorough), pytest.param(12, marks=pytest.mark.study)],
)
def test_intervals_hold_the_truth_with_few_observations(count, rng):
    """The truth is drawn from the prior, so an exact posterior would hold it 90 % of the time."""
    method, runs, held = rua.TMCMC(samples=200), 60, []
    for key in range(runs):
        mean, std = rng.uniform(0, 10), rng.uniform(0.1, 2)
        data = {"y": rng.normal(mean, std, count)}
        fitted = rua.calibrate(direct, normal_box(), data, method, key=key)
        rows = zip(fitted.summary(0.9).values(), (mean, std), strict=True)
        held.append([row["low"] < truth < row["high"] for row, truth in rows])
    for share in np.mean(held, axis=0):
        assert_share(share, 0.9, runs)
    assert ("cannot show a shape" in fitted.message) == (count == 3)


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ({"y": np.full(9, 0.1), "z": SCORES[:9]}, "'y' are constant"),
        ({"y": SCORES, "z": SCORES}, "'z' are identical to.*'y'"),
        ({"y": SCORES, "z": 3 - 1e9 * SCORES}, "linear function"),
        ({"y": [1, 2], "z": [3, 1]}, "at least 3 observations"),
        ({"y": [1, np.nan, 3, 4]}, "missing.*index 1"),
        ({"y": [1, None, 3, 4]}, "missing.*index 1"),
        ({"y": np.ma.masked_greater(SCORES, 2)}, "missing"),
        ({"y": SCORES > 1}, "only 2 values.*infer"),
        ({"y": ["a", "b"]}, "must be numbers"),
        ({"y": SCORES, "z": SCORES[:5]}, "one observation a specimen"),
        ({"y": np.ones((5, 2))}, r"shape \(observations\)"),
        ({"Y": SCORES}, "Did you mean 'y'"),
        ({}, "must map output names"),
        (SCORES, "must map output names"),
    ],
)
def test_degenerate_data_name_the_cause(data, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        rua.calibrate(two_outputs, normal_box(), data)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: rua.calibrate(lambda x: x["x"], normal_box(), DATA), "mapping of named outputs"),
        (
            lambda: rua.calibrate(direct, rua.Inputs({"x": rua.Normal(mean=0, std=1)}), DATA),
            "failure_probability",
        ),
        (
            lambda: rua.calibrate(
                direct,
                rua.Inputs({"x": rua.Interval(0, 1)}),
                DATA,
                likelihood=rua.SyntheticLikelihood(),
            ),
            "GaussianError",
        ),
        (
            lambda: rua.calibrate(direct, normal_box(), DATA, likelihood=rua.Euclidean()),
            "likelihood must be",
        ),
        (
            lambda: rua.calibrate(
                direct, normal_box(), DATA, likelihood=rua.SyntheticLikelihood(simulations=4)
            ),
            "at least 16",
        ),
        (lambda: rua.ABC(rua.Euclidean(), width=0), "above 0"),
        (lambda: rua.ABC(rua.Euclidean, width=1), "ABC takes"),
        (lambda: rua.Bhattacharyya(bins=1), "at least 2"),
    ],
)
def test_bad_arguments(call, complaint):
    with pytest.raises(rua.InputError, match=complaint):
        call()
