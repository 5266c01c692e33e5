import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rua_jax.kernels.correlation import NATAF_GRID, correlations_from_normal, nataf


@pytest.mark.parametrize("pearson", [-0.4, 0.0, 0.3, 0.9])
def test_nataf_of_lognormals_has_a_closed_form(pearson):
    a, b = 0.5, 1.0
    scale = np.sqrt(np.expm1(a**2) * np.expm1(b**2))

    def solve(value):
        return nataf(np.exp(a * NATAF_GRID), np.exp(b * NATAF_GRID), value)

    parameter, reach = solve(pearson)
    assert parameter == pytest.approx(np.log1p(pearson * scale) / (a * b), abs=1e-12)
    assert_allclose(reach, np.expm1([-a * b, a * b]) / scale)
    slope = scale / (1 + pearson * scale) / (a * b)
    assert jax.grad(lambda value: solve(value)[0])(pearson) == pytest.approx(slope)


def test_nataf_of_uniforms_has_a_closed_form():
    uniform = stats.norm.cdf(NATAF_GRID)
    assert nataf(uniform, uniform, 0.999)[0] == pytest.approx(
        2 * np.sin(np.pi * 0.999 / 6), abs=1e-10
    )


@pytest.mark.parametrize("size", [2, 4])
def test_the_prior_is_uniform_over_correlation_matrices(size, rng):
    pairs = size * (size - 1) // 2
    draws = jax.vmap(lambda z: correlations_from_normal(z, size))(rng.normal(size=(5000, pairs)))
    matrices = np.tile(np.eye(size), (5000, 1, 1))
    matrices[:, *np.triu_indices(size, 1)] = draws
    assert (np.linalg.eigvalsh(matrices, UPLO="U") > 0).all()
    for column in np.asarray(draws).T:
        assert stats.kstest(column, stats.beta(size / 2, size / 2, -1, 2).cdf).pvalue > 1e-4
