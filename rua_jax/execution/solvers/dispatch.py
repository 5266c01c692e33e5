"""Sending runs to an executor, or making them here, and taking each back as it finishes."""

import abc
import contextlib
import importlib
import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from pathlib import Path
from typing import Any, NamedTuple

from rua_jax.errors import AnalysisError, InputError
from rua_jax.execution.solvers.flat_rows import Rows, Shapes
from rua_jax.execution.solvers.halting import Switch

_POLL_SECONDS, _PATIENCE_SECONDS = 0.05, 2.0


class Outcome(NamedTuple):
    """Of one run, or one call of a vectorised function. A failed one has a `reason`, not `rows`."""

    outputs: Shapes | None = None
    rows: Rows | None = None
    reason: str = ""
    attempts: int = 1


class Order(NamedTuple):
    """What a job needs besides its rows. The `outputs` are None until they are known."""

    inputs: Shapes
    outputs: Shapes | None
    guessed: bool
    lease: Path | None


class Job(abc.ABC):
    """The part of a wrapper that travels to the workers."""

    vectorized = False
    # Whether it starts a program, which a lease can stop.
    leased = False

    @abc.abstractmethod
    def __call__(self, order: Order, rows: Rows) -> Outcome: ...


def _work(job: Job, order: Order, blocks: list[Rows]) -> tuple[list[Outcome], float]:
    started = time.perf_counter()
    return [job(order, rows) for rows in blocks], (time.perf_counter() - started) / len(blocks)


class _Portable:
    """A job that is pickled by value, if cloudpickle is there: so lambdas and scripts can go."""

    def __init__(self, job: Job) -> None:
        self.job, self.pickled = job, b""

    def __call__(self, order: Order, rows: Rows) -> Outcome:
        return self.job(order, rows)

    def __reduce__(self) -> tuple:
        if not self.pickled:
            try:
                pickler = importlib.import_module("cloudpickle")
            except ImportError:
                pickler = pickle
            try:
                self.pickled = pickler.dumps(self.job)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise InputError(
                    f"The model cannot be sent to another process ({error}). Define it at the top "
                    "of a module that the workers can import, or install cloudpickle."
                ) from error
        return pickle.loads, (self.pickled,)


def checked_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):
        # A Dask client. Were its tasks pure, it would answer a second try with the first.
        return executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), or a "
            f"Dask client; not {executor!r}."
        )
    return executor


Deliver = Callable[[int, list[Outcome], float], None]


@contextlib.contextmanager
def _holding(lock: threading.RLock, switch: Switch) -> Iterator[None]:
    while not lock.acquire(timeout=_POLL_SECONDS):
        switch.check()
    try:
        yield
    finally:
        lock.release()


def run_here(
    job: Job,
    order: Order,
    tasks: list[list[Rows]],
    deliver: Deliver,
    switch: Switch,
    lock: threading.RLock,
) -> None:
    """One at a time, though batches come from several threads: solvers often have global state."""
    with _holding(lock, switch):
        for number, blocks in enumerate(tasks):
            switch.check()
            deliver(number, *_work(job, order, blocks))


def run_on(
    executor: Executor,
    job: Job,
    order: Order,
    tasks: list[list[Rows]],
    deliver: Deliver,
    switch: Switch,
) -> None:
    pending: dict[Future, int] = {}
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    portable: Any = _Portable(job)

    def collect(patience: float) -> None:
        with contextlib.suppress(queue.Empty):
            future = finished.get(timeout=patience)
            deliver(pending[future], *future.result())
            del pending[future]
        switch.check()

    try:
        for number, blocks in enumerate(tasks):
            future = executor.submit(_work, portable, order, blocks)
            pending[future] = number
            future.add_done_callback(finished.put)
            collect(0)
        while pending:
            collect(_POLL_SECONDS)
    except BaseException as error:
        cause = error
        if isinstance(error, BrokenExecutor | CancelledError):
            cause = AnalysisError(
                f"The executor lost a worker or was shut down ({error!r}). A solver that can bring "
                "down its process belongs in a rua.ExternalModel."
            )
        switch.trip(cause)
        _salvage(pending, deliver)
        if cause is error:
            raise
        raise cause from error


def _salvage(pending: dict[Future, int], deliver: Deliver) -> None:
    """Drops the runs that have not begun, and keeps those that still finish."""

    def keep(future: Future) -> None:
        if not future.cancelled() and future.exception() is None:
            deliver(pending[future], *future.result())

    begun = [future for future in reversed(pending) if not future.cancel()]
    done, late = wait(begun, _PATIENCE_SECONDS)
    for future in done:
        keep(future)
    for future in late:
        future.add_done_callback(keep)
