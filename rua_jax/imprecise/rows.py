"""Pytrees whose leaves share a first axis: picking rows, joining them, and working in tiles."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from rua_jax.tracing import arrays


def take(tree: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: arrays().asarray(leaf[rows]), tree)


def join(trees: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def stack(trees: Iterable[PyTree]) -> PyTree:
    """Each tree becomes one row."""
    return jax.tree.map(lambda *rows: np.stack(rows), *trees)


def tiles(count: int, size: int) -> Iterator[tuple[Int[np.ndarray, " size"], int]]:
    """Indices padded with repeats, and how many of them are real."""
    for start in range(0, count, size):
        yield np.minimum(np.arange(start, start + size), count - 1), min(size, count - start)


def by_tiles(function: Callable[[Any], PyTree], rows: np.ndarray, size: int) -> PyTree:
    """`function(rows)`, on the host. It sees only `size` rows at a time, so it compiles once."""
    return join(
        take(jax.device_get(function(rows[index])), slice(real))
        for index, real in tiles(len(rows), size)
    )
