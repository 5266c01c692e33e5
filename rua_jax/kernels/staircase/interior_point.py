"""A sure start for the least squared height, where Newton's method alone would crawl.

Around a narrow density Newton's method moves a stray lobe one bin at a time. A primal-dual
interior-point method needs about 25 dearer steps, however many bins there are.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.staircase.basis import Basis, Five, solve_five

_MAX_STEPS = 200
_CENTRING = 0.1
_GAP = 1e-12


def interior_start(target: Five, basis: Basis, wanted: Bool[Array, ""]) -> Five:
    """Coefficients close to the solution. No step is taken unless they are `wanted`."""
    t, width = basis.t, basis.t[1] - basis.t[0]

    def advance(state: tuple) -> tuple:
        masses, slacks, coefficients, steps, unmet = state
        gap, inverse = jnp.mean(masses * slacks), 1 / (masses + slacks)
        weights = masses * inverse
        drift = _CENTRING * gap * inverse - weights * (masses - basis.quartic(coefficients))
        means, matrix = basis.products(masses + drift, weights)
        change = solve_five(matrix, [b - m for b, m in zip(target, means, strict=True)])
        mass_change = compute_once(lambda: drift + weights * basis.quartic(change))
        slack_change = (_CENTRING * gap - slacks * (masses + mass_change)) / masses
        shrinkage = -jnp.minimum(mass_change / masses, slack_change / slacks).min()
        length = 1 / jnp.maximum(1, shrinkage / 0.99)
        return (
            masses + length * mass_change,
            slacks + length * slack_change,
            [c + length * d for c, d in zip(coefficients, change, strict=True)],
            steps + 1,
            # The constraints are linear, so a step removes its own share of their residual.
            unmet * (1 - length),
        )

    def going(state: tuple) -> Array:
        masses, slacks, _, steps, unmet = state
        far = (jnp.mean(masses * slacks) > _GAP * width**2) | (unmet > 1e-8)
        return wanted & far & (steps < _MAX_STEPS)

    spread, zero = (1 + t * t) ** 2, jnp.zeros(())
    return lax.while_loop(going, advance, (width / spread, width * spread, [zero] * 5, 0, 1.0))[2]
