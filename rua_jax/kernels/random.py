"""Counter-based random numbers: draw i of a stream depends on the stream and on i alone.

Results therefore do not change with the chunk size or the number of cores.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32, UInt64

from rua_jax.kernels.compiling import jit
from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.special import Values, log, polynomial

Word = UInt32[Array, "..."]
Stream = UInt32[Array, "2"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_SINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)
)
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


@jit
def substream(stream: Stream, label: Int[ArrayLike, "*shape"]) -> UInt32[Array, "*shape 2"]:
    """An independent stream for each label. Split a stream or draw from it, never both."""
    return compute_once(lambda: jnp.stack(_encrypt(stream, label), axis=-1))


class Draws(NamedTuple):
    """A row for each stream and a column for each of the draws' `numbers`."""

    normal: Float[Array, "normal_streams count"]
    uniform: Float[Array, "uniform_streams count"]
    numbers: Int[Array, " count"]


def _unit_interval(own: Word, other: Word) -> Values:
    """One of 2^52 midpoints in (0, 1), so never 0 or 1."""
    fraction = (own.astype(jnp.uint64) << 20) | (other & np.uint32(2**20 - 1)).astype(jnp.uint64)
    return lax.bitcast_convert_type(fraction | _ONE_BITS, jnp.float64) - (1 - 2.0**-53)


def _sine(turn: Word) -> Values:
    """Of the angle (turn + 1/2) / 2^32 of a circle."""
    x = (lax.bitcast_convert_type(turn, jnp.int32).astype(float) + 0.5) * 2.0**-31
    x = jnp.where(x > 0.5, 1 - x, jnp.where(x < -0.5, -1 - x, x))
    return x * polynomial(_SINE_SERIES, x * x)


def _words(streams: UInt32[Array, "k 2"], blocks: Int[Array, " n"]) -> UInt64[Array, "k n"]:
    def encrypt() -> Array:
        high, low = _encrypt(streams[:, None], blocks)
        return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)

    return compute_once(encrypt)


def _high_and_low(words: UInt64[Array, "..."]) -> tuple[Word, Word]:
    return (words >> 32).astype(jnp.uint32), words.astype(jnp.uint32)


@functools.partial(jit, static_argnames=("normals", "count", "in_order"))
def draw(
    streams: UInt32[Array, "k 2"],
    normals: int,
    first: Int[Array, ""] | int,
    count: int,
    in_order: bool = True,
) -> Draws:
    """Draws `first` to `first + count - 1`: normal in the first `normals` streams, then uniform.

    Draws 2j and 2j + 1 share block j of the cipher. Uniform ones take a word each, and borrow
    their bits below 2^-32 from the other. Normal ones are a Box-Muller pair. It is quicker to
    return every second draw and then the rest than to return them `in_order`.
    """
    half = (count + 1) // 2
    numbers = first + jnp.arange(2)[:, None] + 2 * jnp.arange(half)
    blocks = (first >> 1) + jnp.arange(half + 1)
    odd, ahead = (numbers[:, :1] & 1).astype(jnp.uint32), numbers[:, :1] >> 1 > first >> 1
    normal_words, uniform_words = (
        _words(streams[:normals], blocks),
        _words(streams[normals:], blocks),
    )
    radii = compute_once(lambda: jnp.sqrt(-2 * log(_unit_interval(*_high_and_low(normal_words)))))

    def of_block(values: Array) -> Array:
        return jnp.where(ahead, values[:, None, 1:], values[:, None, :-1])

    def pairs() -> tuple[Array, Array]:
        _, turn = _high_and_low(of_block(normal_words))
        high, low = _high_and_low(of_block(uniform_words))
        uniform = _unit_interval(jnp.where(odd, low, high), jnp.where(odd, high, low))
        return of_block(radii) * _sine(turn + (odd << 30)), uniform

    def in_line(values: Array) -> Array:
        values = jnp.swapaxes(values, -1, -2) if in_order else values
        return values.reshape(*values.shape[:-2], 2 * half)[..., :count]

    return Draws(*map(in_line, (*compute_once(pairs), numbers)))


@functools.partial(jit, static_argnames="shape")
def normal(stream: Stream, shape: tuple[int, ...]) -> Values:
    return draw(stream[None], 1, 0, math.prod(shape), in_order=False).normal.reshape(shape)


@functools.partial(jit, static_argnames="shape")
def uniform(stream: Stream, shape: tuple[int, ...]) -> Values:
    return draw(stream[None], 0, 0, math.prod(shape), in_order=False).uniform.reshape(shape)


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
