"""Mapping a function over rows that each take long, and handing on each value as it comes.

They run on this process's cores, on all the devices, or as tasks on a Dask cluster.
"""

import functools
import itertools
import pickle
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from rua_jax.errors import AnalysisError, InputError
from rua_jax.execution.chunks import RowFunction, map_rows, worker_count
from rua_jax.execution.devices import device_count, on_same_device
from rua_jax.execution.versions import versions_in_words

Values = Iterator[tuple[int, np.ndarray]]

_MEMORY_SHARE = 0.5
# For a device that does not tell its memory.
_ASSUMED_BYTES = 2**32


def fitting_chunk(rows: int, bytes_each: int) -> int:
    """On a CPU one row keeps a core busy, and rows taken together all wait for the slowest."""
    if jax.default_backend() == "cpu":
        return 1
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return max(1, min(int(_MEMORY_SHARE * memory // bytes_each), -(-rows // device_count())))


def check_client(client: Any) -> None:
    if client is None:
        return
    if not all(hasattr(client, name) for name in ("submit", "scheduler_info", "cancel")):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
    if jax.process_count() > 1:
        raise InputError("Use either a Dask client or jax.distributed, and not both.")


def connect(address: str) -> Any:
    """A client of the Dask scheduler there."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'Dask is not installed. Install rua_jax with its extra, ".[dask]".'
        ) from None
    # Without an address, Dask would start a cluster of its own.
    if not address.strip():
        raise InputError("The scheduler's address is empty.")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None


def _part(rows: PyTree, start: int, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[start : start + size], rows)


def _length(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


class _Runner:
    """Takes up to a chunk for each device, from any thread, and compiles once."""

    def __init__(self, function: RowFunction, chunk: int) -> None:
        self.function, self.chunk = function, chunk
        self.lock, self.compiled = threading.Lock(), False

    def __call__(self, rows: PyTree) -> np.ndarray:
        count = _length(rows)
        taken = np.minimum(np.arange(self.chunk * device_count()), count - 1)
        full = jax.tree.map(lambda leaf: leaf[taken], rows)
        with self.lock:
            if not self.compiled:
                map_rows(self.function, full, self.chunk, np.asarray(0))
                self.compiled = True
        chunks = np.asarray(-(-count // self.chunk))
        return map_rows(self.function, full, self.chunk, chunks)[:count]


def _in_this_process(function: RowFunction, rows: PyTree, chunk: int) -> Values:
    size, threads = chunk * device_count(), worker_count() // device_count()
    run, starts = on_same_device(_Runner(function, chunk)), iter(range(0, _length(rows), size))
    if device_count() > 1:
        # Processes must meet in their programs in one order, so no other thread may start one.
        for start in starts:
            yield from enumerate(run(_part(rows, start, size)), start)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="rua_jax")
    running: dict[Any, int] = {}
    try:
        while True:
            for start in itertools.islice(starts, 2 * threads - len(running)):
                running[pool.submit(run, _part(rows, start, size))] = start
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield from enumerate(future.result(), running.pop(future))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


_UNPACKING = threading.Lock()


@functools.lru_cache(maxsize=4)
def _unpacked(parcel: bytes) -> _Runner:
    """Kept, since each unpickled copy of a function would be compiled again."""
    function, chunk, versions, digest = pickle.loads(parcel)
    if versions != versions_in_words():
        raise InputError(f"A worker has {versions_in_words()}, but the client has {versions}.")
    # A function in a module travels by name, and the worker's module may be another.
    if function.digest() != digest:
        raise InputError(
            "A worker has other code for the model. Update it, and restart the worker."
        )
    return _Runner(function, chunk)


def _task(parcel: bytes, rows: PyTree) -> np.ndarray:
    with _UNPACKING:
        run = _unpacked(parcel)
    return run(rows)


def _on_a_cluster(function: Any, rows: PyTree, chunk: int, client: Any) -> Values:
    import cloudpickle
    from distributed import as_completed

    try:
        packed = cloudpickle.dumps((function, chunk, versions_in_words(), function.digest()))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"The model cannot be sent to the workers: {error}.") from error
    # As a task's result it is sent once to each worker, and made again if they all die.
    parcel = client.submit(bytes, packed, pure=False)
    starts = {
        client.submit(_task, parcel, _part(rows, start, chunk), pure=False): start
        for start in range(0, _length(rows), chunk)
    }
    faults: list[Exception] = []
    try:
        for future in as_completed(list(starts), loop=client.loop):
            try:
                values = future.result()
            except Exception as error:
                # The other tasks go on, so that a checkpoint keeps them.
                faults.append(error)
            else:
                yield from enumerate(values, starts.pop(future))
    finally:
        if client.status == "running":
            client.cancel([parcel, *starts])
    if faults:
        raise _explained(faults) from faults[0]


def _explained(faults: list[Exception]) -> Exception:
    first = faults[0]
    if isinstance(first, InputError):
        return InputError(str(first))
    if isinstance(first, ImportError):
        return InputError(f"A worker cannot load the model: {first}. Install that there too.")
    return AnalysisError(
        f"{len(faults)} tasks failed on the cluster, the first with {type(first).__name__}: {first}"
    )


def as_finished(function: RowFunction, rows: PyTree, chunk: int, client: Any = None) -> Values:
    """Each row's number and its value, an array. A device takes `chunk` rows at once.

    On a cluster, `function.digest()` must tell whether a worker's copy computes the same.
    """
    if client is None:
        return _in_this_process(function, rows, chunk)
    return _on_a_cluster(function, rows, chunk, client)
