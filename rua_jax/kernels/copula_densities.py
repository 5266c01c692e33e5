"""Log densities of copulas at normal scores, which keep both tails precise. Nothing is clamped.

Where a function takes `measured`, it gives the density of those variables alone.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool

from rua_jax.kernels import student
from rua_jax.kernels.scores import expm1_ratio, log1p_ratio
from rua_jax.kernels.small_matrices import Triangle, log_determinant, marginal_factor, whiten
from rua_jax.kernels.special import Values, log, log1p, log_log_ndtr, log_ndtr, ndtr

Measured = Bool[Array, " variables"]

# From here on the polynomials of Student's copula near their end.
_FAR_SCORE = 28.0
_LAGUERRE = [(2 + sign * math.sqrt(2), (2 - sign * math.sqrt(2)) / 4) for sign in (-1, 1)]


def _squared_length(parts: Sequence[Values]) -> Values:
    return functools.reduce(jnp.add, [part * part for part in parts])


def gaussian_exponent(factor: Triangle, z: Sequence[Values]) -> Values:
    """The part of the Gaussian copula's log density that is quadratic in the scores."""
    return (_squared_length(z) - _squared_length(whiten(factor, z))) / 2


def gaussian(factor: Triangle, z: Sequence[Values]) -> Values:
    """`factor` is the Cholesky factor of the correlation matrix."""
    return gaussian_exponent(factor, z) - log_determinant(factor)


def clayton(theta: Values, z: Sequence[Values], measured: Measured) -> Values:
    """In terms of depths, -log p. A variable that was not measured has p = 1."""
    depths = [jnp.where(measured[k], -log_ndtr(score), 0.0) for k, score in enumerate(z)]
    joint_depth, count = depths[0], measured.sum()
    for depth in depths[1:]:
        less, more = jnp.minimum(joint_depth, depth), jnp.maximum(joint_depth, depth)
        added = less * expm1_ratio(-theta * less) * jnp.exp(theta * (less - more))
        joint_depth = more + added * log1p_ratio(theta * added)
    constant = sum(jnp.where(k < count, log1p(k * theta), 0.0) for k in range(1, len(z)))
    return constant + (1 + theta) * sum(depths) - (1 + count * theta) * joint_depth


def gumbel(theta: Values, z: Sequence[Values]) -> Values:
    """For two variables, in terms of log depths, which survive in the far upper tail."""
    first, second = log_log_ndtr(z[0]), log_log_ndtr(z[1])
    both = jnp.logaddexp(theta * first, theta * second) / theta
    depths = jnp.exp(first) + jnp.exp(second) - jnp.exp(both)
    powers = (theta - 1) * (first + second - 2 * both)
    return depths + powers + jnp.logaddexp(0.0, log(theta - 1) - both)


def frank(theta: Values, z: Sequence[Values]) -> Values:
    """For two variables. The denominator is arranged as a sum of two positive terms."""
    sign = jnp.where(theta < 0, -1.0, 1.0)
    theta, below, above = sign * theta, ndtr(z[1]), ndtr(-z[1])
    tilt = theta * (below - ndtr(sign * z[0])) / 2
    denominator = jnp.logaddexp(
        log_ndtr(z[1]) + log(expm1_ratio(-theta * below)) + tilt,
        log_ndtr(-z[1]) + log(expm1_ratio(-theta * above)) - tilt,
    )
    return log(expm1_ratio(-theta)) - 2 * denominator


def _log_gamma_rise(a: Values, step: Values | float) -> Values:
    """log(Gamma(a + step) / Gamma(a) / a^step), by Stirling's series where the two would cancel."""
    series = (a + step - 0.5) * jnp.log1p(step / a) - step - step / (12 * a * (a + step))
    return jnp.where(a > 1e3, series, gammaln(a + step) - gammaln(a) - step * log(a))


def _student_w(tables: student.Tables, z: Values) -> Values:
    """sign(t) sqrt(df log(1 + t^2 / df)) for the t with the normal score z."""
    far, half = jnp.abs(z) > _FAR_SCORE, tables.df / 2
    size = jnp.where(far, jnp.abs(z), _FAR_SCORE)
    # With s = w^2 / 2 the tail is exp(-s) times the mean of a slowly varying function of s plus an
    # exponential variable. Each round of the fixed point gains three digits.
    offset = _log_gamma_rise(half, 0.5) - math.log(4 * math.pi) / 2 - log_ndtr(-size)
    s = size**2 / 2
    for _ in range(4):
        terms = [
            weight * jnp.sqrt(1 / ((s + node) * expm1_ratio(-(s + node) / half)))
            for node, weight in _LAGUERRE
        ]
        s = offset + log(terms[0] + terms[1])
    near = student._times_ratio(tables.from_score[0], z)
    return jnp.where(far, jnp.sign(z) * jnp.sqrt(2 * s), near)


def student_t(
    tables: student.Tables, factor: Array, z: Sequence[Values], measured: Measured
) -> Values:
    """`factor` is the Cholesky factor of the correlations of all the variables."""
    df, count = tables.df, measured.sum()
    factor = marginal_factor(factor, range(len(z)), measured)
    w = _student_w(tables, jnp.stack(z)) * jnp.sqrt(1 / df)
    roots = [jnp.where(measured[k], w[k], 0.0) for k in range(len(z))]
    # Each t / sqrt(df) is divided by exp(largest / 2), since t itself can overflow.
    largest = functools.reduce(jnp.maximum, [root**2 for root in roots])
    scaled = [r * jnp.sqrt(expm1_ratio(-(r**2))) * jnp.exp((r**2 - largest) / 2) for r in roots]
    excess = _squared_length(whiten(factor, scaled)) - largest * expm1_ratio(-largest)
    constant = _log_gamma_rise(df / 2, count / 2) - count * _log_gamma_rise(df / 2, 0.5)
    kernel = (df + 1) * _squared_length(roots) - (df + count) * (largest + log1p(excess))
    return constant - log_determinant(factor) + kernel / 2
