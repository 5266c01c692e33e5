"""A prior on the first four moments of a variable on [0, 1] that leaves the scale to the data.

Each moment follows its own law, cut to the range that the earlier ones allow. The constants were
chosen for the coverage and width of 90 % intervals on normal, skewed and bimodal samples.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.moments import Scalar, next_range
from rua_jax.kernels.special import ndtr

# Bins can realise few sets of moments with a smaller standard deviation than this.
_LEAST_BINS = 0.6
_SKEWNESS_SCALE = 0.6
# Kurtosis - 1 - skewness^2 is 2 for a normal variable, and more for most skewed ones.
_EXCESS, _EXCESS_PER_SKEW, _EXCESS_SHAPE = 2.0, 0.3, 2.2
_TAIL_ORDER = 10.0


class Law(NamedTuple):
    """`place` rises with the moment, and is uniform under the prior. `value` is its inverse."""

    place: Callable[[Scalar], Scalar]
    value: Callable[[Scalar], Scalar]


def _law(earlier: list[Scalar]) -> Law:
    if not earlier:
        return Law(lambda mean: mean, lambda p: p)
    if len(earlier) == 1:
        # A little steeper than flat in the logarithm, to offset what unseen tails add.
        return Law(lambda variance: -(variance**-0.25), lambda p: p**-4)
    if len(earlier) == 2:
        # Centred on the Beta distribution's: a mean near one end suggests a tail towards the other.
        (mean, variance), unit = earlier, 2 * _SKEWNESS_SCALE
        centre = 2 * (1 - 2 * mean) * jnp.sqrt(variance) / (mean * (1 - mean) + variance)
        return Law(
            lambda skewness: jnp.tanh((skewness - centre) / unit),
            lambda p: centre + unit * jnp.arctanh(p),
        )
    floor, scale = 1 + earlier[2] ** 2, _EXCESS + _EXCESS_PER_SKEW * earlier[2] ** 2

    # Burr's law: like Weibull's in its body, with a tail that falls as a power.
    def place(kurtosis: Scalar) -> Scalar:
        excess = jnp.maximum(kurtosis - floor, 1e-100) / scale
        return -((1 + excess**_EXCESS_SHAPE / _TAIL_ORDER) ** -_TAIL_ORDER)

    def value(p: Scalar) -> Scalar:
        power = _TAIL_ORDER * jnp.expm1(-jnp.log(-p) / _TAIL_ORDER)
        return floor + scale * power ** (1 / _EXCESS_SHAPE)

    return Law(place, value)


@functools.partial(jax.jit, static_argnames="bins")
def neutral_moments(
    z: Float[Array, "4"], limits: Float[Array, "4 2"] | None, bins: int
) -> tuple[Float[Array, "4"], Scalar]:
    """As `moments_from_normal`, for a staircase of `bins` bins."""
    below, above = compute_once(lambda: ndtr(jnp.stack([z, -z])))
    moments: list[Scalar] = []
    weight = jnp.ones(())
    for k in range(4):
        law, (least, most) = _law(moments), map(jnp.asarray, next_range(moments))
        if k == 1:
            highest = most if limits is None else jnp.minimum(most, limits[k, 1])
            least = jnp.minimum((_LEAST_BINS / bins) ** 2, highest / 2)
        low, high = (least, most) if limits is None else jnp.clip(limits[k], least, most)
        start, end = law.place(low), law.place(high)
        moment = jnp.clip(law.value(start * above[k] + end * below[k]), low, high)
        if limits is not None:
            fixed, whole = limits[k, 0] == limits[k, 1], law.place(most) - law.place(least)
            density = jnp.where((least < low) & (low < most), jax.grad(law.place)(low), 0.0)
            share = jnp.where(fixed, density, end - start) / whole
            weight *= jnp.where(share > 0, share, 0.0)
            middle = law.value((law.place(least) + law.place(most)) / 2)
            moment = jnp.where(share > 0, jnp.where(fixed, low, moment), middle)
        moments.append(moment)
    return jnp.stack(moments), jnp.log(weight)
