import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial import distance

import rua_jax as rua
from tests.statistics import SIGMAS, assert_mean

SMALL = rua.TMCMC(samples=400)
SCORES = stats.norm.ppf((np.arange(100) + 0.5) / 100)


def direct(x):
    return {"y": x["x"]}


@pytest.fixture
def samples(rng):
    return rng.normal(size=(2, 40)), rng.gamma(4, 0.5, size=(2, 300)) - 2


def histograms(first, second, bins):
    both = np.hstack([first, second])
    limits = list(zip(both.min(axis=1), both.max(axis=1), strict=True))
    return [np.histogramdd(y.T, bins, limits)[0].ravel() / y.shape[1] for y in (first, second)]


def test_mahalanobis(samples):
    a, b = samples
    pooled = (39 * np.cov(a) + 299 * np.cov(b)) / 338
    exact = distance.mahalanobis(a.mean(axis=1), b.mean(axis=1), np.linalg.inv(pooled))
    assert rua.Mahalanobis()._between(a, b) == pytest.approx(exact)


@given(st.integers(0, 2**32 - 1))
def test_wasserstein(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, 12)), rng.exponential(size=(2, 30))
    areas = [stats.wasserstein_distance(p, q) / p.std() for p, q in zip(a, b, strict=True)]
    assert rua.Wasserstein()._between(a, b) == pytest.approx(np.sqrt(np.mean(np.square(areas))))


@pytest.mark.parametrize("bins", [4, 100])
def test_jensen_shannon(samples, bins):
    exact = distance.jensenshannon(*histograms(*samples, bins))
    assert rua.JensenShannon(bins)._between(*samples) == pytest.approx(exact)


def test_many_outputs_are_binned_one_by_one(rng):
    a, b = rng.normal(size=(6, 50)), rng.normal(0.5, size=(6, 80))
    each = [
        -np.log(np.sqrt(np.prod(histograms(p[None], q[None], 5), axis=0)).sum())
        for p, q in zip(a, b, strict=True)
    ]
    assert rua.Bhattacharyya()._between(a, b) == pytest.approx(np.sqrt(np.mean(np.square(each))))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kernel", "area", "variance"), [("epanechnikov", 4 / 3, 1 / 5), ("sharp", 2, 1 / 3)]
)
@pytest.mark.parametrize("method", [SMALL, rua.BUS(400)], ids=["TMCMC", "BUS"])
def test_a_kernel_that_no_prior_draw_reaches_has_its_exact_posterior(
    kernel, area, variance, method
):
    likelihood = rua.ABC(rua.Euclidean(), width=1e-4, kernel=kernel)
    fitted = rua.calibrate(
        direct,
        rua.Inputs({"x": rua.Interval(0, 10)}),
        {"y": [5.0]},
        method,
        likelihood=likelihood,
        throw=False,
    )
    assert fitted.ok
    assert_mean((fitted.samples["x"] - 5) ** 2, variance * 1e-8, fitted.effective_samples)
    assert fitted.log_evidence == pytest.approx(
        np.log(area * 1e-5), abs=SIGMAS * fitted.log_evidence_error
    )


def test_simulations_far_from_the_observations_are_led_to_them():
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(0, 1e6), std=rua.Interval(0.1, 2))})
    likelihood = rua.ABC(rua.Bhattacharyya(10), width=0.01, simulations=256)
    fitted = rua.calibrate(direct, inputs, {"y": 7e5 + 0.5 * SCORES}, SMALL, likelihood=likelihood)
    for name, truth in {"x.mean": 7e5, "x.std": 0.5}.items():
        row = fitted.summary()[name]
        assert row["low"] < truth < row["high"] < row["low"] + 0.4


def test_a_distance_of_ones_own():
    def gap(observed, simulated):
        assert observed.shape == (3, 1)
        return jnp.abs(jnp.median(observed) - jnp.median(simulated))

    inputs, data = rua.Inputs({"x": rua.Interval(0, 10)}), {"y": [4.9, 5.0, 5.2]}
    likelihood = rua.ABC(gap, width=0.2, simulations=1)
    with pytest.warns(rua.AnalysisWarning, match="cannot fit"):  # it has no scatter to give
        fitted = rua.calibrate(direct, inputs, data, SMALL, likelihood=likelihood)
    assert_mean((fitted.samples["x"] - 5) ** 2, 0.2**2 / 2, fitted.effective_samples)
    with pytest.raises(rua.InputError, match="one number"):
        rua.calibrate(direct, inputs, data, likelihood=rua.ABC(lambda a, b: a, width=1))


def test_bins_have_no_gradient():
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(0, 1), std=1)})
    likelihood = rua.ABC(rua.Bhattacharyya(), width=0.1)
    with pytest.raises(rua.InputError, match="no gradient"):
        rua.calibrate(direct, inputs, {"y": SCORES}, rua.NUTS(), likelihood=likelihood)


def test_window_rms_and_spectrum(rng):
    history = rng.normal(size=(2, 103))
    windows = [np.sqrt((part**2).mean(axis=1)) for part in np.array_split(history, 10, axis=1)]
    assert_allclose(rua.WindowRMS(10)(history), np.transpose(windows))
    terms = np.fft.fft(history)[:, :7] / 103
    assert_allclose(
        rua.Spectrum(7)(history), np.hstack([abs(terms), np.unwrap(np.angle(terms))]), atol=1e-12
    )
    with pytest.raises(rua.InputError, match="at least 200 steps"):
        rua.WindowRMS(200)(history)
