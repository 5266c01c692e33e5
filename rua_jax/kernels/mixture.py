"""Mixtures of normals with diagonal covariances, as importance densities for normal scores."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from rua_jax.kernels import random
from rua_jax.kernels.compiling import jit
from rua_jax.kernels.random import Stream

Points = Float[Array, "n dimension"]
Weights = Float[Array, " n"]

_ITERATIONS = 8
# A component starts as if it had seen this many points of unit variance.
_PRIOR_POINTS = 5.0
# The share of the samples that is spread evenly, so that no component dies out.
_EVEN_SHARE = 0.1
# Fitting spreads the means by about this many times their sampling variance.
_ALIKE = 2.0


class Mixture(NamedTuple):
    weights: Float[ArrayLike, " components"]
    means: Float[ArrayLike, "components dimension"]
    variances: Float[ArrayLike, "components dimension"]


def _log_ratios(mixture: Mixture, points: Points) -> Float[Array, "components n"]:
    """Of each weighted component to the standard normal."""
    weights, means, variances = map(jnp.asarray, mixture)
    constant = jnp.log(weights) - (means**2 / variances + jnp.log(variances)).sum(axis=1) / 2
    return (
        constant[:, None] + (means / variances) @ points.T + (1 - 1 / variances) / 2 @ points.T**2
    )


@jit
def importance(mixture: Mixture, points: Points) -> Weights:
    """The standard normal density over the mixture's."""
    return jnp.exp(-jax.nn.logsumexp(_log_ratios(mixture, points), axis=0))


@functools.partial(jit, static_argnames="count")
def sample(mixture: Mixture, stream: Stream, count: int) -> tuple[Points, Weights]:
    """Independent points, and their importance."""
    weights, means, variances = map(jnp.asarray, mixture)
    choosing, spreading = random.substream(stream, jnp.arange(2))
    totals = weights.cumsum()
    chosen = (totals[:, None] < totals[-1] * random.uniform(choosing, (count,))).sum(axis=0)
    noise = random.normal(spreading, (count, means.shape[1]))
    points = means[chosen] + jnp.sqrt(variances)[chosen] * noise
    return points, importance(mixture, points)


@jit
def defended(mixture: Mixture) -> Mixture:
    """With a twin of each component that is nowhere narrower than the standard normal.

    A narrow component alone would give the far side of a failure region unbounded weights.
    """
    weights, means, variances = map(jnp.asarray, mixture)
    weights = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(weights)
    return Mixture(
        jnp.tile(weights / 2, 2),
        jnp.tile(means, (2, 1)),
        jnp.concatenate([variances, jnp.maximum(variances, 1.0)]),
    )


def _shrink(values: Array, centre: Array, noise: Array) -> Array:
    """James and Stein's estimate of each row. In many dimensions, noise here ruins the weights."""
    signal = ((values - centre) ** 2).sum(axis=1, keepdims=True)
    return centre + jnp.maximum(1 - noise / jnp.maximum(signal, 1e-300), 0) * (values - centre)


@jit
def refit(mixture: Mixture, points: Points, weights: Weights, independence: float = 1.0) -> Mixture:
    """Weighted expectation-maximisation. Each point counts as `independence` of a fresh one."""
    weights, free = weights / weights.sum(), max(points.shape[1] - 2, 0)

    def improve(_: int, mixture: Mixture) -> Mixture:
        claims = jax.nn.softmax(_log_ratios(mixture, points), axis=0) * weights
        masses = claims.sum(axis=1, keepdims=True)
        alive = masses > 1e-100
        claims /= jnp.where(alive, masses, 1.0)
        sizes = independence / jnp.where(alive, (claims**2).sum(axis=1, keepdims=True), 1.0)
        means = claims @ points
        seen = jnp.maximum(claims @ points**2 - means**2, 0)
        variances = (sizes * seen + _PRIOR_POINTS) / (sizes + _PRIOR_POINTS)
        typical = variances.mean(axis=1, keepdims=True)
        variances = _shrink(variances, typical, 2 * free * typical**2 / (sizes + _PRIOR_POINTS))
        noise = free * typical / jnp.maximum(sizes, 1.0)
        # Components that differ by little more than noise stand for the same region.
        alike = ((means[:, None] - means) ** 2).sum(axis=2) <= _ALIKE * (noise + noise.T)
        pooling = jnp.where(alike & alive.T, sizes.T, 0.0) + 1e-300 * jnp.eye(len(means))
        means = _shrink(means, pooling / pooling.sum(axis=1, keepdims=True) @ means, _ALIKE * noise)
        return Mixture(
            masses[:, 0],
            jnp.where(alive, means, mixture.means),
            jnp.where(alive, variances, mixture.variances),
        )

    return lax.fori_loop(0, _ITERATIONS, improve, mixture)


@functools.partial(jit, static_argnames="components")
def scatter(stream: Stream, points: Points, weights: Weights, components: int) -> Mixture:
    """A start for `refit`: centres drawn by weight, and strongly away from those already drawn."""

    def draw(gaps: Weights, chance: Array) -> tuple[Weights, Array]:
        totals = (weights * (gaps**2 + 1e-12)).cumsum()
        centre = points[(totals < chance * totals[-1]).sum()]
        return jnp.minimum(gaps, ((points - centre) ** 2).sum(axis=1)), centre

    _, means = lax.scan(draw, jnp.full(len(points), 1e9), random.uniform(stream, (components,)))
    return Mixture(jnp.full(components, 1 / components), means, jnp.ones_like(means))
