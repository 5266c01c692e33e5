"""Looking at a user's function before it is compiled."""

import hashlib
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from rua_jax.errors import InputError, suggest
from rua_jax.tracing import concrete

# What JAX does to a plain integer index before it uses it.
_INDEX_ARITHMETIC: dict[str, Callable] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[int(which)],
}


class Unchanging:
    """Holds anything as a static field, comparing by identity what cannot be hashed."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key: tuple = (hash(value), value)
        except TypeError:
            self._key = (id(value),)

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unchanging) and self._key == other._key


def _check_indices(program: core.Jaxpr, what: str) -> None:
    """JAX answers an index past the end with the last element, and counting from 1 is a habit."""
    known: dict[Any, Any] = {}
    for step in program.eqns:
        values = [v.val if isinstance(v, core.Literal) else known.get(v) for v in step.invars]
        name = step.primitive.name
        if name in _INDEX_ARITHMETIC and all(value is not None for value in values):
            known[step.outvars[0]] = _INDEX_ARITHMETIC[name](*values)
        elif name == "dynamic_slice":
            shape = getattr(step.invars[0].aval, "shape", ())
            for start, size, length in zip(
                values[1:], step.params["slice_sizes"], shape, strict=True
            ):
                if start is not None and not 0 <= start <= length - size:
                    raise InputError(
                        f"{what} uses index {int(start if start > 0 else start - length)} of an "
                        f"axis with {length} elements. Indices run from 0 to {length - 1}."
                    )
    for inner in core.subjaxprs(program):
        _check_indices(inner, what)


def trace(function: Callable, *arguments: Any, what: str, names: list[str]) -> core.ClosedJaxpr:
    """A user's function as a program, with its usual faults as an `InputError`."""
    try:
        program = jax.make_jaxpr(lambda *inner: function(*inner))(*arguments)
    except KeyError as error:
        missing = error.args[0] if error.args else None
        if missing in names:
            raise
        raise InputError(
            f"{what} asks for {missing!r}, which is not an input. {suggest(missing, names)}"
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"JAX cannot trace {what}: use jax.numpy in place of numpy and math, and jnp.where in "
            f"place of if. ({str(error).splitlines()[0]})"
        ) from error
    _check_indices(program.jaxpr, what)
    return program


def fingerprint(program: core.ClosedJaxpr) -> str:
    """A digest of what a function computes now.

    JAX reuses compiled code for the same function object, even if a global or an array that the
    function reads has changed since. Keeping this digest in a static field prevents that.
    """
    digest = hashlib.blake2b(str(program).encode(), digest_size=16)
    for constant in program.consts:
        if not concrete(constant):
            digest.update(str(id(constant)).encode())
        elif jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
            digest.update(str(constant).encode())
        else:
            digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()
