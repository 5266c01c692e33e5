"""The staircase solve: bin masses on [0, 1] with four given moments (Kitahara 2022, 3.2.2).

The masses are max(q, 0) for the least squared height and exp(q) for the greatest entropy, where
q is a quartic in the bin centres. Newton's method finds its five coefficients.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from rua_jax.kernels.fusion import compute_once, row_by_row
from rua_jax.kernels.staircase.basis import Basis, Bins, Five
from rua_jax.kernels.staircase.feasibility import centre_moments, realisable
from rua_jax.kernels.staircase.newton import find_coefficients, mass_change, masses_of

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


def _search(moments: Float[Array, "4"], bins: int, objective: str) -> Bins:
    """The masses, or NaN if there are none."""
    feasible = compute_once(lambda: realisable(moments, bins))
    target, basis = compute_once(lambda: _pose(moments, bins))
    coefficients = find_coefficients(target, basis, objective, feasible)
    return jnp.where(jnp.isnan(coefficients[0]), jnp.nan, masses_of(coefficients, basis, objective))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _solve(moments: Float[Array, "4"], bins: int, objective: str) -> Solution:
    masses = row_by_row(_search, moments, bins, bins, objective)
    found = ~jnp.isnan(masses[0])
    return Solution(jnp.where(found, masses, 1 / bins), found)


@_solve.defjvp
def _implicit_derivative(bins: int, objective: str, primals: tuple, tangents: tuple) -> tuple:
    masses, found = solution = _solve(*primals, bins, objective)

    def pose(moments: Float[Array, "4"]) -> tuple[Five, Basis]:
        # Impossible moments are swapped for the uniform ones, which keeps NaN out of a gradient.
        return _pose(jnp.where(found, moments, np.array([0.5, 1 / 12, 0.0, 1.8])), bins)

    _, change, basis = jax.jvp(pose, primals, tangents, has_aux=True)
    no_change: Any = np.zeros((), jax.dtypes.float0)
    return solution, Solution(mass_change(masses, change, basis, objective), no_change)


@functools.partial(jax.jit, static_argnames=("bins", "objective"))
def solve(moments: Float[Array, "4"], bins: int, objective: str = "squared") -> Solution:
    """The masses of `bins` equal bins on [0, 1] with this mean, variance, skewness and kurtosis."""
    return _solve(jnp.asarray(moments, float), bins, objective)
