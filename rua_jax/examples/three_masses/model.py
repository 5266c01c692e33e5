"""The natural frequencies of three masses on six springs.

The inputs k1, k2 and k3, in N/m, tie the masses to the ground. Three equal springs join each mass
to the other two. The function takes one specimen, as a mapping from input name to value.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]

MASSES = 0.7, 0.5, 0.3  # kg
JOINING_STIFFNESS = 5.0  # N/m


def cosine_of_a_third(cosine: Scalar) -> Scalar:
    """cos(arccos(cosine) / 3) on [0, 1], by Newton's method: arccos does not vectorise on a CPU."""
    root = 0.75**0.5 + cosine * (0.1628 - 0.0288 * cosine)
    for _ in range(3):
        root = (8 * root**3 + cosine) / (12 * root**2 - 3)
    return root


def eigenvalues(diagonal: Sequence[Scalar], off_diagonal: Sequence[float]) -> list[Scalar]:
    """Of a symmetric 3 x 3 matrix, in rising order. `off_diagonal` is elements 12, 23 and 13."""
    centre = (diagonal[0] + diagonal[1] + diagonal[2]) / 3
    (a, b, c), (ab, bc, ac) = (element - centre for element in diagonal), off_diagonal
    square = (a**2 + b**2 + c**2 + 2 * (ab**2 + bc**2 + ac**2)) / 6
    determinant = a * b * c + 2 * ab * bc * ac - a * bc**2 - b * ac**2 - c * ab**2
    radius = jnp.sqrt(square)
    # The roots are centre + 2 radius cos(t), for the three angles with this cos(3 t).
    cosine = determinant * radius / (2 * square**2)
    root = cosine_of_a_third(jnp.minimum(jnp.abs(cosine), 1))
    half_gap = jnp.sqrt(3 * jnp.maximum(1 - root**2, 0))
    rising = [-root - half_gap, -root + half_gap, 2 * root]
    return [centre + radius * jnp.where(cosine < 0, -rising[2 - k], rising[k]) for k in range(3)]


def frequencies(x: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """What is measured, in rad/s. The names are those of the table's columns."""
    diagonal = [(x[f"k{k + 1}"] + 2 * JOINING_STIFFNESS) / MASSES[k] for k in range(3)]
    joints = [(0, 1), (1, 2), (0, 2)]
    off_diagonal = [-JOINING_STIFFNESS / (MASSES[i] * MASSES[j]) ** 0.5 for i, j in joints]
    squares = eigenvalues(diagonal, off_diagonal)
    return {f"omega{k + 1}": jnp.sqrt(square) for k, square in enumerate(squares)}
