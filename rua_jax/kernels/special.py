"""The logarithm and the normal distribution, accurate in the tails and quick on a CPU.

XLA calls the scalar C library for `log` and evaluates every branch of `ndtr`.
The forms here have no branches, so they vectorise.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

Values = Float[Array, "..."]

LOG_HALF = math.log(0.5)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# log(m) = 2 atanh(s) with s = (m - 1) / (m + 1). This Pade form in s^2, whose denominator is the
# eighth Legendre polynomial, reaches rounding for |s| < 0.172.
_ATANH_DENOMINATOR = (6435.0, -12012.0, 6930.0, -1260.0, 35.0)
_ATANH_NUMERATOR = tuple(
    sum(2 * _ATANH_DENOMINATOR[j] / (2 * (k - j) + 1) for j in range(k + 1)) for k in range(4)
)
_SMALLEST = float(np.finfo(float).tiny)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# -log(1 - p) / p, to rounding for p < _SMALL_TAIL.
_LOG_COMPLEMENT_SERIES = tuple(1.0 / (k + 1) for k in range(8))
_SMALL_TAIL = 1e-2
# The normal tail is a polynomial in 1 / (|u| + shift); this shift needs the fewest terms.
_TAIL_SHIFT, _TAIL_DEGREE = 5.0, 21


def polynomial(coefficients: Sequence[float], x: Values) -> Values:
    """Estrin's scheme, lowest power first: its short dependency chains suit a pipelined CPU."""
    terms: list = [np.float64(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        paired = [lax.add(lax.mul(odd, x), even) for even, odd in pairs]
        terms, x = paired + terms[2 * len(paired) :], lax.mul(x, x)
    return terms[0]


def _homogeneous(coefficients: Sequence[float], x: Values, y: Values) -> Values:
    """The polynomial in x / y, times the power of y that clears the fractions."""
    total, power = coefficients[-1] * x, y
    for coefficient in reversed(coefficients[1:-1]):
        total, power = (total + coefficient * power) * x, power * y
    return total + coefficients[0] * power


def _rational_log(x: Values) -> Values:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    less, more = mantissa - 1, mantissa + 1
    denominator = _homogeneous(_ATANH_DENOMINATOR, less * less, more * more)
    numerator = less * more * _homogeneous(_ATANH_NUMERATOR, less * less, more * more)
    numerator += exponent.astype(jnp.int32) * -LOG_HALF * denominator
    # Subnormal numbers count as zero, as they do in the rest of XLA's arithmetic.
    special = jnp.where(x < 0, jnp.nan, jnp.where(x < _SMALLEST, -jnp.inf, x))
    # XLA never copies a division, so with it last the logarithm is one loop, run once.
    return jnp.where((x >= _SMALLEST) & (x < jnp.inf), numerator, special) / denominator


@jax.custom_jvp
@jax.jit
def log(x: Float[ArrayLike, "..."]) -> Values:
    """The natural logarithm."""
    return lax.platform_dependent(jnp.asarray(x, float), cpu=_rational_log, default=jnp.log)


log.defjvps(lambda dx, _, x: dx / x)


def inverse_sqrt(x: Values) -> Values:
    """XLA turns a division by a root into `rsqrt`, which vectorises only with AVX-512."""
    return jnp.sqrt(1 / x)


def log1p(x: Values) -> Values:
    """log(1 + x) for x > -1, to 14 digits."""
    small = jnp.abs(x) < _SMALL_TAIL
    series = x * polynomial(_LOG_COMPLEMENT_SERIES, -jnp.where(small, x, 0.0))
    return jnp.where(small, series, log(1 + x))


def log_complement(log_p: Values) -> Values:
    """log(1 - p) from log(p)."""
    small = log_p < LOG_HALF
    return jnp.where(
        small,
        jnp.log1p(-jnp.exp(jnp.where(small, log_p, LOG_HALF))),
        jnp.log(-jnp.expm1(jnp.where(small, LOG_HALF, log_p))),
    )


@functools.cache
def _tail_coefficients() -> tuple[float, ...]:
    from scipy.special import erfcx

    def scaled(t: np.ndarray) -> np.ndarray:
        u = _TAIL_SHIFT * (1 + t) / (1 - t)
        return erfcx(u / math.sqrt(2)) / 2 * (u + _TAIL_SHIFT)

    chebyshev: Any = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, _TAIL_DEGREE)).tolist())


def _tail(u: Values) -> tuple[Values, Values]:
    """Phi(-|u|), and the same times exp(u^2 / 2), which never underflows."""
    inverse = 1 / (jnp.abs(u) + _TAIL_SHIFT)
    scaled = inverse * polynomial(_tail_coefficients(), 1 - 2 * _TAIL_SHIFT * inverse)
    return scaled * jnp.exp(-0.5 * u * u), scaled


def normal_log_pdf(u: Values) -> Values:
    return -0.5 * u * u - LOG_SQRT_2PI


@jax.custom_jvp
@jax.jit
def ndtr(u: Float[ArrayLike, "..."]) -> Values:
    """Phi(u), the standard normal CDF."""
    u = jnp.asarray(u, float)
    tail, _ = _tail(u)
    return jnp.where(u > 0, 1 - tail, tail)


@jax.custom_jvp
@jax.jit
def log_ndtr(u: Float[ArrayLike, "..."]) -> Values:
    """log Phi(u), with full relative accuracy on both sides."""
    u = jnp.asarray(u, float)
    tail, scaled = _tail(u)
    logarithm = log(jnp.where(u > 0, 1 - tail, scaled))
    series = -tail * polynomial(_LOG_COMPLEMENT_SERIES, tail)
    upper = jnp.where(tail < _SMALL_TAIL, series, logarithm)
    return jnp.where(u > 0, upper, logarithm - 0.5 * u * u)


@jax.custom_jvp
@jax.jit
def log_log_ndtr(u: Float[ArrayLike, "..."]) -> Values:
    """log(-log Phi(u)), the core of the extreme value distributions; finite for any finite u."""
    u = jnp.asarray(u, float)
    far = u > 9  # from here on -log Phi(u) equals the tail, which would underflow
    logarithm = log(jnp.where(far, _tail(u)[1], -log_ndtr(u)))
    return jnp.where(far, logarithm - 0.5 * u * u, logarithm)


ndtr.defjvps(lambda du, _, u: du * jnp.exp(normal_log_pdf(u)))
log_ndtr.defjvps(lambda du, value, u: du * jnp.exp(normal_log_pdf(u) - value))
log_log_ndtr.defjvps(lambda du, value, u: -du * jnp.exp(normal_log_pdf(u) - log_ndtr(u) - value))
