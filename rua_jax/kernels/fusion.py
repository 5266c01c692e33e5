"""Control over what XLA fuses on a CPU."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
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


_rows_p = Primitive("row_by_row")


def row_by_row(function: Callable, row: Float[Array, " n"], width: int, *options: Any) -> Array:
    """`function(row, *options)`, a vector of `width` numbers, for a search of uneven length.

    Under `vmap` every row would wait for the slowest, and XLA would compile and launch each line
    by itself. On a CPU this is one kernel instead, which takes the rows in turn. It has no
    derivative, and must call no library: no sort, factorisation or matrix product.
    """
    return _rows_p.bind(row, function=function, width=width, options=options)


def _over_rows(
    mapping: Callable, rows: Array, *, function: Callable, width: int, options: tuple
) -> Array:
    values = mapping(lambda row: function(row, *options), rows.reshape(-1, rows.shape[-1]))
    return values.reshape(*rows.shape[:-1], width)


def _together(function: Callable, rows: Array) -> Array:
    return jax.vmap(function)(rows)


def _in_turn(function: Callable, rows: Array) -> Array:
    # XLA aborts if the kernel has an unused argument: one with no rows, or a folded constant.
    if not len(rows):
        return _together(function, rows)
    values = jax.jit(functools.partial(lax.map, function))(lax.optimization_barrier(rows))
    return set_xla_metadata(values, xla_cpu_small_call="true", inlineable="false")


_rows_p.def_impl(functools.partial(_over_rows, _together))
_rows_p.def_abstract_eval(lambda rows, width, **_: rows.update(shape=(*rows.shape[:-1], width)))
batching.primitive_batchers[_rows_p] = lambda values, axes, **params: (
    _rows_p.bind(jnp.moveaxis(values[0], axes[0], 0), **params),
    0,
)
for _platform, _mapping in (("cpu", _in_turn), (None, _together)):
    _rule = mlir.lower_fun(functools.partial(_over_rows, _mapping), multiple_results=False)
    mlir.register_lowering(_rows_p, _rule, _platform)
