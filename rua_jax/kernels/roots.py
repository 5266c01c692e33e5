"""Elementwise root finding, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from rua_jax.kernels.special import Values

_MAX_STEPS = 100
_LAST_STEP = 1e-9  # convergence is quadratic, so the error after this step is below rounding


def _newton(function: Callable[[Values], Values], start: Values) -> Values:
    def advance(state: tuple) -> tuple:
        y, last_good, done, steps = state
        value, slope = jax.jvp(function, (y,), (jnp.ones_like(y),))
        step = value / slope
        good = jnp.isfinite(step)
        following = jnp.where(done, y, jnp.where(good, y - step, (y + last_good) / 2))
        settled = ~(jnp.abs(following - y) > _LAST_STEP * (1 + jnp.abs(y)))
        return following, jnp.where(good, y, last_good), settled, steps + 1

    def unfinished(state: tuple) -> Values:
        return ~jnp.all(state[2]) & (state[3] < _MAX_STEPS)

    return lax.while_loop(unfinished, advance, (start, start, jnp.zeros(start.shape, bool), 0))[0]


def concave_root(function: Callable[[Values], Values], start: Values) -> Values:
    """The root of a monotone, concave function, for which Newton's method converges globally.

    The function must be finite at `start`; a later step into underflow is halved until it is not.
    """
    return lax.custom_root(function, start, _newton, lambda line, y: y / line(jnp.ones_like(y)))
