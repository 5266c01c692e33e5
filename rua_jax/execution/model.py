"""A user's function, traced once to check it and to learn what it returns."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from rua_jax.errors import InputError
from rua_jax.execution.solvers.callback import NO_DERIVATIVE, settled
from rua_jax.execution.solvers.flat_rows import UNNAMED, Shapes
from rua_jax.execution.solvers.trial import trace_with_trials
from rua_jax.inspection import Hoisted, Unchanging, fingerprint, trace
from rua_jax.kernels.extrema import may_lose_nan, with_nan_kept
from rua_jax.tables.names import element_names
from rua_jax.tracing import concrete
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Sample

__all__ = ["UNNAMED", "Model", "Shapes", "element_names"]


def _named_arrays(value: Any, what: str) -> dict[str, Array]:
    arrays = {}
    for name, part in (value if isinstance(value, Mapping) else {UNNAMED: value}).items():
        try:
            array = jnp.asarray(part)
        except (TypeError, ValueError):
            raise InputError(f"{what} must return numbers, not {part!r}.") from None
        if array.dtype == bool or jnp.iscomplexobj(array) or array.size == 0:
            raise InputError(f"{what} must return real numbers, not {array.aval.str_short()}.")
        arrays[str(name)] = array.astype(float)
    if not arrays:
        raise InputError(f"{what} returned an empty mapping.")
    return arrays


class _Named(eqx.Module):
    function: Hoisted
    outputs: tuple[str, ...] = eqx.field(static=True)
    # The text of a program need not tell two callbacks apart, so one with any names its function.
    source: tuple = eqx.field(static=True)

    def __call__(self, x: Sample) -> dict[str, Array]:
        # A traced mapping gives up its values in the order of their names.
        values = dict(zip(sorted(self.outputs), self.function(x), strict=True))
        return {name: values[name] for name in self.outputs}


class Model(eqx.Module):
    """Maps one sample to named arrays. If the function is a pytree, its arrays stay dynamic.

    It is `opaque` if it calls a `NumPyModel` or an `ExternalModel`. Given the `inputs`, what those
    return is learnt from a trial run.

    A `snapshot` is of the function as it is now, with copies of the arrays that it reads. Other
    data in those arrays then need no compiling, and later changes to them have no effect.
    """

    arrays: list[Any]
    structure: tuple = eqx.field(static=True)
    what: str = eqx.field(static=True)
    outputs: Shapes = eqx.field(static=True)
    fingerprint: str = eqx.field(static=True)
    may_lose_nan: bool = eqx.field(static=True)
    opaque: bool = eqx.field(static=True)
    # Compiled code calls these very objects, so a like one with another executor needs its own.
    wrappers: tuple[Any, ...] = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[[Sample], Any],
        shapes: Shapes,
        what: str,
        inputs: Inputs | None = None,
        snapshot: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(f"{what} must be a function of one sample, not {function!r}.")
        structure, self.arrays = _take_apart(function)
        outputs: dict[str, tuple[int, ...]] = {}

        def call(arrays: list[Any], values: list[Array]) -> PyTree:
            x = {name: value for (name, _), value in zip(shapes, values, strict=True)}
            result = _named_arrays(_rebuild(structure, arrays)(x), what)
            outputs.update({name: value.shape for name, value in result.items()})
            return result

        example = [jax.ShapeDtypeStruct(shape, float) for _, shape in shapes]
        names = [name for name, _ in shapes]
        name = getattr(function, "__name__", "")
        wrap = name if name.isidentifier() else "function"
        traced = functools.partial(
            trace, call, self.arrays, example, what=what, names=names, wrap=wrap
        )
        program, self.wrappers = trace_with_trials(traced, function, inputs, names)
        self.opaque = bool(self.wrappers)
        if concrete(program.consts) and not snapshot:
            self.fingerprint = fingerprint(program)
        else:
            source = structure if "callback" in str(program) else ()
            hoisted = _Named(Hoisted(program, self.arrays, names), tuple(outputs), source)
            (structure, self.arrays), self.fingerprint = _take_apart(hoisted), ""
        self.may_lose_nan = may_lose_nan(program.jaxpr)
        self.structure, self.what, self.outputs = structure, what, tuple(outputs.items())

    @classmethod
    def of(cls, function: Callable[[Sample], Any], inputs: Inputs, what: str) -> "Model":
        return cls(function, inputs.layout.shapes, what, inputs)

    @property
    def step(self) -> float:
        """For differences, in standard deviations; 0 if JAX can differentiate the model."""
        return max((wrapper.step for wrapper in self.wrappers), default=0.0)

    def require_derivative(self) -> None:
        if self.opaque:
            raise InputError(NO_DERIVATIVE)

    @property
    def function(self) -> Callable[[Sample], Any]:
        return _rebuild(self.structure, self.arrays)

    def __call__(self, x: Sample) -> dict[str, Array]:
        def call() -> dict[str, Array]:
            with settled():
                return _named_arrays(self.function(x), self.what)

        if not self.may_lose_nan:
            return call()
        values = with_nan_kept(call)
        return {name: values[name] for name, _ in self.outputs}


def _take_apart(function: Callable[[Sample], Any]) -> tuple[tuple, list[Any]]:
    leaves, tree = jax.tree.flatten(function)
    structure = (tree, *(None if eqx.is_array(leaf) else Unchanging(leaf) for leaf in leaves))
    return structure, [leaf for leaf in leaves if eqx.is_array(leaf)]


def _rebuild(structure: tuple, arrays: list[Any]) -> Callable[[Sample], Any]:
    tree, *slots = structure
    remaining = iter(arrays)
    return tree.unflatten(next(remaining) if slot is None else slot.value for slot in slots)
