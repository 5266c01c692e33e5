"""Working both when called directly and under `jit`, `vmap` or `grad`."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from rua_jax.errors import InputError
from rua_jax.kernels.compiling import arrays, tracing
from rua_jax.kernels.random import Stream

__all__ = ["Key", "arrays", "as_stream", "concrete", "readable", "same_trees", "tracing"]

Key = int | ArrayLike


def readable(value: Any) -> Any:
    """For glue code: a NumPy array on the host."""
    return arrays().asarray(value)


def concrete(tree: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def same_trees(first: PyTree, second: PyTree) -> bool:
    (a, a_tree), (b, b_tree) = map(jax.tree.flatten, (first, second))
    return a_tree == b_tree and all(map(np.array_equal, a, b))  # type: ignore[operator]


def as_stream(key: Key) -> Stream:
    """The random stream of a seed or a JAX key. `0` and `jax.random.key(0)` give the same one."""
    stream: Any = None
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if -(2**63) <= int(key) < 2**64:
            stream = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    elif isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            own = jax.random.key_impl(key) == "threefry2x32"
            stream = jax.random.key_data(key) if own else jax.random.bits(key, (2,), jnp.uint32)
        elif key.dtype == np.uint32 and key.shape == (2,):
            stream = key
        elif jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            stream = jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    if stream is None:
        raise InputError(f"key must be an integer seed or a single JAX key, not {key!r}.")
    return stream
