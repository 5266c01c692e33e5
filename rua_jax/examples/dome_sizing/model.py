"""The lightest dome of 120 bars whose crown seldom sinks by 55 mm.

`area` holds each bar's area in mm^2, in the order of `BARS`: 12 from the crown, 12 around the top
ring, 36 from there to the middle ring, 24 around that, and 36 down to the supports. The bars share
the modulus E in MPa. P0, in kN, pushes the crown down, and P1, P4, P7 and P10 push down on the top
ring, a quarter turn apart. Stress, buckling and the other nodes' deflections are not checked.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.examples.dome.model import (
    ALLOWED_DEFLECTION,
    LENGTHS,
    LOADED_NODES,
    NODES,
    displacements,
)

Dome = Mapping[str, Float[Array, "..."]]

DENSITY = 7850.0  # kg / m^3


def cost(d: Dome) -> Float[Array, ""]:
    """The mass in kg."""
    return DENSITY * 1e-6 * jnp.dot(d["area"], LENGTHS)


def limit_state(x: Dome) -> Float[Array, ""]:
    """In mm.

    By reciprocity, a load on a node moves the crown as far as the same load on the crown moves that
    node. With E factored out, nothing random enters the solve, so all samples share it.
    """
    unit_load = np.zeros_like(NODES)
    unit_load[0, 2] = 1
    moved = displacements(x["area"], unit_load)
    weighted_load = sum(moved[node, 2] * x[name] for name, node in LOADED_NODES.items())
    # From m kN / N to mm.
    return ALLOWED_DEFLECTION - 1e6 * weighted_load / x["E"]
