"""The quartics in which the staircase solve is posed."""

import itertools
from typing import NamedTuple

from jaxtyping import Array, Float

Scalar = Float[Array, ""]
# A list, not an array: under vmap each entry is then a contiguous vector over the batch.
Five = list[Scalar]
Bins = Float[Array, " bins"]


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
