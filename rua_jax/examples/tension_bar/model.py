"""A bar in tension: example 1 of Li et al. (2024).

R is its strength and S the stress that the load puts on it, both in MPa.
"""

from collections.abc import Mapping

from jaxtyping import Array, Float

Bar = Mapping[str, Float[Array, ""]]


def limit_state(x: Bar) -> Float[Array, ""]:
    """Zero or less is failure."""
    return x["R"] - x["S"]
