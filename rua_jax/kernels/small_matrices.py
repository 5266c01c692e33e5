"""Cholesky factors and triangular solves, written out term by term where they are small.

Under `vmap` XLA calls LAPACK once for each matrix, whereas single terms fuse and vectorise.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from rua_jax.kernels.special import Values, log

UNROLLED_SIZE = 6

# Read as matrix[i][j] for j <= i: nested lists of scalars, or an array.
Triangle = Any


def unrolled_cholesky(matrix: Triangle) -> list[list[Values]]:
    """NaN from the first row on at which the matrix is not positive definite."""
    factor: list[list[Values]] = []
    for i in range(len(matrix)):
        row: list[Values] = []
        for j, above in enumerate(factor):
            row.append((matrix[i][j] - sum(row[k] * above[k] for k in range(j))) / above[j])
        pivot = matrix[i][i] - sum(entry**2 for entry in row)
        factor.append([*row, jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))])
    return factor


def marginal_factor(
    factor: Float[Array, "n n"], places: Sequence[int], kept: Bool[Array, " places"]
) -> Triangle:
    """From the factor of a correlation matrix, that of its rows and columns at `places`.

    Those not `kept` become uncorrelated, so that a score of zero there adds nothing to a density.
    """
    if len(places) > UNROLLED_SIZE:
        rows = factor[np.array(places)]
        return jnp.linalg.cholesky(
            jnp.where(kept[:, None] & kept, rows @ rows.T, jnp.eye(len(places)))
        )

    def entry(i: int, j: int) -> Values:
        a, b = places[i], places[j]
        product = sum(factor[a, k] * factor[b, k] for k in range(min(a, b) + 1))
        return jnp.where(kept[i] & kept[j], product, 0.0)

    return unrolled_cholesky([[*(entry(i, j) for j in range(i)), 1.0] for i in range(len(places))])


def whiten(factor: Triangle, z: Sequence[Values]) -> list[Values]:
    """The u with factor @ u = z."""
    if len(z) > UNROLLED_SIZE:
        inverse = solve_triangular(factor, jnp.eye(len(z)), lower=True)
        return list(jnp.tensordot(inverse, jnp.stack(z), 1))
    u: list[Values] = []
    for i, own in enumerate(z):
        u.append((own - sum(factor[i][j] * u[j] for j in range(i))) * (1 / factor[i][i]))
    return u


def log_determinant(factor: Triangle) -> Values:
    """Of the factor itself, which is half that of its matrix."""
    if len(factor) > UNROLLED_SIZE:
        return log(jnp.diag(factor)).sum()
    product = factor[0][0]
    for i in range(1, len(factor)):
        product = product * factor[i][i]
    return log(product)
