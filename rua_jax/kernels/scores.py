"""Pieces of maps between normal scores. None of them loops, so all of them vectorise."""

import math

import jax
import jax.numpy as jnp

from rua_jax.kernels.special import Values, log, log_ndtr, normal_log_pdf, polynomial

# Beyond this score a tail probability is below 1e-137, and products of smaller ones underflow.
_FARTHEST = 25.0
_SMALL = 0.05
_EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(9))
_LOG1P_SERIES = tuple((-1) ** k / (k + 1) for k in range(12))
# Hastings's approximation of the normal quantile, good to 4.5e-4.
_HASTINGS = (2.515517, 0.802853, 0.010328), (1.0, 1.432788, 0.189269, 0.001308)


def within_reach(u: Values) -> Values:
    return jnp.where(jnp.abs(u) > _FARTHEST, jnp.sign(u) * _FARTHEST, u)


@jax.jit
def expm1_ratio(x: Values) -> Values:
    """(exp(x) - 1) / x, which is 1 at 0."""
    small = jnp.abs(x) < _SMALL
    series = polynomial(_EXPM1_SERIES, jnp.where(small, x, 0.0))
    return jnp.where(small, series, jnp.exp(x) - 1) / jnp.where(small, 1.0, x)


@jax.jit
def log1p_ratio(x: Values) -> Values:
    """log(1 + x) / x, which is 1 at 0."""
    small = jnp.abs(x) < _SMALL
    series = polynomial(_LOG1P_SERIES, jnp.where(small, x, 0.0))
    return jnp.where(small, series, log(1 + x)) / jnp.where(small, 1.0, x)


@jax.custom_jvp
@jax.jit
def lower_score(log_p: Values) -> Values:
    """The u with log Phi(u) = log_p, for p up to a little over one half."""
    root = jnp.sqrt(-2 * log_p)
    u = polynomial(_HASTINGS[0], root) / polynomial(_HASTINGS[1], root) - root
    reached = log_ndtr(u)
    slope = jnp.exp(normal_log_pdf(u) - reached)
    # Three terms of the inverse's Taylor series take the start to rounding.
    step, second = (log_p - reached) / slope, (u + slope) / 2
    third = 2 * second**2 - (2 * second * (u + 2 * slope) - 1) / 6
    return u + step * (1 + step * (second + step * third))


lower_score.defjvps(lambda change, u, log_p: change * jnp.exp(log_p - normal_log_pdf(u)))
