"""Ranges that say more than an interval: fuzzy numbers and ellipsoids."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.errors import InputError, fraction
from rua_jax.tracing import concrete
from rua_jax.variables.parameters import Interval, Numbers, as_numbers, common_shape, show


class Fuzzy(Interval):
    """A value whose membership rises from 0 at `low` to 1 at `peak`, and falls to 0 at `high`.

    An `Interval` as the peak makes the triangle a trapezoid.
    """

    peak: Interval

    _only_bounded: ClassVar[bool] = True

    def __init__(self, low: Numbers, peak: Numbers | Interval, high: Numbers) -> None:
        super().__init__(low, high)
        if isinstance(peak, Interval) and type(peak) is not Interval:
            raise InputError(f"peak must be a number or an Interval, not {peak!r}.")
        ends = (peak.low, peak.high) if isinstance(peak, Interval) else (peak, peak)
        self.peak = Interval(*(as_numbers("peak", end) for end in ends))

    def cut(self, alpha: float) -> Interval:
        """The values whose membership is at least `alpha`."""
        alpha = fraction("alpha", alpha, ends=True)
        zeros = np.zeros(self._shape("Fuzzy"))
        if not alpha:
            return Interval(self.low + zeros, self.high + zeros)
        return Interval(
            self.peak.low - (1 - alpha) * (self.peak.low - self.low),
            self.peak.high + (1 - alpha) * (self.high - self.peak.high),
        )

    def _shape(self, name: str) -> tuple[int, ...]:
        return common_shape(name, [super()._shape(name), self.peak._shape(name)])

    def _check(self, name: str) -> None:
        super()._check(name)
        low, high = self.peak.low, self.peak.high
        if concrete(self) and not np.all((self.low <= low) & (low <= high) & (high <= self.high)):
            raise InputError(f"{name}: a fuzzy number needs low <= peak <= high; got {self}.")

    def __repr__(self) -> str:
        pointed = concrete(self) and np.array_equal(self.peak.low, self.peak.high)
        peak = show(self.peak.low if pointed else self.peak)
        return f"Fuzzy({show(self.low)}, {peak}, {show(self.high)})"


class Ellipsoid(Interval):
    """A fixed vector y known only to satisfy (y - center)' matrix (y - center) <= 1.

    Give `radii` in place of `matrix` if its axes are those of the elements.
    """

    center: Any
    # Takes the unit ball to the ellipsoid.
    axes: Any

    _only_bounded: ClassVar[bool] = True

    def __init__(
        self, center: Numbers, *, radii: Numbers | None = None, matrix: Numbers | None = None
    ) -> None:
        self.center = as_numbers("center", center)
        if np.ndim(self.center) != 1:
            raise InputError(f"An Ellipsoid's center must be a vector, not {show(self.center)}.")
        if (radii is None) == (matrix is None):
            raise InputError("An Ellipsoid needs either radii or matrix, and not both.")
        size = len(self.center)
        self.axes = _axes_of_matrix(matrix, size) if radii is None else _axes_of_radii(radii, size)
        reach = (self.axes**2).sum(axis=1) ** 0.5
        super().__init__(self.center - reach, self.center + reach)

    def _at(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """Each ray from the cube's centre is shortened, so that the faces land on the surface."""
        v = 2 * t - 1
        length = jnp.linalg.norm(v)
        return self.center + self.axes @ (v * jnp.abs(v).max() / jnp.where(length > 0, length, 1))

    def _wide(self) -> list[bool]:
        return [True] * len(self.center)

    def __repr__(self) -> str:
        return f"Ellipsoid(center={show(self.center)}, reaching {show(self.high - self.center)})"


def _axes_of_radii(radii: Any, size: int) -> Any:
    radii = as_numbers("radii", radii)
    if np.shape(radii) not in ((), (size,)) or (concrete(radii) and not np.all(radii >= 0)):
        raise InputError(f"An Ellipsoid needs {size} radii of at least 0; got {show(radii)}.")
    return radii * np.eye(size)


def _axes_of_matrix(matrix: Any, size: int) -> Any:
    matrix = as_numbers("matrix", matrix)
    rule = f"An Ellipsoid's matrix must be {size} by {size}, symmetric and positive definite."
    if np.shape(matrix) != (size, size):
        raise InputError(rule)
    if not concrete(matrix):
        return jnp.linalg.inv(jnp.linalg.cholesky(matrix)).T
    scales = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if not np.all(np.abs(matrix - matrix.T) <= 1e-9 * scales):
        raise InputError(rule)
    try:
        return np.linalg.inv(np.linalg.cholesky(matrix)).T
    except np.linalg.LinAlgError:
        raise InputError(rule) from None
