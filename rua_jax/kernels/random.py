"""Counter-based random numbers: draw i of a stream depends on the stream and on i alone.

Results therefore do not change with the chunk size or the number of cores.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.special import normal_from_uniform

Word = UInt32[Array, "..."]
Stream = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_ONE_BITS = np.float64(1).view(np.uint64)


@jax.jit
def threefry(key0: Word, key1: Word, x0: Word, x1: Word) -> tuple[Word, Word]:
    """Threefry-2x32 with 20 rounds. JAX has the same cipher, but as a loop on a CPU."""
    keys = (key0, key1, key0 ^ key1 ^ _KEY_PARITY)
    x0, x1 = jnp.broadcast_arrays(x0 + key0, x1 + key1)
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            x0 = lax.add(x0, x1)
            left = lax.shift_left(x1, np.uint32(rotation))
            right = lax.shift_right_logical(x1, np.uint32(32 - rotation))
            x1 = lax.bitwise_xor(lax.bitwise_or(left, right), x0)
        x0 = x0 + keys[block % 3]
        x1 = x1 + (keys[(block + 1) % 3] + np.uint32(block))
    return x0, x1


def _encrypt(stream: UInt32[Array, "... 2"], counter: Int[ArrayLike, "..."]) -> tuple[Word, Word]:
    counter = jnp.asarray(counter).astype(jnp.uint64)
    high, low = (counter >> 32).astype(jnp.uint32), counter.astype(jnp.uint32)
    return threefry(stream[..., 0], stream[..., 1], high, low)


@jax.jit
def substream(stream: Stream, label: Int[ArrayLike, "*shape"]) -> UInt32[Array, "*shape 2"]:
    """An independent stream for each label. Split a stream or draw from it, never both."""
    return compute_once(lambda: jnp.stack(_encrypt(stream, label), axis=-1))


@jax.jit
def uniform(stream: UInt32[Array, "... 2"], index: Int[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Draw number `index`: one of 2^52 midpoints in (0, 1), so never 0 or 1."""

    def draw() -> Array:
        high, low = _encrypt(stream, index)
        fraction = (high.astype(jnp.uint64) << 20) | (low >> 12).astype(jnp.uint64)
        return lax.bitcast_convert_type(fraction | _ONE_BITS, jnp.float64) - (1 - 2.0**-53)

    return compute_once(draw)


def normal(stream: Stream, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """The stream's first draws, as standard normal numbers."""
    p = uniform(stream, jnp.arange(math.prod(shape)))
    return compute_once(lambda: normal_from_uniform(p)).reshape(shape)


@functools.lru_cache(maxsize=8)
def _sobol_cells(dimension: int, bits: int) -> UInt32[np.ndarray, "dimension count"]:
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, scramble=True, rng=0).random_base2(bits)
    return (points.T * 2**bits).astype(np.uint32)


def sobol(stream: Stream, dimension: int, count: int) -> Float[Array, "dimension count"]:
    """The first `count` points of a Sobol net, with a random digital shift.

    Points sit at their cells' midpoints: a stray point deep in a tail would distort the higher
    moments of every simulation that shares it.
    """
    bits = (count - 1).bit_length()
    shift = substream(stream, jnp.arange(dimension))[:, :1] & np.uint32(2**bits - 1)
    return ((_sobol_cells(dimension, bits)[:, :count] ^ shift) + 0.5) / 2**bits
