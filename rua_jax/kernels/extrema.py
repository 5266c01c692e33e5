"""Minima and maxima whose derivatives and NaNs survive compilation.

JAX finds the winner of a `min` by testing each entry for equality with the result. XLA may compute
an entry twice with different rounding. Then nothing is equal, and the derivative is NaN or, worse,
zero. Here the winner is found by comparing the entries with each other.

On a CPU, XLA also hands large reductions to a library that skips NaN, which would make a sample
without a value look safe.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree


def _of_two(wins: Callable, x: Array, y: Array) -> Array:
    return jnp.where(wins(x, y) | jnp.isnan(x), x, y)


def _along(winner: Callable, x: Array, axes: tuple[int, ...], **_: Any) -> Array:
    for axis in sorted(axes, reverse=True):
        x = jnp.take_along_axis(x, winner(x, axis, keepdims=True), axis).squeeze(axis)
    return x


def keeping_nan(how: str, x: Any, axes: Any = None, **_: Any) -> Any:
    """`how` is "min" or "max". NumPy's own need no help."""
    value = getattr(x, how)(axis=axes)
    return jnp.where(jnp.isnan(x).any(axes), jnp.nan, value) if isinstance(x, jax.Array) else value


Replacements = dict[str, Callable]

_FOR_DERIVATIVES: Replacements = {
    "min": functools.partial(_of_two, jnp.less_equal),
    "max": functools.partial(_of_two, jnp.greater_equal),
    "reduce_min": functools.partial(_along, jnp.argmin),
    "reduce_max": functools.partial(_along, jnp.argmax),
}
_FOR_NAN: Replacements = {
    f"reduce_{how}": functools.partial(keeping_nan, how) for how in ("min", "max")
}


def _rewrite_step(step: core.JaxprEqn, replacements: Replacements) -> core.JaxprEqn:
    replacement = replacements.get(step.primitive.name)
    given: list[Any] = [variable.aval for variable in step.invars]
    if replacement and jnp.issubdtype(given[0].dtype, jnp.floating) and given[0].size:
        program = jax.make_jaxpr(functools.partial(replacement, **step.params))(*given)
        return step.replace(primitive=core.primitives.closed_call_p, params={"call_jaxpr": program})
    return step.replace(params={k: _rewrite(v, replacements) for k, v in step.params.items()})


def _rewrite(value: Any, replacements: Replacements) -> Any:
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_rewrite(value.jaxpr, replacements))
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=[_rewrite_step(step, replacements) for step in value.eqns])
    return tuple(_rewrite(part, replacements) for part in value) if type(value) is tuple else value


def _rewritten(function: Callable, argument: PyTree, replacements: Replacements) -> PyTree:
    program, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(argument)
    values = core.jaxpr_as_fun(_rewrite(program, replacements))(*jax.tree.leaves(argument))
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def with_sound_extrema(function: Callable[[Array], Array], argument: Array) -> Array:
    """`function(argument)`, to be differentiated."""
    return _rewritten(function, argument, _FOR_DERIVATIVES)


def may_lose_nan(program: core.Jaxpr) -> bool:
    own = any(step.primitive.name in _FOR_NAN for step in program.eqns)
    return own or any(map(may_lose_nan, core.subjaxprs(program)))


def with_nan_kept(function: Callable[[], PyTree]) -> PyTree:
    return _rewritten(lambda _: function(), (), _FOR_NAN)
