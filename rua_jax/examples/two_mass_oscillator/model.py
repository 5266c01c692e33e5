"""A light oscillator riding on a heavy one, under white noise: example 3 of Li et al. (2024).

Each has a mass m, a stiffness k and a damping ratio zeta: _p marks the primary and _s the
secondary. S_0 is the intensity of the base's acceleration, and F_s the force that the secondary
spring can bear.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float

Oscillators = Mapping[str, Float[Array, ""]]

PEAK_FACTOR = 3

# Masses and stiffnesses are normal, so far in their tails they are negative and have no
# frequency. Importance sampling goes that far, and must not meet NaN.
LEAST_POSITIVE = 1e-12


def _peak_force(x: Oscillators, divisor: float) -> Float[Array, ""]:
    """In the secondary spring: the paper's Eq 40, put over one denominator for speed."""
    m_p, m_s, k_p, k_s = (jnp.maximum(x[n], LEAST_POSITIVE) for n in ("m_p", "m_s", "k_p", "k_s"))
    zeta_p, zeta_s = x["zeta_p"], x["zeta_s"]
    omega_p, omega_s = jnp.sqrt(k_p / m_p), jnp.sqrt(k_s / m_s)
    cube_p, cube_s = omega_p * omega_p * omega_p, omega_s * omega_s * omega_s
    mean_omega_squared = jnp.square((omega_p + omega_s) / 2)
    decay_squared = jnp.square((zeta_p + zeta_s) / 2) * mean_omega_squared
    detuning = 4 * decay_squared + jnp.square(omega_p - omega_s)
    interaction = m_p * zeta_p * zeta_s * detuning + m_s * decay_squared
    excitation = jnp.pi / (4 * divisor) * x["S_0"] * (zeta_p * cube_p + zeta_s * cube_s)
    mean_square = excitation * omega_p * m_p / (cube_s * mean_omega_squared * interaction)
    return PEAK_FACTOR * k_s * jnp.sqrt(mean_square)


def limit_state(x: Oscillators) -> Float[Array, ""]:
    """Eq 40 as printed, with its sign reversed: here "failure" means that the spring holds.

    The paper's table gives the probability that its printed limit state is positive, and this
    reproduces that table. For the probability that the spring breaks, use `usual_limit_state`.
    """
    return _peak_force(x, 1) - x["F_s"]


def usual_limit_state(x: Oscillators) -> Float[Array, ""]:
    """Capacity less peak force, with the usual 4 in the last denominator, which Eq 40 lacks."""
    return x["F_s"] - _peak_force(x, 4)
