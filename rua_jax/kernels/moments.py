"""The uniform prior on the feasible first four moments of a variable on [0, 1], without rejection.

Each moment lies in a range that the earlier ones fix. Its relative place in that range is its
canonical moment, and the four are independent: Beta(4, 4), Beta(3, 3), Beta(2, 2), Beta(1, 1).
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.special import ndtr, polynomial

Scalar = Float[Array, ""]
Number = TypeVar("Number", float, Array)

_NEWTON_STEPS = 6


def next_range(earlier: Sequence[Number]) -> tuple[Number | float, Number | float]:
    """The open range of the next of mean, variance, skewness and kurtosis, given the earlier."""
    if not earlier:
        return 0.0, 1.0
    below, above = earlier[0], 1 - earlier[0]
    if len(earlier) == 1:
        return 0.0, below * above
    variance = earlier[1]
    std = variance**0.5
    least, most = std / below - below / std, above / std - std / above
    if len(earlier) == 2:
        return least, most
    skewness = earlier[2]
    floor = 1 + skewness**2
    return floor, floor + (skewness - least) * (most - skewness) / (1 - variance / (below * above))


def _cdf_factor(order: int, x: Scalar) -> Scalar:
    """The CDF of Beta(order, order) divided by x^order."""
    scale = order * math.comb(2 * order - 1, order)
    terms = [(-1) ** j * scale * math.comb(order - 1, j) / (order + j) for j in range(order)]
    return polynomial(terms, x)


def _cdf(order: int, x: Scalar) -> Scalar:
    return x**order * _cdf_factor(order, x)


def _pdf(order: int, x: Scalar) -> Scalar:
    return order * math.comb(2 * order - 1, order) * (x * (1 - x)) ** (order - 1)


def _quantile(order: int, cdf: Scalar, sf: Scalar) -> Scalar:
    tail = jnp.where(cdf < sf, cdf, sf)

    def newton(_: int, x: Scalar) -> Scalar:
        value = _cdf(order, x)
        return x * jnp.exp(jnp.log(tail / value) * value / (x * _pdf(order, x)))

    start = (tail / math.comb(2 * order - 1, order)) ** (1 / order)
    x = tail if order == 1 else lax.fori_loop(0, _NEWTON_STEPS, newton, start)
    return jnp.where(cdf < sf, x, 1 - x)


@jax.jit
def moments_from_normal(
    z: Float[Array, "4"], limits: Float[Array, "4 2"] | None = None
) -> tuple[Float[Array, "4"], Scalar]:
    """Mean, variance, skewness and kurtosis from standard normal z, and a log weight.

    `limits` restricts each moment to [low, high], or fixes it where the two are equal. Draws then
    follow the restricted prior once weighted; the weight is zero if no range is left.
    """
    if limits is None:
        limits = jnp.tile(np.array([-np.inf, np.inf]), (4, 1))
    below, above = compute_once(lambda: ndtr(jnp.stack([z, -z])))
    moments: list[Scalar] = []
    weight = jnp.ones(())
    for k, order in enumerate((4, 3, 2, 1)):
        least, most = next_range(moments)
        span = most - least
        start, end = (jnp.clip(limits[k], least, most) - least) / span
        fixed = limits[k, 0] == limits[k, 1]
        # Mass outside each end, and mass up to the far end, each from its own precise side.
        cdf = _cdf(order, start) * above[k] + _cdf(order, end) * below[k]
        sf = _cdf(order, 1 - start) * above[k] + _cdf(order, 1 - end) * below[k]
        mass = jnp.where(
            start < 0.5,
            _cdf(order, end) - _cdf(order, start),
            _cdf(order, 1 - start) - _cdf(order, 1 - end),
        )
        inside = (start > 0) & (start < 1)
        share = jnp.where(fixed, jnp.where(inside, _pdf(order, start) / span, 0.0), mass)
        possible = share > 0
        place = _quantile(order, jnp.where(possible, cdf, 0.5), jnp.where(possible, sf, 0.5))
        moments.append(jnp.where(fixed & possible, limits[k, 0], least + span * place))
        weight *= jnp.where(possible, share, 0.0)
    return jnp.stack(moments), jnp.log(weight)
