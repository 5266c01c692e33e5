"""Which moments a given number of equal bins on [0, 1] can have."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rua_jax.kernels.compiling import jit
from rua_jax.kernels.staircase.basis import Scalar


def centre_moments(moments: Float[Array, "4"], bins: int) -> list[Scalar]:
    """The mean and central moments of the bin index: Sheppard's corrections are exact here."""
    mean, variance, skewness, kurtosis = moments
    variance = variance * bins**2
    second = variance - 1 / 12
    third = skewness * variance * jnp.sqrt(variance)
    fourth = kurtosis * variance**2 - second / 2 - 1 / 80
    return [mean * bins - 0.5, second, third, fourth]


@functools.partial(jit, static_argnames="bins")
def realisable(moments: Float[Array, "4"], bins: int) -> Bool[Array, ""]:
    """Whether `bins` bins can have this mean, variance, skewness and kurtosis.

    They can if E[q] > 0 for each quartic q that is zero on four bins and positive on the rest.
    Two of the zeros are neighbours or the two ends; the worst other pair has a closed form.
    """
    mean, second, third, fourth = centre_moments(moments, bins)
    a = np.append(np.arange(bins - 1.0), 0) - mean
    b = np.append(np.arange(1.0, bins), bins - 1) - mean
    sign = np.append(np.ones(bins - 1), -1)
    mass = sign * (second + a * b)
    linear = sign * (third - (a + b) * second)
    square = sign * (fourth - (a + b) * third + a * b * second)
    c = jnp.clip(jnp.floor(linear / mass + mean), 0, bins - 2) - mean
    return jnp.all((mass > 0) & (square - (2 * c + 1) * linear + c * (c + 1) * mass > 0))
