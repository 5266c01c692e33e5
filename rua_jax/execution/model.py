"""A user's function, traced once to check it and to learn what it returns."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from rua_jax.errors import InputError
from rua_jax.inspection import Unchanging, fingerprint, trace
from rua_jax.kernels.extrema import may_lose_nan, with_nan_kept
from rua_jax.variables.parameters import Sample

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

# The name of the output of a function that returns an array and not a mapping.
UNNAMED = ""


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`name` for a scalar; `name[0]`, `name[1]` and so on for an array."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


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


class Model(eqx.Module):
    """Maps one sample to named arrays. If the function is a pytree, its arrays stay dynamic."""

    arrays: list[Any]
    structure: tuple = eqx.field(static=True)
    what: str = eqx.field(static=True)
    outputs: Shapes = eqx.field(static=True)
    fingerprint: str = eqx.field(static=True)
    may_lose_nan: bool = eqx.field(static=True)

    def __init__(self, function: Callable[[Sample], Any], shapes: Shapes, what: str) -> None:
        if not callable(function):
            raise InputError(f"{what} must be a function of one sample, not {function!r}.")
        leaves, tree = jax.tree.flatten(function)
        structure = (tree, *(None if eqx.is_array(leaf) else Unchanging(leaf) for leaf in leaves))
        outputs: dict[str, tuple[int, ...]] = {}

        def call(arrays: list[Any], values: list[Array]) -> PyTree:
            x = {name: value for (name, _), value in zip(shapes, values, strict=True)}
            result = _named_arrays(_rebuild(structure, arrays)(x), what)
            outputs.update({name: value.shape for name, value in result.items()})
            return result

        self.arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        example = [jax.ShapeDtypeStruct(shape, float) for _, shape in shapes]
        names = [name for name, _ in shapes]
        program = trace(call, self.arrays, example, what=what, names=names)
        self.fingerprint, self.may_lose_nan = fingerprint(program), may_lose_nan(program.jaxpr)
        self.structure, self.what, self.outputs = structure, what, tuple(outputs.items())

    @property
    def function(self) -> Callable[[Sample], Any]:
        return _rebuild(self.structure, self.arrays)

    def __call__(self, x: Sample) -> dict[str, Array]:
        def call() -> dict[str, Array]:
            return _named_arrays(self.function(x), self.what)

        if not self.may_lose_nan:
            return call()
        values = with_nan_kept(call)
        return {name: values[name] for name, _ in self.outputs}


def _rebuild(structure: tuple, arrays: list[Any]) -> Callable[[Sample], Any]:
    tree, *slots = structure
    remaining = iter(arrays)
    return tree.unflatten(next(remaining) if slot is None else slot.value for slot in slots)
