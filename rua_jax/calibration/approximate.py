"""Approximate Bayesian computation: a kernel on a distance (Kitahara 2022, 1.1.2 and 3.3.2)."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rua_jax.calibration.distances import Distance, OwnDistance
from rua_jax.calibration.likelihood import Context, Likelihood, checked_simulations
from rua_jax.calibration.observations import (
    Outputs,
    Real,
    Whitening,
    mean_of,
    require_full_rank,
    spreads,
)
from rua_jax.errors import InputError, one_of
from rua_jax.tracing import concrete
from rua_jax.variables.parameters import as_numbers

_LOG_KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda r: -(r**2),
    "epanechnikov": lambda r: jnp.log1p(-jnp.minimum(r**2, 1.0)),
    "sharp": lambda r: jnp.where(r > 1, -jnp.inf, 0 * r),
}
# More than the logarithm of any float, so that every finite distance counts as nearer.
_NO_OVERLAP = 1000.0


class ABC(Likelihood):
    """A `kernel` of distance / width. The width, and not the amount of data, sets the spread.

    `distance` may be your own function of the observed and the simulated sample, each with a row
    for a specimen.
    """

    distance: Distance
    width: Any
    kernel: str = eqx.field(static=True)

    def __init__(
        self,
        distance: Distance | Callable[[Array, Array], Any],
        *,
        width: float,
        kernel: str = "gaussian",
        simulations: int | None = None,
    ) -> None:
        if isinstance(distance, type) or not (isinstance(distance, Distance) or callable(distance)):
            raise InputError(
                f"ABC takes a distance, as rua.Bhattacharyya(), or a function, not {distance!r}."
            )
        self.distance = distance if isinstance(distance, Distance) else OwnDistance(distance)
        self.width = as_numbers("width", width)
        if self.width.ndim or (concrete(self.width) and not 0 < self.width < np.inf):
            raise InputError(f"width must be a single number above 0, not {width!r}.")
        self.kernel = one_of("kernel", kernel, _LOG_KERNELS)
        self.simulations = checked_simulations(simulations)

    def _bins(self) -> int | None:
        return getattr(self.distance, "bins", None)

    def _smooth(self) -> bool:
        return self._bins() is None and self.kernel != "sharp"

    def _form(self, context: Context) -> tuple:
        # A user's function takes the specimens as they are, with no padding.
        own = isinstance(self.distance, OwnDistance)
        outputs, count = context.observed.shape
        return *super()._form(context), count > 2 * outputs, count if own else None

    def _check(self, context: Context) -> None:
        if self.distance.whiten:
            require_full_rank(context.columns, context.observed)

    def _fitted(self, context: Context) -> Self:
        distance = self.distance._fitted(context, self._simulation_count(context.observed))
        return eqx.tree_at(lambda likelihood: likelihood.distance, self, distance)

    def _target(self, observed: Outputs, real: Real = None) -> PyTree:
        whitening = Whitening.of(observed, True, real) if self.distance.whiten else None
        return whitening, observed if whitening is None else whitening(observed), real

    def _score(self, target: PyTree, simulated: Outputs) -> tuple[Float[Array, ""], Any]:
        whitening, observed, real = target
        simulated = simulated if whitening is None else whitening(simulated)
        ratio = self.distance._between(observed, simulated, real) / self.width
        value = _LOG_KERNELS[self.kernel](jnp.where(ratio < 0, jnp.nan, ratio))
        # Where the samples do not overlap, the distance between their means leads the way.
        offset = simulated.mean(axis=1) - mean_of(observed, real)
        gap = jnp.linalg.norm(offset / spreads(observed, real))
        miss = jnp.where(ratio < jnp.inf, jnp.log1p(ratio), _NO_OVERLAP + jnp.log1p(gap))
        return value, jnp.where(value > -jnp.inf, 0.0, miss)

    def _remarks(self, observed: Outputs) -> tuple[str, ...]:
        return ("The ABC width sets this posterior's spread, so its intervals have no coverage.",)
