"""A sure start for the least squared height, where Newton's method alone would crawl.

Around a narrow density Newton's method moves a stray lobe one bin at a time. A primal-dual
interior-point method needs about 25 dearer steps, however many bins there are.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool

from rua_jax.kernels.staircase.basis import Basis, Five

_MAX_STEPS = 200
_CENTRING = 0.1


def interior_start(target: Five, basis: Basis, wanted: Bool[Array, ""]) -> Five:
    """Coefficients close to the solution. No step is taken unless they are `wanted`."""
    t, (inner, left, right) = basis.t, basis.factors()
    width = t[1] - t[0]

    def advance(state: tuple) -> tuple:
        masses, slacks, coefficients, steps, _ = state
        functions = jnp.stack([inner, inner * t, inner * t * t, left, right])
        gap, weights = jnp.mean(masses * slacks), masses / (masses + slacks)
        residual = jnp.stack(target) - functions @ masses
        drift = _CENTRING * gap / (masses + slacks) - weights * (masses - coefficients @ functions)
        matrix = (functions * weights) @ functions.T * (1 + 1e-14 * np.eye(5))
        change = cho_solve((jnp.linalg.cholesky(matrix), True), residual - functions @ drift)
        mass_change = drift + weights * (change @ functions)
        slack_change = (_CENTRING * gap - slacks * (masses + mass_change)) / masses
        shrinkage = -jnp.minimum(mass_change / masses, slack_change / slacks).min()
        length = 1 / jnp.maximum(1, shrinkage / 0.99)
        going = (gap > 1e-12 * width**2) | (jnp.abs(residual).max() > 1e-6)
        moved = masses + length * mass_change, slacks + length * slack_change
        return *moved, coefficients + length * change, steps + 1, going

    spread = (1 + t * t) ** 2
    start = width / spread, width * spread, jnp.zeros(5), 0, wanted
    return list(lax.while_loop(lambda s: s[4] & (s[3] < _MAX_STEPS), advance, start)[2])
