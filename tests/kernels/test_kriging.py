import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from rua_jax.kernels import kriging

CAPACITY = 120
CORRELATIONS = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "matern": lambda r: (1 + np.sqrt(5) * r + 5 * r**2 / 3) * np.exp(-np.sqrt(5) * r),
}
predict = jax.jit(kriging.Kriging.predict)


def padded(points, values):
    """What lies beyond the real rows must not matter."""
    room = CAPACITY - len(values)
    return kriging.Samples(
        np.pad(points, ((0, room), (0, 0)), constant_values=0.3),
        np.pad(values, (0, room), constant_values=7.0),
        np.int64(len(values)),
    )


def by_lagrange_multipliers(kernel, degree, points, values, lengths, queries):
    def basis(u):
        return np.hstack([np.ones((len(u), 1)), *(u**k for k in range(1, degree + 1))])

    def correlation(a, b):
        return CORRELATIONS[kernel](cdist(a / lengths, b / lengths))

    trend, n = basis(points), len(points)
    system = np.block(
        [[correlation(points, points), trend], [trend.T, np.zeros((trend.shape[1],) * 2)]]
    )
    sides = np.vstack([correlation(points, queries), basis(queries).T])
    weights = np.linalg.solve(system, sides)
    variance = values @ np.linalg.inv(system)[:n, :n] @ values / (n - trend.shape[1])
    return values @ weights[:n], np.sqrt(variance * (1 - (weights * sides).sum(axis=0)))


@pytest.mark.parametrize(
    ("kernel", "trend", "dimension"),
    [("gaussian", "constant", 3), ("matern", "linear", 3), ("gaussian", "quadratic", 14)],
)
def test_prediction_solves_the_kriging_system(kernel, trend, dimension, rng, compilations):
    lengths, queries = (
        np.linspace(0.4, 0.8, dimension) * dimension / 3,
        rng.normal(size=(50, dimension)),
    )
    for count in (37, 80, 81, 120):
        compilations.clear()
        points = rng.normal(size=(count, dimension))
        values = np.sin(points.sum(axis=1))
        ours = predict(
            kriging.fit(kernel, trend, padded(points, values), np.log(lengths)), queries.T
        )
        exact = by_lagrange_multipliers(
            kernel, kriging.TRENDS[trend], points, values, lengths, queries
        )
        assert_allclose(ours, exact, rtol=1e-4, atol=1e-6)
        assert count == 37 or not compilations


def test_tuning_finds_the_length_scales_of_a_simulated_field(rng):
    lengths, points = np.array([0.7, 2.0, 1e3]), rng.normal(size=(120, 3))
    covariance = CORRELATIONS["gaussian"](cdist(points / lengths, points / lengths))
    values = np.linalg.cholesky(covariance + 1e-10 * np.eye(120)) @ rng.normal(size=120)
    found = np.exp(kriging.tune("gaussian", "constant", padded(points, values), np.zeros(3), 100))
    assert_allclose(found[:2], lengths[:2], rtol=0.25)
    assert found[2] > 50


@pytest.mark.parametrize("scale", [1.0, 0.0])
def test_repeated_points_and_constant_values(scale, rng):
    points = np.tile(rng.normal(size=(10, 3)), (5, 1))
    values = 2 + scale * np.sin(points[:, 0])
    samples = padded(points, values)
    log_lengths = kriging.tune("gaussian", "constant", samples, np.zeros(3), 30)
    mean, std = predict(kriging.fit("gaussian", "constant", samples, log_lengths), points.T)
    assert_allclose(mean, values, atol=1e-4)
    assert np.all((std > 0) & (std < 1e-3))
