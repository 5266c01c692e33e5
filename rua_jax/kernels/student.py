"""The Rosenblatt map of Student's copula, from and to normal scores.

A t variable is carried as w = sign(t) sqrt(df log(1 + t^2 / df)), which is nearly its normal score.
The ratio of the two is smooth, so one short polynomial for each df replaces the incomplete beta
function, and another replaces its inverse.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.kernels.scores import expm1_ratio, log1p_ratio, lower_score, within_reach
from rua_jax.kernels.special import LOG_HALF, Values, log

SMALLEST_DF = 1.0

_TERMS, _QUADRATURE_POINTS, _NEWTON_STEPS = 36, 24, 3
# The polynomials are in |w| / (|w| + shift), up to |w| = reach.
_SHIFT, _REACH = 5.0, 32.0
_STRETCH = 2 * (_REACH + _SHIFT) / _REACH


class Tables(NamedTuple):
    """Polynomials for score / w at df, and for w / score at df, df + 1 and so on."""

    df: Float[Array, ""]
    to_score: Float[Array, " terms"]
    from_score: Float[Array, "variables terms"]


def _position(w: Values) -> Values:
    size = jnp.minimum(jnp.abs(w), _REACH)
    return _STRETCH * size / (size + _SHIFT) - 1


@functools.cache
def _interpolation() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, and the matrices from values there to Chebyshev terms, and on to powers."""
    chebyshev: Any = np.polynomial.chebyshev
    positions = chebyshev.chebpts1(_TERMS)
    powers = [
        np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, _TERMS - k - 1)) for k in range(_TERMS)
    ]
    nodes = _SHIFT * (positions + 1) / (_STRETCH - positions - 1)
    return nodes, np.linalg.inv(chebyshev.chebvander(positions, _TERMS - 1)).T, np.array(powers)


def _fit(ratios: Float[Array, "... terms"]) -> Float[Array, "... terms"]:
    # The product of the two matrices would lose ten digits.
    _, to_chebyshev, to_powers = _interpolation()
    return ((ratios - 1) @ to_chebyshev) @ to_powers


def _times_ratio(coefficients: Float[Array, " terms"], w: Values) -> Values:
    terms, x = list(coefficients), _position(w)
    while len(terms) > 1:  # Estrin's scheme
        paired = [even + odd * x for even, odd in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return w * (1 + terms[0])


def _scores_at_nodes(df: Float[Array, ""]) -> Float[Array, " terms"]:
    """By quadrature: the density of w is the normal's over sqrt(expm1_ratio(-w^2 / df))."""
    start = np.append(0.0, _interpolation()[0])[:, None]
    points, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    length = np.sqrt(start**2 + 64) - start
    w = start + length * (points + 1) / 2
    weights = length * weights * np.exp((start**2 - w**2) / 2)
    tails = (weights * jnp.sqrt(1 / expm1_ratio(-(w**2) / df))).sum(axis=1)
    return -lower_score(LOG_HALF + log(tails[1:] / tails[0]) - start[1:, 0] ** 2 / 2)


def _both_ways(df: Float[Array, ""]) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
    nodes = _interpolation()[0]
    to_score = _fit(_scores_at_nodes(df) / nodes)

    def improve(_: Array, w: Values) -> Values:
        score, slope = jax.jvp(lambda w: _times_ratio(to_score, w), (w,), (jnp.ones_like(w),))
        return w - (score - nodes) / slope

    return to_score, _fit(lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.asarray(nodes)) / nodes)


@functools.partial(jax.jit, static_argnums=1)
def student_tables(df: Float[Array, ""], variables: int) -> Tables:
    to_score, from_score = jax.vmap(_both_ways)(df + np.arange(variables))
    return Tables(df, to_score[0], from_score)


def _signed_root_log1p(x: Values) -> Values:
    """sign(x) sqrt(log(1 + x^2)), smooth at 0 and free of overflow."""
    huge = jnp.abs(x) > 1e50
    modest = jnp.where(huge, 0.0, x)
    square = jnp.where(huge, 2 * log(jnp.where(huge, jnp.abs(x), 2.0)), log1p_ratio(modest**2))
    return jnp.where(huge, jnp.sign(x), x) * jnp.sqrt(square)


@jax.jit
def student_scores(tables: Tables, factor: Float[Array, "n n"], u: list[Values]) -> list[Values]:
    """`factor` is the Cholesky factor of the correlation matrix."""
    # Given the earlier ones, a coordinate of a spherical t vector is a wider t with more df.
    spherical, log_width = [], jnp.zeros(())
    for earlier, own in enumerate(u):
        w = _times_ratio(tables.from_score[earlier], within_reach(own))
        w *= jnp.sqrt(1 / (tables.df + earlier))
        log_width = jnp.minimum(log_width + w**2 / 2, 650.0)
        spherical.append(w * jnp.sqrt(expm1_ratio(-(w**2))) * jnp.exp(log_width))
    mixed = [sum(factor[i, j] * spherical[j] for j in range(i + 1)) for i in range(1, len(u))]
    rest = [jnp.sqrt(tables.df) * _signed_root_log1p(jnp.asarray(t)) for t in mixed]
    return [u[0], *(_times_ratio(tables.to_score, w) for w in rest)]
