"""Mapping a function over rows, in cache-sized chunks, on every core or device.

XLA runs a loop of small chunks on one core. Called directly, `map_rows` therefore gives each core
a share of the chunks, from a host thread; or each device, if there are several. Under a
transformation it is a single loop.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Int, PyTree
from threadpoolctl import ThreadpoolController

from rua_jax.execution.devices import device_count, on_each_device, on_same_device
from rua_jax.execution.rehearsal import work_begins
from rua_jax.kernels.compiling import core_count, on_every_core
from rua_jax.tracing import arrays, tracing

RowFunction = Callable[[Any], PyTree]
Count = Int[ArrayLike, ""]

# With several shares each, a core that runs ahead takes work from one that is held up.
_MOST_CHUNKS_PER_SHARE = 64


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def worker_count() -> int:
    """The devices; or, for a single CPU device, the cores that this process may use."""
    return device_count() if device_count() > 1 or not _on_cpu() else core_count()


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="rua_jax")


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)

    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> AbstractContextManager:
    """For small NumPy algebra between chunks: BLAS's idle threads spin on the cores they need."""
    return _blas().limit(limits=1)


def chunk_size(rows: int, calls_per_row: int = 1) -> int:
    """Rows a chunk. A divisor of `rows` is preferred, since a remainder is compiled separately."""
    most = max(1, (8192 if _on_cpu() else 2**20) // calls_per_row)
    if not (_on_cpu() or tracing()):
        # An accelerator's chunk is so large that it would leave the others none.
        most = min(most, -(-rows // device_count()))
    if rows <= most:
        return rows
    return next((size for size in range(most, most // 4, -1) if rows % size == 0), most)


def _map_chunks(function: RowFunction, chunks: PyTree, count: Count) -> PyTree:
    """The function's values in the first `count` chunks, and zeros in the others."""
    evaluate = jax.jit(jax.vmap(function))
    length = jax.tree.leaves(chunks)[0].shape[0]
    shapes = evaluate.eval_shape(jax.tree.map(lambda leaf: leaf[0], chunks))

    def fill(index: Count, values: PyTree) -> PyTree:
        chunk = evaluate(jax.tree.map(lambda leaf: leaf[index], chunks))
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), values, chunk)

    empty = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)


def _share_chunks(function: RowFunction, chunks: PyTree, count: Count, brief: bool) -> PyTree:
    """`_map_chunks` across the workers. Shares are padded to one shape, and padding is not run."""
    length = jax.tree.leaves(chunks)[0].shape[0]
    workers = worker_count()
    capacity = min(-(-length // workers), _MOST_CHUNKS_PER_SHARE)
    running = int(np.asarray(count))
    pieces = max(1, min(workers, running), -(-running // capacity))
    pieces += -pieces % device_count()
    edges = running * np.arange(pieces + 1) // pieces

    def on_a_core(start: int, stop: int) -> PyTree:
        fits = start + capacity <= length
        taken = (
            slice(start, start + capacity) if fits else np.arange(start, start + capacity) % length
        )
        share = jax.tree.map(lambda leaf: leaf[taken], chunks)
        values = on_every_core(_map_chunks, brief)(function, share, np.asarray(stop - start))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: stop - start], values)

    def on_the_devices(starts: np.ndarray, counts: np.ndarray) -> PyTree:
        taken = (starts[:, None] + np.arange(capacity)) % length
        shares = jax.tree.map(lambda leaf: leaf[taken], chunks), counts
        values = on_each_device(_map_chunks, function, shares, brief)
        return jax.tree.map(lambda leaf: leaf[np.arange(capacity) < counts[:, None]], values)

    if device_count() > 1:
        rounds = edges[:-1].reshape(-1, workers), np.diff(edges).reshape(-1, workers)
        shares = list(map(on_the_devices, *rounds))
    elif pieces > 1:
        shares = list(_pool(workers).map(on_same_device(on_a_core), edges[:-1], edges[1:]))
    else:
        shares = [on_a_core(*edges)]

    def join(*parts: np.ndarray) -> np.ndarray:
        rest = np.zeros((length - edges[-1], *parts[0].shape[1:]), parts[0].dtype)
        return np.concatenate([*parts, rest])

    return jax.tree.map(join, *shares)


def map_rows(
    function: RowFunction,
    rows: PyTree,
    chunk: int,
    chunks_to_run: Count | None = None,
    brief: bool = False,
) -> PyTree:
    """`jax.vmap(function)(rows)`, `chunk` rows at a time, evaluating each row exactly once.

    Make `function` a pytree, such as an `eqx.Partial`, and new array values will not recompile it.
    `chunks_to_run` stops early without recompiling; later whole chunks are then zero. Work that is
    `brief` beside its compilation is compiled quickly rather than well.
    """
    work_begins()
    run, xp = _map_chunks if tracing() else functools.partial(_share_chunks, brief=brief), arrays()
    rows = jax.tree.map(xp.asarray, rows)
    total = jax.tree.leaves(rows)[0].shape[0]

    def part(start: int, length: int, size: int, count: Count) -> PyTree:
        def split(leaf: Any) -> Any:
            return leaf[start : start + length * size].reshape(length, size, *leaf.shape[1:])

        values = run(function, jax.tree.map(split, rows), count)
        return jax.tree.map(lambda leaf: leaf.reshape(length * size, *leaf.shape[2:]), values)

    chunk = min(chunk, total)
    whole, left = divmod(total, chunk)
    values = part(0, whole, chunk, whole if chunks_to_run is None else chunks_to_run)
    if not left:
        return values
    return jax.tree.map(lambda *both: xp.concatenate(both), values, part(total - left, 1, left, 1))


def map_padded(function: RowFunction, rows: PyTree, chunk: int, brief: bool = False) -> PyTree:
    """`map_rows` on the host, compiled once for any number of rows.

    The last chunk is filled up with repeats.
    """
    count, batch = len(jax.tree.leaves(rows)[0]), chunk * _MOST_CHUNKS_PER_SHARE * worker_count()

    def pad(leaf: np.ndarray) -> np.ndarray:
        repeats = np.asarray(leaf[-1:]).repeat(-count % chunk, axis=0)
        unused = np.zeros((-(count + len(repeats)) % batch, *leaf.shape[1:]), leaf.dtype)
        return np.concatenate([leaf, repeats, unused])

    chunks = np.asarray(-(-count // chunk))
    values = map_rows(function, jax.tree.map(pad, rows), chunk, chunks, brief)
    return jax.tree.map(lambda leaf: leaf[:count], values)
