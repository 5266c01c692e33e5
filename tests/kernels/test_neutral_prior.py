import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rua_jax.kernels.moments import next_range
from rua_jax.kernels.neutral_prior import neutral_moments
from tests.statistics import SIGMAS, assert_mean

FREE = np.tile([-np.inf, np.inf], (4, 1))


@jax.jit
def draws(z, limits):
    return jax.vmap(lambda row: neutral_moments(row, limits, 50))(z)


@given(st.lists(st.floats(-5, 5), min_size=4, max_size=4))
def test_every_draw_is_possible(z):
    moments = np.asarray(neutral_moments(np.array(z), None, 50)[0]).tolist()
    for k, moment in enumerate(moments):
        least, most = next_range(moments[:k])
        assert least <= moment <= most + 1e-9 * abs(most)


def test_the_mean_is_uniform_and_limits_give_the_conditional_prior(rng):
    z = rng.normal(size=(2, 50_000, 4))
    free = np.asarray(draws(z[0], FREE)[0])
    assert stats.kstest(free[:, 0], "uniform").pvalue > 1e-4
    limits = np.array([[0.2, 0.9], [0.001, 0.1], [-0.5, 3], [2, 6]])
    inside = ((limits[:, 0] < free) & (free < limits[:, 1])).all(axis=1)
    moments, log_weights = map(np.asarray, draws(z[1], limits))
    weights = np.exp(log_weights)
    assert_mean(weights - inside, 0)
    for k in range(4):
        error = free[inside, k].std() * np.sqrt(2 / inside.sum())
        assert np.average(moments[:, k], weights=weights) == pytest.approx(
            free[inside, k].mean(), abs=SIGMAS * error
        )


def test_a_fixed_moment_is_the_limit_of_a_narrow_range(rng):
    z, fixed, narrow = rng.normal(size=(50_000, 4)), FREE.copy(), FREE.copy()
    fixed[2], narrow[2] = 0.7, (0.7, 0.7 + 1e-7)
    (moments, log_weights), (_, of_range) = draws(z, fixed), draws(z, narrow)
    assert (moments[np.isfinite(log_weights), 2] == 0.7).all()
    np.testing.assert_allclose(np.exp(log_weights), np.exp(of_range) / 1e-7, rtol=1e-4)
