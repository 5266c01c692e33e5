"""What may stand for a number: an array, an interval, or a function of other variables."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rua_jax.errors import InputError
from rua_jax.inspection import Unchanging
from rua_jax.tracing import concrete

Numbers = Float[ArrayLike, "..."]
Sample = Mapping[str, Any]


def as_numbers(what: str, value: Any) -> Any:
    """A float64 array. Concrete values stay in NumPy, so stating a problem compiles nothing."""
    if not concrete(value):
        return jnp.asarray(value, float)
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError(f"{what} must be a number or an array of numbers, not {value!r}.")
    return array.astype(float)


def show(value: Any, digits: int = 6) -> str:
    if isinstance(value, eqx.Module) or not concrete(value):
        return repr(value)
    formatter: Any = {"all": lambda number: f"{number:.{digits}g}"}
    return np.array2string(np.asarray(value), threshold=8, separator=", ", formatter=formatter)


def show_sample(sample: Sample) -> str:
    """With enough digits to reproduce a failure of the model."""
    return ", ".join(f"{name} = {show(value, 12)}" for name, value in sample.items())


def common_shape(name: str, shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"{name}: its parameters' shapes {shapes} do not broadcast.") from None


class Interval(eqx.Module):
    """A fixed value known only to lie in [low, high]. Where a prior is needed, it is uniform."""

    low: Any
    high: Any

    # Whether it cannot stand for a prior, so that only bounds can be asked of it.
    _only_bounded: ClassVar[bool] = False

    def __init__(self, low: Numbers, high: Numbers) -> None:
        self.low, self.high = as_numbers("low", low), as_numbers("high", high)

    def _shape(self, name: str) -> tuple[int, ...]:
        return common_shape(name, [np.shape(self.low), np.shape(self.high)])

    def _at(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        """The value at a place in the unit cube. The ends are met exactly."""
        width = self.high - self.low
        return jnp.where(t <= 0.5, self.low + t * width, self.high - (1 - t) * width)

    def _wide(self) -> list[bool]:
        """For each element, whether it has room to move."""
        wide = self.high > self.low if concrete(self) else True
        return np.broadcast_to(wide, self._shape("")).ravel().tolist()

    def _check(self, name: str) -> None:
        self._shape(name)
        if concrete(self) and not np.all(
            np.isfinite(self.low) & np.isfinite(self.high) & (self.low <= self.high)
        ):
            raise InputError(f"{name}: an interval needs finite ends, low <= high; got {self}.")

    def __repr__(self) -> str:
        return f"Interval({show(self.low)}, {show(self.high)})"


class Conditional(eqx.Module):
    """A parameter computed from the other variables of the same sample."""

    function: Unchanging = eqx.field(static=True)

    def __init__(self, function: Callable[[Sample], Numbers]) -> None:
        self.function = Unchanging(function)

    def __call__(self, x: Sample) -> Numbers:
        return jnp.asarray(self.function.value(x), float)

    def __repr__(self) -> str:
        return "<function>"
