"""Control over what XLA fuses on a CPU."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

T = TypeVar("T")


def compute_once(compute: Callable[[], T]) -> T:
    """Store `compute()` in memory instead of repeating it inside each of its consumers.

    XLA copies a chain of cheap operations, however long, into every fusion that reads it, and
    drops optimisation barriers before it does so. It does not look through a conditional.
    """
    traced = jax.jit(compute)

    def placeholder() -> T:
        return jax.tree.map(jnp.zeros_like, traced.eval_shape())

    return lax.cond(lax.optimization_barrier(True), traced, placeholder)


def sums(terms: Sequence[Float[Array, " n"]]) -> list[Float[Array, ""]]:
    """The sum of each vector, all in one pass."""

    def add(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [a + b for a, b in zip(left, right, strict=True)]

    return lax.reduce(list(terms), [0.0] * len(terms), add, (0,))
