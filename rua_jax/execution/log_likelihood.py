"""A user's log likelihood, which a result keeps and runs again when more data arrive."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, UInt8

from rua_jax.errors import InputError
from rua_jax.execution.digests import digest
from rua_jax.execution.model import UNNAMED, Model, Shapes
from rua_jax.tracing import concrete
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Sample

_START_AGAIN = "Start again from the prior, with all the data."


def _wrapped_state(model: Model) -> UInt8[np.ndarray, " bytes"]:
    return np.frombuffer(digest(model.wrappers).encode(), np.uint8)


class LogLikelihood(eqx.Module):
    """The function as it stood when it was given, whatever its globals become later.

    What a function outside JAX reads cannot be copied, so it is watched by its digest.
    """

    model: Model
    wrapped_state: UInt8[Any, " bytes"]
    shapes: Shapes = eqx.field(static=True)

    def __init__(
        self, function: Callable[[Sample], Any], shapes: Shapes, inputs: Inputs | None = None
    ) -> None:
        model = Model(function, shapes, "the log likelihood", inputs, snapshot=True)
        if model.outputs not in (((UNNAMED, ()),), ((UNNAMED, (1,)),)):
            raise InputError("The log likelihood must return one number: sum it over the data.")
        self.model, self.wrapped_state, self.shapes = model, _wrapped_state(model), shapes

    def __call__(self, x: Sample) -> Float[Array, ""]:
        return self.model(x)[UNNAMED].reshape(())

    def require_unchanged(self) -> None:
        state = self.wrapped_state
        if concrete(state) and not np.array_equal(state, _wrapped_state(self.model)):
            raise InputError(
                "An earlier log likelihood runs outside JAX, and something that it reads has "
                "changed since. Give each data set a function of its own, which changes nothing "
                f"that it reads. {_START_AGAIN}"
            )

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __reduce__(self) -> tuple:
        """A traced program cannot be pickled, but the rest of a result can."""
        return _Lost, ()


class _Lost(LogLikelihood):
    def __init__(self) -> None:
        self.model, self.wrapped_state, self.shapes = None, None, ()  # type: ignore[assignment]

    def require_unchanged(self) -> None:
        raise InputError(f"A pickled result has no log likelihood, which is code. {_START_AGAIN}")
