import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from rua_jax.kernels import mixture
from tests.statistics import assert_mean

STREAM = np.array([1, 2], np.uint32)
TWO = mixture.Mixture(
    np.array([0.3, 0.7]), np.array([[4.0, 0], [-4, 1]]), np.array([[0.5, 2], [1, 0.7]])
)


def test_samples_and_their_importance():
    points, weights = mixture.sample(TWO, STREAM, 20_000)
    density = sum(
        w * stats.multivariate_normal(m, v).pdf(points) for w, m, v in zip(*TWO, strict=True)
    )
    assert_allclose(weights, stats.norm.pdf(points).prod(axis=1) / density)
    assert_mean(weights * (points[:, 0] < -4), stats.norm.sf(4))


def test_a_fit_recovers_the_mixture():
    points, weights = mixture.sample(TWO, STREAM, 20_000)[0], np.ones(20_000)
    fit = mixture.refit(mixture.scatter(STREAM + 1, points, weights, 2), points, weights)
    error = 4 * 2 * np.sqrt(2 / 6000)
    for found, true in zip(fit, TWO, strict=True):
        assert_allclose(np.asarray(found)[np.argsort(fit.weights)], true, atol=error)
