"""Differentiating a user's model in whichever mode it allows, or by differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from rua_jax.errors import InputError


def jacobian(function: Callable[[PyTree], tuple[Array, Any]], at: PyTree) -> tuple[PyTree, Any]:
    """Of the first output, and the second as it is. A `while_loop` allows only forward mode."""
    for differentiate in (jax.jacrev, jax.jacfwd):
        try:
            return differentiate(function, has_aux=True)(at)
        except InputError:
            raise
        except (ValueError, NotImplementedError) as error:
            cause = error
    raise InputError(
        "This needs the gradient of g, which JAX cannot take. For pf itself the default method, "
        "SubsetSimulation, CrossEntropy, AKMCS and AKMCMC need none; nor does NISS for a design. "
        f"({cause})"
    ) from cause


def differences(
    function: Callable[[Array], Float[Array, " m"]], at: Float[Array, " n"], step: float
) -> tuple[Float[Array, "m n"], Float[Array, " m"]]:
    """Central differences, and the value, from one batch of 2 n + 1 calls.

    In normal scores a step has no units, and it never leaves a variable's range.
    """
    moves = step * jnp.eye(len(at))
    values = jax.vmap(function)(jnp.concatenate([at[None], at + moves, at - moves]))
    ahead, behind = jnp.split(values[1:], 2)
    return (ahead - behind).T / (2 * step), values[0]
