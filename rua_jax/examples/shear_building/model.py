"""The natural frequencies of a two-storey shear building.

The inputs x1 and x2 are the stiffnesses of the lower and the upper storey, as multiples of the
nominal one. The function takes one building, as a mapping from input name to value.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float

LOWER_MASS, UPPER_MASS = 16_531.0, 16_131.0  # kg
NOMINAL_STIFFNESS = 29.7e6  # N/m


def frequencies(x: Mapping[str, Float[Array, ""]]) -> dict[str, Float[Array, ""]]:
    """What is measured, in Hz. The names are those of the table's columns."""
    lower, upper = NOMINAL_STIFFNESS * x["x1"], NOMINAL_STIFFNESS * x["x2"]
    first, second = (lower + upper) / LOWER_MASS, upper / UPPER_MASS
    gap = jnp.sqrt((first - second) ** 2 + 4 * upper**2 / (LOWER_MASS * UPPER_MASS))
    high = (first + second + gap) / 2
    # From the eigenvalues' product, since their difference loses digits when a storey is soft.
    low = lower * upper / (LOWER_MASS * UPPER_MASS) / jnp.where(high == 0, 1, high)
    return {"f1": jnp.sqrt(low) / (2 * jnp.pi), "f2": jnp.sqrt(high) / (2 * jnp.pi)}
