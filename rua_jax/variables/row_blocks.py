"""Rows of measurements packed into a few shapes, so that more data seldom need new code."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rua_jax.variables.columns import Table

Rows = Int[np.ndarray, " rows"]
Packed = TypeVar("Packed")


class Blocks(NamedTuple):
    """Each field has a first axis for the blocks. The first `count` rows of a block are real."""

    count: Any
    values: dict[str, Any]
    measured: dict[str, Any]


def _padded_size(size: int) -> int:
    """The next of 1, 4, 16 and so on."""
    return 4 ** (((size - 1).bit_length() + 1) // 2)


def by_pattern(measured: Bool[np.ndarray, "rows cells"], least: int) -> Iterator[Rows]:
    """The rows that share each pattern of at least `least` measured cells."""
    rows = np.flatnonzero(measured.sum(axis=1) >= least)
    if rows.size:
        keys = np.packbits(measured[rows], axis=1)
        order = np.lexsort(keys.T)
        changes = np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(axis=1))
        yield from np.split(rows[order], changes + 1)


def pad_blocks(packed: Packed) -> Packed:
    """With blocks of zeros added."""

    def pad(array: np.ndarray) -> np.ndarray:
        shape = (_padded_size(len(array)) - len(array), *array.shape[1:])
        return np.concatenate([array, np.zeros(shape, array.dtype)])

    return jax.tree.map(pad, packed)


def _filled(column: np.ndarray) -> np.ndarray:
    """With a value seen elsewhere in each missing cell, which keeps derivatives finite."""
    missing = np.isnan(column)
    seen = np.take_along_axis(column, missing.argmin(axis=0, keepdims=True), axis=0)
    return np.where(missing, np.nan_to_num(seen, nan=1.0), column)


def pack(table: Table, groups: list[Rows]) -> Blocks:
    """No block mixes the rows of two groups. Its size bounds the memory needed for a setting."""
    typical = sum(map(len, groups)) / len(groups)
    size = 4 if typical <= 4 else 16 if typical <= 256 else 64
    starts = [np.arange(0, len(rows), size) for rows in groups]
    picked, counts = [], []
    for rows, start in zip(groups, starts, strict=True):
        picked.append(rows[np.minimum(start[:, None] + np.arange(size), len(rows) - 1)])
        counts.append(np.minimum(len(rows) - start, size))
    index = np.concatenate(picked)
    values = {name: _filled(column)[index] for name, column in table.items()}
    measured = {name: ~np.isnan(column)[index] for name, column in table.items()}
    return pad_blocks(Blocks(np.concatenate(counts), values, measured))


def sum_blocks(term: Callable[[Any], Array], packed: Any) -> Float[Array, ""]:
    """The sum of `term` over the blocks, one at a time. Those with a `count` of 0 cost nothing."""
    if len(packed.count) == 1:
        return term(jax.tree.map(lambda array: jnp.asarray(array)[0], packed))

    def add(total: Array, block: Any) -> tuple[Array, None]:
        return lax.cond(block.count > 0, lambda: total + term(block), lambda: total), None

    return lax.scan(add, jnp.zeros(()), packed)[0]


def sum_rows(block: Blocks, values: Float[Array, " rows"]) -> Float[Array, ""]:
    return jnp.where(jnp.arange(len(values)) < block.count, values, 0.0).sum()
