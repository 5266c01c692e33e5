"""A structure that weakens as its loads grow: example 2 of Wang, Zhang and Beer (2018).

Forces are in units of the nominal live load, and time is in years. The resistance falls at a
steady rate, and has lost the share `degradation` after 40 years.
"""

from collections.abc import Mapping

from jaxtyping import Array, Float

import rua_jax as rua

Structure = Mapping[str, Float[Array, ""]]

LIFE = 40.0
DEAD_LOAD = 1.0
# Designed to 0.9 R = 1.2 D + 1.6 L, and built 5 % stronger.
INITIAL_RESISTANCE = 1.05 * (1.2 * DEAD_LOAD + 1.6) / 0.9


def capacity(x: Structure, year: Float[Array, ""]) -> Float[Array, ""]:
    """The greatest live load that the structure can carry."""
    return INITIAL_RESISTANCE * (1 - x["degradation"] * year / LIFE) - DEAD_LOAD


def live_load(year: Float[Array, ""]) -> rua.Gumbel:
    return rua.Gumbel(mean=0.4 + 0.005 * year, std=0.12)


overload = rua.PoissonLoads(
    capacity, load=live_load, rate=1.0, times=[5, 10, 15, 20, 25, 30, 35, 40]
)
