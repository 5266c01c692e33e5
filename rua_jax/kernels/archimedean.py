"""Rosenblatt maps of the Clayton, Gumbel and Frank copulas, from and to normal scores.

A probability p is carried as its depth, -log p, which is precise near both 0 and 1. Each formula
is arranged to hold at independence too, with its derivative.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rua_jax.kernels.roots import concave_root
from rua_jax.kernels.scores import expm1_ratio, log1p_ratio, lower_score, within_reach
from rua_jax.kernels.special import LOG_HALF, Values, log, log1p, log_ndtr, ndtr, polynomial

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
_FRANK_SERIES = tuple(4 * b / math.factorial(2 * k + 3) for k, b in enumerate(_BERNOULLI))
_DEBYE_ORDERS = np.arange(1.0, 37.0)


def _depth(u: Values) -> Values:
    return -log_ndtr(within_reach(u))


def _score(depth: Values) -> Values:
    lower = depth > -LOG_HALF
    shallow = jnp.where(lower, 0.5, jnp.maximum(depth, 1e-300))
    score = lower_score(jnp.where(lower, -depth, log(shallow * expm1_ratio(-shallow))))
    return jnp.where(lower, score, -score)


def _scaled_log1p(theta: Values, log_x: Values) -> Values:
    """log(1 + theta x) / theta, where x may overflow and theta may be 0."""
    huge = log_x > 200
    x, divisor = jnp.exp(jnp.where(huge, 0.0, log_x)), jnp.where(huge, theta, 1.0)
    return jnp.where(huge, log_x + log(divisor), x * log1p_ratio(theta * x)) / divisor


@jax.jit
def clayton_scores(theta: Values, u: list[Values]) -> list[Values]:
    """For any number of variables, and theta >= 0."""
    scores, total = [u[0]], theta * _depth(u[0])
    for earlier, own in enumerate(u[1:], 1):
        share = _depth(own) / (1 + earlier * theta)
        total += theta * share
        log_generator = total + log(share * expm1_ratio(-theta * share))
        scores.append(_score(_scaled_log1p(theta, log_generator)))
    return scores


def _gumbel_start(first: Values, excess: Values, own: Values) -> Values:
    """The root to 2 %, by Winitzki's form of Lambert's W, or by the tangent if it is small."""
    excess = jnp.maximum(excess, 1e-250)
    offset = log(first / excess)
    exponent = offset + (first + own) / excess
    soft = jnp.maximum(exponent, 0.0) + log1p(jnp.exp(-jnp.abs(exponent)))
    root = log(soft * (1 - log1p(soft) / (2 + soft))) - offset
    tangent = own / (first + excess)
    return jnp.where(tangent < 0.1, tangent, root)


@jax.jit
def gumbel_scores(theta: Values, u: list[Values]) -> list[Values]:
    """For two variables, and theta >= 1."""
    first, own, excess = _depth(u[0]), _depth(u[1]), theta - 1
    # The copula's depth is first * exp(rise), where first * expm1(rise) + excess * rise = own.
    rise = _gumbel_start(*lax.stop_gradient((first, excess, own)))
    for _ in range(2):  # Halley's method
        grown = first * rise * expm1_ratio(rise)
        slope = first + grown + excess
        step = (grown + excess * rise - own) / slope
        rise -= step / (1 - step * (first + grown) / (2 * slope))
    shortfall = log(theta * rise * expm1_ratio(-theta * rise)) / theta
    return [u[0], _score(first * jnp.exp(rise + shortfall))]


@jax.jit
def frank_scores(theta: Values, u: list[Values]) -> list[Values]:
    """For two variables, and any theta."""
    sign = jnp.where(theta < 0, -1.0, 1.0)
    theta, first, own = sign * theta, ndtr(sign * u[0]), within_reach(u[1])
    below, above = ndtr(own), ndtr(-own)
    # The copula is the same from both corners, so work from the one that the result is nearer.
    upper = log(below / above) > theta * (0.5 - first)
    first = jnp.where(upper, 1 - first, first)
    near, far = jnp.where(upper, above, below), jnp.where(upper, below, above)
    odds = near * expm1_ratio(-theta) / (near * jnp.exp(theta * (first - 1)) + far)
    score = lower_score(log(_scaled_log1p(theta, theta * first + log(odds))))
    return [u[0], jnp.where(upper, -score, score)]


def _frank_tau(theta: Values) -> Values:
    """Kendall's tau for theta >= 0, from the two series of Debye's function."""
    small = theta < 1
    weak, strong = jnp.where(small, theta, 0.0), jnp.where(small, 1.0, theta)
    multiples = strong[..., None] * _DEBYE_ORDERS
    integral = math.pi**2 / 6 - (jnp.exp(-multiples) * (multiples + 1) / _DEBYE_ORDERS**2).sum(-1)
    series = weak * polynomial(_FRANK_SERIES, weak**2)
    return jnp.where(small, series, 1 - 4 / strong + 4 * integral / strong**2)


@jax.jit
def frank_theta(tau: Values) -> Values:
    """The parameter that gives this Kendall's tau."""
    sign = jnp.where(tau < 0, -1.0, 1.0)
    size = sign * tau
    start = lax.stop_gradient(jnp.maximum(9 * size, 4 * size / (1 - size)))
    return sign * concave_root(lambda theta: _frank_tau(theta) - size, start)
