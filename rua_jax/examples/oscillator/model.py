"""An undamped oscillator under a pulse: example 3 of Wang, Zhang and Beer (2018).

The mass M hangs on springs of stiffness C1 and C2, which yield at the displacement R. The force
F0 acts for the time t0. Failure is a displacement of more than 3 R.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

import rua_jax as rua

Oscillator = Mapping[str, Float[Array, ""]]

# Without stiffness the peak displacement is 0 / 0. This gives its limit instead.
LEAST_STIFFNESS = 1e-12


def _margin(x: Oscillator, power: float) -> Float[Array, ""]:
    stiffness = jnp.maximum(x["C1"] + x["C2"], LEAST_STIFFNESS)
    angle = (stiffness / x["M"]) ** power * x["t0"] / 2
    return 3 * x["R"] - jnp.abs(2 * x["F0"] / stiffness * jnp.sin(angle))


def margin(x: Oscillator) -> Float[Array, ""]:
    """With the natural frequency in the sine, as the equation of motion gives."""
    return _margin(x, 0.5)


def printed_margin(x: Oscillator) -> Float[Array, ""]:
    """The paper's Eq 54, which has the square of the frequency in the sine."""
    return _margin(x, 1)


def _fitted(x: Oscillator) -> Float[Array, ""]:
    coefficients = jnp.array([-0.016, 0.138, -0.348, 0.182, 0.202, 1.919, -3.656])
    return 0.072 * ndtr(jnp.polyval(coefficients, 3 - x["C1"] - x["C2"]))


# The paper's Eq 55: its fit to the fragility of `printed_margin`.
fitted_fragility = rua.Fragility(_fitted)
