"""A rigid-plastic portal frame: example 1 of Wang, Zhang and Beer (2018).

M1 to M4 are the plastic moments of the joints, W is the wind load and V the vertical load.
"""

from collections.abc import Mapping

from jaxtyping import Array, Float

Frame = Mapping[str, Float[Array, ""]]


def mechanisms(x: Frame) -> dict[str, Float[Array, ""]]:
    """The frame collapses when any margin is zero or less."""
    return {
        "combined": x["M1"] + 2 * x["M3"] + 2 * x["M4"] - x["W"] - x["V"],
        "beam": x["M2"] + 2 * x["M3"] + x["M4"] - x["V"],
        "sway": x["M1"] + x["M2"] + x["M4"] - x["W"],
    }
