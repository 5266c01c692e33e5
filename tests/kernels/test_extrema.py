import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rua_jax.kernels.extrema import with_sound_extrema
from tests.rare_problems import four_branches


def lowest(u):
    return jnp.stack(four_branches(*u)).min()


def peak_over_time(u):
    def advance(peak, phase):
        return jnp.maximum(peak, jax.jit(lowest)(u * jnp.cos(phase))), None

    return jax.lax.scan(advance, -9.0, jnp.array([0.1, 0.3]))[0]


@pytest.mark.parametrize(
    "function", [lowest, peak_over_time, lambda u: jnp.outer(u, u + 0.3).max()]
)
def test_compiled_gradients_match_differences(function, rng):
    points = 2 * rng.normal(size=(500, 2))
    values, gradients = jax.jit(
        jax.vmap(jax.value_and_grad(lambda u: with_sound_extrema(function, u)))
    )(points)
    plain = jax.jit(jax.vmap(function))
    differences = [
        (plain(points + step) - plain(points - step)) / 2e-7 for step in 1e-7 * np.eye(2)
    ]
    assert_allclose(values, plain(points), atol=1e-12)
    assert_allclose(gradients, np.transpose(differences), atol=1e-6)


@pytest.mark.parametrize(
    "function", [jnp.min, lambda u: jnp.maximum(*u), lambda u: jnp.minimum(*u[::-1])]
)
def test_nan_still_spreads(function):
    assert np.isnan(with_sound_extrema(function, jnp.array([1.0, np.nan])))
