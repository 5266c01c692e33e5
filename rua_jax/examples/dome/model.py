"""A pin-jointed dome of 49 nodes and 120 bars: example 4 of Li et al. (2024).

The bars have the modulus E in MPa and the area A in mm^2. P0, in kN, pushes the crown down, and
P1, P4, P7 and P10 push down on the nodes of those numbers, a quarter turn apart on the top ring.
Failure is a crown that sinks by 55 mm or more.

The paper gives no coordinates. These are a usual form of the dome, so the probabilities are not
those of its table.
"""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

Dome = Mapping[str, Float[Array, ""]]

ALLOWED_DEFLECTION = 55.0  # mm
LOADED_NODES = {"P0": 0, "P1": 1, "P4": 4, "P7": 7, "P10": 10}

# From the crown down: the number of nodes, the radius and the height in m. The last is pinned.
RINGS = ((1, 0.0, 7.0), (12, 6.94, 5.0), (24, 12.5, 3.0), (12, 15.89, 0.0))
FREE_NODES = sum(count for count, _, _ in RINGS[:-1])


def _nodes() -> Float[np.ndarray, "49 3"]:
    return np.array(
        [
            (radius * np.cos(angle), radius * np.sin(angle), height)
            for count, radius, height in RINGS
            for angle in np.linspace(0, 2 * np.pi, count, endpoint=False)
        ]
    )


def _bars() -> Int[np.ndarray, "120 2"]:
    top, middle, supports = range(1, 13), range(13, 37), range(37, 49)

    def around(ring: range) -> list[tuple[int, int]]:
        return [(node, ring[(k + 1) % len(ring)]) for k, node in enumerate(ring)]

    def to_nearest_in_middle(ring: range) -> list[tuple[int, int]]:
        return [(node, middle[2 * k + side]) for k, node in enumerate(ring) for side in (-1, 0, 1)]

    spokes = [(0, node) for node in top]
    upper = spokes + around(top) + to_nearest_in_middle(top)
    return np.array(upper + around(middle) + to_nearest_in_middle(supports))


NODES, BARS = _nodes(), _bars()
SPANS = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
LENGTHS = np.linalg.norm(SPANS, axis=1)


def _compatibility() -> Float[np.ndarray, "120 111"]:
    """Turns the displacements of the free nodes into the elongations of the bars."""
    incidence = np.eye(len(NODES))[BARS[:, 1]] - np.eye(len(NODES))[BARS[:, 0]]
    directions = SPANS / LENGTHS[:, None]
    return (incidence[:, :FREE_NODES, None] * directions[:, None, :]).reshape(len(BARS), -1)


def displacements(
    axial_stiffness: Float[ArrayLike, " 120"], loads: Float[ArrayLike, "49 3"]
) -> Float[Array, "49 3"]:
    """In m, with z upwards, from each bar's E A and the nodes' loads in one unit of force."""
    compatibility = _compatibility()
    stiffness = (compatibility.T * (jnp.asarray(axial_stiffness) / LENGTHS)) @ compatibility
    forces = jnp.asarray(loads)[:FREE_NODES].ravel()
    free = jax.scipy.linalg.solve(stiffness, forces, assume_a="pos").reshape(FREE_NODES, 3)
    return jnp.pad(free, ((0, len(NODES) - FREE_NODES), (0, 0)))


@functools.cache
def influence_coefficients() -> dict[str, float]:
    """The crown sinks by a load times its coefficient, in m, over E A.

    By reciprocity one solve gives them all: a load on the crown moves a node as far as the same
    load on that node moves the crown.
    """
    unit_load = np.zeros_like(NODES)
    unit_load[0, 2] = 1
    # The first call may come from inside a trace, and what is cached must be plain numbers.
    with jax.ensure_compile_time_eval():
        moved = np.asarray(jax.jit(displacements)(np.ones(len(BARS)), unit_load))
    return {name: float(moved[node, 2]) for name, node in LOADED_NODES.items()}


def limit_state(x: Dome) -> Float[Array, ""]:
    """In mm. All bars share E A, so the stiffness matrix only scales and one solve serves."""
    # From m kN / N to mm.
    weighted_load = sum(1e6 * c * x[name] for name, c in influence_coefficients().items())
    return ALLOWED_DEFLECTION - weighted_load / (x["E"] * x["A"])
