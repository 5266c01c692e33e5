"""The quartics in which the staircase solve is posed, and the linear algebra of five of them."""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rua_jax.kernels.fusion import sums

Scalar = Float[Array, ""]
# A list, not an array: under vmap each entry is then a contiguous vector over the batch.
Five = list[Scalar]
Bins = Float[Array, " bins"]

_RIDGE = 1e-14
# The product of the second function with itself is that of the first with the third.
_PAIRS = [(i, j) for j in range(5) for i in range(j + 1) if (i, j) != (1, 1)]


def dot(left: Five, right: Five) -> Scalar:
    return functools.reduce(jnp.add, [left[i] * right[i] for i in range(5)])


def solve_five(matrix: list[Five], right: Five) -> Five:
    """Solve a positive definite system by an unrolled L D L' factorisation."""
    rows, x = [list(row) for row in matrix], list(right)
    inverse = []
    for k in range(5):
        # The ridge keeps a step finite when fewer than five bins are active.
        inverse.append(1 / (rows[k][k] + _RIDGE * (1 + matrix[k][k])))
        for i in range(k + 1, 5):
            factor = rows[k][i] * inverse[k]
            x[i] = x[i] - factor * x[k]
            for j in range(i, 5):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    for k in reversed(range(5)):
        x[k] = (x[k] - sum(rows[k][j] * x[j] for j in range(k + 1, 5))) * inverse[k]
    return x


class Basis(NamedTuple):
    """Five quartics in the standardised bin centre t, of which only one is not zero at each end.

    A narrow density often needs a trace of mass in a far end bin. In powers of t, that mass would
    be a difference of huge terms, and Newton's matrix would be singular to rounding.
    """

    t: Bins
    first: Scalar
    last: Scalar
    first_scale: Scalar
    last_scale: Scalar

    def factors(self) -> tuple[Bins, Bins, Bins]:
        """The basis is inner, inner t, inner t^2, left and right."""
        t = self.t
        rising, falling = (t - self.first) * self.first_scale, (self.last - t) * self.last_scale
        return rising * falling, falling * (1 - t) ** 3, rising * (1 + t) ** 3

    def quartic(self, c: Five) -> Bins:
        t, (inner, left, right) = self.t, self.factors()
        return inner * (c[0] + t * (c[1] + t * c[2])) + c[3] * left + c[4] * right

    def products(self, masses: Bins, weights: Bins) -> tuple[Five, list[Five]]:
        """The means of the five under `masses`, and their inner products under `weights`."""
        t, (inner, left, right) = self.t, self.factors()
        functions = [inner, inner * t, inner * t * t, left, right]
        totals = sums(
            [masses * f for f in functions]
            + [weights * functions[j] * functions[i] for i, j in _PAIRS]
        )
        entries = dict(zip(_PAIRS, totals[5:], strict=True))
        entries[1, 1] = entries[0, 2]
        return totals[:5], [[entries[min(i, j), max(i, j)] for j in range(5)] for i in range(5)]

    def means(self, powers: Five) -> Five:
        """The means of the five, from those of t^0 to t^4."""

        def times(
            moments: list[Scalar], constant: Scalar | int, slope: Scalar | int
        ) -> list[Scalar]:
            return [constant * low + slope * high for low, high in itertools.pairwise(moments)]

        right = times(powers, -self.first * self.first_scale, self.first_scale)
        left = times(powers, self.last * self.last_scale, -self.last_scale)
        inner = times(right, self.last * self.last_scale, -self.last_scale)
        for _ in range(3):
            left, right = times(left, 1, -1), times(right, 1, 1)
        return [*inner, *left, *right]

    def constant(self, level: Scalar | float) -> Five:
        """The coefficients of a constant."""
        length = self.last - self.first
        left = level / (length * (1 - self.first) ** 3)
        right = level / (length * (1 + self.last) ** 3)
        # What is left of the constant is zero at both ends: divide it by the inner factor.
        square = left + right
        linear = (self.first - 3) * left + (3 + self.last) * right
        rest = (3 + 3 * self.last) * left + (3 - 3 * self.first) * right
        rest += (self.first + self.last) * linear - self.first * self.last * square
        inner = [c / (self.first_scale * self.last_scale) for c in (rest, linear, square)]
        return [*inner, left / self.last_scale, right / self.first_scale]
