"""Derivatives of minima and maxima that survive compilation.

JAX finds the winner of a `min` by testing each entry for equality with the result. XLA may compute
an entry twice with different rounding. Then nothing is equal, and the derivative is NaN or, worse,
zero. Here the winner is found by comparing the entries with each other.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array


def _of_two(wins: Callable, x: Array, y: Array) -> Array:
    return jnp.where(wins(x, y) | jnp.isnan(x), x, y)


def _along(winner: Callable, x: Array, axes: tuple[int, ...], **_: Any) -> Array:
    for axis in sorted(axes, reverse=True):
        x = jnp.take_along_axis(x, winner(x, axis, keepdims=True), axis).squeeze(axis)
    return x


_REPLACEMENTS: dict[str, Callable] = {
    "min": functools.partial(_of_two, jnp.less_equal),
    "max": functools.partial(_of_two, jnp.greater_equal),
    "reduce_min": functools.partial(_along, jnp.argmin),
    "reduce_max": functools.partial(_along, jnp.argmax),
}


def _rewrite_step(step: core.JaxprEqn) -> core.JaxprEqn:
    replacement = _REPLACEMENTS.get(step.primitive.name)
    given: list[Any] = [variable.aval for variable in step.invars]
    if replacement and jnp.issubdtype(given[0].dtype, jnp.floating) and given[0].size:
        program = jax.make_jaxpr(functools.partial(replacement, **step.params))(*given)
        return step.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": program})
    return step.replace(params={name: _rewrite(value) for name, value in step.params.items()})


def _rewrite(value: Any) -> Any:
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_rewrite(value.jaxpr))
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=[_rewrite_step(step) for step in value.eqns])
    return tuple(map(_rewrite, value)) if type(value) is tuple else value


def with_sound_extrema(function: Callable[[Array], Array], argument: Array) -> Array:
    """`function(argument)`, to be differentiated."""
    (value,) = core.jaxpr_as_fun(_rewrite(jax.make_jaxpr(lambda x: function(x))(argument)))(
        argument
    )
    return value
