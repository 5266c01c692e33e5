"""The staircase solve: bin masses on [0, 1] with four given moments (Kitahara 2022, 3.2.2).

The masses are max(q, 0) for the least squared height and exp(q) for the greatest entropy, where
q is a quartic in the bin centres. Newton's method finds its five coefficients.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.staircase.basis import Basis, Bins, Five
from rua_jax.kernels.staircase.feasibility import centre_moments, realisable
from rua_jax.kernels.staircase.newton import find_coefficients, masses_of

OBJECTIVES = ("squared", "entropy")


class Solution(NamedTuple):
    """`masses` sum to one. They are uniform, and meaningless, where `feasible` is false."""

    masses: Bins
    feasible: Bool[Array, ""]


def _pose(moments: Float[Array, "4"], bins: int) -> tuple[Five, Basis]:
    mean, second, third, fourth = centre_moments(moments, bins)
    origin, scale = lax.stop_gradient((mean, lax.rsqrt(second)))
    t = (jnp.arange(bins) - origin) * scale
    basis = Basis(t, t[0], t[-1], 1 / (1 - t[0]), 1 / (1 + t[-1]))
    # The shift is zero, but carries the derivative in the mean.
    shift, m2, m3, m4 = (
        (mean - origin) * scale,
        second * scale**2,
        third * scale**3,
        fourth * scale**4,
    )
    powers = [shift, m2 + shift**2, m3 + 3 * shift * m2, m4 + 4 * shift * m3 + 6 * shift**2 * m2]
    return basis.means([jnp.ones(()), *powers]), basis


@functools.partial(jax.jit, static_argnames=("bins", "objective"))
def solve(moments: Float[Array, "4"], bins: int, objective: str = "squared") -> Solution:
    """The masses of `bins` equal bins on [0, 1] with this mean, variance, skewness and kurtosis."""
    moments = jnp.asarray(moments, float)
    feasible = compute_once(lambda: realisable(lax.stop_gradient(moments), bins))
    # An impossible case is swapped for the uniform one, so that it does not hold up its batch.
    moments = jnp.where(feasible, moments, np.array([0.5, 1 / 12, 0.0, 1.8]))
    target, basis = compute_once(lambda: _pose(moments, bins))
    coefficients = find_coefficients(target, basis, objective)
    found = ~jnp.isnan(coefficients[0])
    return Solution(
        jnp.where(found, masses_of(coefficients, basis, objective), 1 / bins), feasible & found
    )
