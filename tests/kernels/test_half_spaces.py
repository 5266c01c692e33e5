import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from rua_jax.kernels import half_spaces

project = jax.jit(half_spaces.project)


@given(st.integers(0, 1000))
def test_the_nearest_point_against_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    normals, offsets, point = rng.normal(size=(3, 8)), rng.normal(1, 2, 3), rng.normal(size=8)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inside = optimize.LinearConstraint(normals, offsets)
    exact = optimize.minimize(
        lambda v: (v - point) @ (v - point), point, constraints=inside, tol=1e-12
    )
    assert_allclose(project(normals, offsets, point)[0], exact.x, atol=1e-4)


@pytest.mark.parametrize("limit", [0.5, 6.0])
def test_a_corner_and_what_an_earlier_piece_leaves(limit):
    first, second = [1.0, 0.0], [0.8, 0.6]
    normals, offsets = np.array([[first, second], [second, second]]), np.full((2, 2), limit)
    both = integrate.quad(
        lambda a: stats.norm.pdf(a) * stats.norm.sf((limit - 0.8 * a) / 0.6), limit, 15, epsabs=0
    )[0]
    assert_allclose(half_spaces.piece_probability(normals, offsets, 0), both, rtol=2e-3)
    one = stats.norm.sf(limit)
    assert_allclose(
        half_spaces.piece_probability(normals, offsets, 1), [one, one - both], rtol=2e-3
    )
