"""Working both when called directly and under `jit`, `vmap` or `grad`."""

import hashlib
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from rua_jax.errors import InputError, suggest
from rua_jax.kernels.random import Stream

Key = int | ArrayLike

with jax.core.eval_context():
    _UNTRACED = jax.extend.core.get_opaque_trace_state()


def tracing() -> bool:
    """Whether a JAX transformation is running, so that values cannot be read on the host."""
    return jax.extend.core.get_opaque_trace_state() != _UNTRACED


def arrays() -> Any:
    """The array module for glue code: on the host, each `jnp` operation would be compiled."""
    return jnp if tracing() else np


def concrete(tree: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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


def fingerprint(function: Callable, *arguments: Any, what: str, names: list[str]) -> str:
    """Trace a user's function, and digest what it computes now.

    JAX reuses compiled code for the same function object, even if a global or an array that the
    function reads has changed since. Keeping this digest in a static field prevents that.
    """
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
    digest = hashlib.blake2b(str(program).encode(), digest_size=16)
    for constant in program.consts:
        if not concrete(constant):
            digest.update(str(id(constant)).encode())
        elif jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
            digest.update(str(constant).encode())
        else:
            digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def as_stream(key: Key) -> Stream:
    """The random stream of a seed or a JAX key. `0` and `jax.random.key(0)` give the same one."""
    stream: Any = None
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if -(2**63) <= int(key) < 2**64:
            stream = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    elif isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            stream = jax.random.bits(key, (2,), jnp.uint32)
            if jax.random.key_impl(key) == "threefry2x32":
                stream = jax.random.key_data(key)
        elif key.dtype == np.uint32 and key.shape == (2,):
            stream = key
        elif jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            stream = jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    if stream is None:
        raise InputError(f"key must be an integer seed or a single JAX key, not {key!r}.")
    return stream
