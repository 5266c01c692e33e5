"""Stopping a solver's runs, and bringing the reason out of compiled code.

Runs start in callbacks, on threads that Ctrl-C does not reach, and XLA turns whatever a callback
raises into text. So a `Switch` tells the runs to stop, and a `stoppable` verb raises
the cause as itself.
"""

import atexit
import collections
import contextlib
import functools
import logging
import os
import secrets
import shutil
import signal
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ParamSpec, TypeVar

from jax._src import dispatch

from rua_jax.errors import AnalysisError

log = logging.getLogger("rua_jax")

P = ParamSpec("P")
R = TypeVar("R")

_PATIENCE_SECONDS = 3.0


class Stopped(Exception):
    """Ends a compiled program from inside a callback."""


class _Shared:
    def __init__(self) -> None:
        self.switches: weakref.WeakSet[Switch] = weakref.WeakSet()
        self.causes: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=8)
        # For each analysis under way, the first few reasons for failed runs.
        self.reasons: dict[object, list[str]] = {}
        # The process that listens for signals, its pipe, and the descriptor that it displaced.
        self.listener: tuple[int, int, int] | None = None
        self.afterwards: set[Callable[[], None]] = set()
        self.lock = threading.RLock()


_shared = _Shared()


@functools.cache
def _lease_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="rua-leases-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class Switch:
    """Once tripped it stays so. Workers in other processes see its lease, a file, vanish."""

    def __init__(self) -> None:
        self.cause: BaseException | None = None
        # While an analysis unwinds, its other threads must not begin further batches.
        self.held = False
        self.batches = 0
        self._lease: Path | None = None
        self._tag = f"[stop {secrets.token_hex(4)}]"
        with _shared.lock:
            _shared.switches.add(self)

    def lease(self) -> Path:
        with _shared.lock:
            if self._lease is None:
                self._lease = _lease_folder() / secrets.token_hex(8)
                self._lease.parent.mkdir(mode=0o700, exist_ok=True)
                if self.cause is None:
                    self._lease.touch()
            return self._lease

    def trip(self, cause: BaseException) -> None:
        with _shared.lock:
            if self.cause is None:
                self.cause, self.held = cause, bool(_shared.reasons)
                if self._lease is not None:
                    self._lease.unlink(missing_ok=True)

    def check(self) -> None:
        _hear_interrupt()
        if self.cause is not None:
            raise self.cause

    @contextlib.contextmanager
    def batch(self) -> Iterator[None]:
        """An error in one batch stops those on the other threads."""
        with _shared.lock:
            self.batches += 1
        try:
            self.check()
            yield
        except BaseException as error:
            self.trip(error)
            raise
        finally:
            with _shared.lock:
                self.batches -= 1

    def stopped(self, error: BaseException) -> Stopped:
        """To raise in a callback in place of `error`."""
        cause = self.cause or error
        _shared.causes.append((self._tag, cause))
        return Stopped(f"{self._tag} {type(cause).__name__}: {cause}")


def lapsed(lease: Path) -> bool:
    """Never, for a worker on a machine that cannot see the lease's folder."""
    _hear_interrupt()
    return not lease.exists() and lease.parent.exists()


def report_failure(reason: str) -> None:
    with _shared.lock:
        for reasons in _shared.reasons.values():
            if not reasons:
                reasons.append(reason)


def afterwards(action: Callable[[], None]) -> None:
    """Done once, when the analysis under way ends. Outside one it is never done."""
    with _shared.lock:
        if _shared.reasons:
            _shared.afterwards.add(action)


def _trip_all(cause: BaseException) -> None:
    with _shared.lock:
        for switch in list(_shared.switches):
            switch.trip(cause)


def _hear_interrupt() -> None:
    if _shared.listener is None:
        return
    with _shared.lock:
        if _shared.listener is None or _shared.listener[0] != os.getpid():
            return
        _, pipe, displaced = _shared.listener
        try:
            signals = os.read(pipe, 256)
        except BlockingIOError:
            return
        if displaced >= 0:
            with contextlib.suppress(OSError):
                os.write(displaced, signals)
    if signal.SIGINT in signals and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        _trip_all(KeyboardInterrupt())


@contextlib.contextmanager
def _listening() -> Iterator[None]:
    """Python's handlers wait while the main thread is inside XLA, but its wake-up pipe does not."""
    main = threading.current_thread() is threading.main_thread()
    if not (main and _shared.switches and _shared.listener is None and os.name == "posix"):
        yield
        return
    ends = os.pipe()
    for end in ends:
        os.set_blocking(end, False)
    displaced = signal.set_wakeup_fd(ends[1], warn_on_full_buffer=False)
    _shared.listener = os.getpid(), ends[0], displaced
    try:
        yield
    finally:
        signal.set_wakeup_fd(displaced)
        _hear_interrupt()
        with _shared.lock:
            _shared.listener = None
        for end in ends:
            os.close(end)


def _wait_for_runs() -> None:
    """Until programs are killed. A Python function cannot be, so the wait is bounded."""
    with _shared.lock:
        tripped = [switch for switch in _shared.switches if switch.cause is not None]
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while any(switch.batches for switch in tripped) and time.monotonic() < deadline:
        time.sleep(0.01)
    if tripped:
        # JAX keeps the failed program's token, and would raise its error again at exit.
        dispatch.runtime_tokens.clear()


@contextlib.contextmanager
def _stopping() -> Iterator[None]:
    own, cause = object(), None
    with _shared.lock:
        reasons = _shared.reasons[own] = []
    try:
        with _listening():
            yield
    except AnalysisError as error:
        if reasons and reasons[0] not in str(error):
            error.args = (f"{error}\n{reasons[0]}",)
        raise
    except Exception as error:
        cause = next((c for tag, c in list(_shared.causes) if tag in str(error)), None)
        if cause is None:
            raise
        _shared.causes.clear()
        _wait_for_runs()
    except (KeyboardInterrupt, SystemExit) as error:
        _trip_all(error)
        _wait_for_runs()
        raise
    finally:
        with _shared.lock:
            del _shared.reasons[own]
            actions, _shared.afterwards = _shared.afterwards, set()
        for action in actions:
            action()
    if cause is not None:
        raise cause from cause.__cause__


def stoppable(verb: Callable[P, R]) -> Callable[P, R]:
    """For each verb that runs a model. Its `AnalysisError` also gains why a run failed."""

    @functools.wraps(verb)
    def stoppable_verb(*arguments: P.args, **options: P.kwargs) -> R:
        with _stopping():
            return verb(*arguments, **options)

    return stoppable_verb
