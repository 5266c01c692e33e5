"""One Hamiltonian move of each particle, by BlackJAX."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.calibration.sampler import Points, Scalar
from rua_jax.execution.chunks import map_rows
from rua_jax.kernels import random
from rua_jax.kernels.extrema import with_sound_extrema
from rua_jax.kernels.resampling import blackjax, jax_key
from rua_jax.tracing import arrays

Density = Callable[[Float[Array, " d"]], Scalar]

# In standard deviations. Together they make a quarter turn, which forgets the start.
LEAPS, LONGEST_LEAP = 5, 0.35
_TARGET_ACCEPTANCE = 0.7
_CHUNK = 4


def _move_one(
    density: Density, roots: Array, leap_size: Scalar, stream: random.Stream, row: tuple
) -> tuple[Array, Scalar]:
    z, half, number = row
    for_length, for_move = jax.random.split(jax_key(random.substream(stream, number)))
    kernel = blackjax().hmc(
        lambda offset: with_sound_extrema(density, z + roots[half] @ offset),
        leap_size * jax.random.uniform(for_length, minval=0.7, maxval=1.1),
        jnp.ones(len(z)),
        LEAPS,
    )
    state, info = kernel.step(for_move, kernel.init(jnp.zeros(len(z))))
    return z + roots[half] @ state.position, jnp.nan_to_num(info.acceptance_rate)


def move(
    density: Density, z: Points, roots: Float[Any, "2 d d"], leap_size: Any, stream: random.Stream
) -> tuple[Points, Any]:
    """The moved particles and the next leap size. Each half has its own covariance root."""
    xp, numbers = arrays(), np.arange(len(z))
    rows = z, 1 * (numbers >= (len(z) + 1) // 2), numbers
    one = eqx.Partial(_move_one, density, roots, xp.asarray(leap_size), stream)
    moved, acceptance = map_rows(one, rows, _CHUNK)
    factor = xp.exp(2 * (acceptance.mean() - _TARGET_ACCEPTANCE))
    return moved, xp.minimum(xp.asarray(leap_size) * factor, LONGEST_LEAP)
