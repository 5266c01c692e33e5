"""What an analysis has done so far: the latest state of each piece of its work, in order.

A resumed analysis runs from its first line, and each piece picks up its own entry. Work inside a
stage has entries too, until that stage is done.
"""

import contextlib
import dataclasses
import hashlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from rua_jax.execution.model import Model
from rua_jax.execution.resuming.packing import pack, unpack
from rua_jax.tracing import tracing

# A crash loses at most this much work beyond the stage in hand. Writing takes at most this share.
LEAST_INTERVAL, MOST_WRITING = 0.25, 0.05
_SKETCH_SIZE = 64
# Another CPU rounds differently: by this much of a number, and of the largest beside it.
_OWN_ROUNDING, _SHARED_ROUNDING = 1e-9, 1e-12
# The first changes no number. The second can hold addresses, and the analysis has its own digest.
_IGNORED_FIELDS = ("progress", "fingerprint")


class Work(NamedTuple):
    """Marks work that may be skipped: it changes nothing but its state, and reads only `given`.

    In `strict` work, and within it, a state that has `nans` is not saved. A solver that failed may
    succeed next time, and must be asked again. Work that cannot tell is dropped if what it leads to
    has them. Unless `nested`, nothing inside a stage is saved.
    """

    name: str
    given: Any
    nans: Callable[[Any], Any] | None = None
    strict: bool = False
    nested: bool = True


class _Signature(NamedTuple):
    """A digest of all that is exact, and a few sums of each array of floats."""

    exact: str
    sketch: np.ndarray


@dataclasses.dataclass
class _Entry:
    """`state` is None before the first is known. `inner` is the work since that state."""

    signature: _Signature
    state: Any
    inner: list["_Entry"]
    packed: bytes | None = None

    def as_bytes(self) -> bytes | None:
        if self.packed is None and self.state is not None:
            self.packed, self.state = pack(self.state), None
        return self.packed


def _stored(entries: list[_Entry]) -> list:
    return [[*entry.signature, entry.as_bytes(), _stored(entry.inner)] for entry in list(entries)]


def _restored(stored: list) -> list[_Entry]:
    return [
        _Entry(_Signature(exact, sketch), None, _restored(inner), packed)
        for exact, sketch, packed, inner in stored
    ]


class Journal:
    def __init__(self, stored: list, write: Callable[[list], None]) -> None:
        self.entries, self.write, self.changed = _restored(stored), write, False
        self.due = time.monotonic() + LEAST_INTERVAL

    def note_change(self) -> None:
        self.changed = True
        if time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        if not self.changed:
            return
        started, self.changed = time.monotonic(), False
        try:
            self.write(_stored(self.entries))
        except KeyboardInterrupt:
            self.changed = True
            raise
        now = time.monotonic()
        self.due = now + max(LEAST_INTERVAL, (now - started) / MOST_WRITING)


class Scope:
    """A list of entries, which the work that runs in it takes one after another."""

    def __init__(self, journal: Journal, entries: list[_Entry], strict: bool = False) -> None:
        self.journal, self.entries, self.strict, self.taken = journal, entries, strict, 0
        self.first_blind: int | None = None


_local = threading.local()


def _current_scope() -> Scope | None:
    return getattr(_local, "scope", None)


def saving() -> bool:
    return _current_scope() is not None and not tracing()


def within_analysis() -> bool:
    return hasattr(_local, "scope")


@contextlib.contextmanager
def entered(scope: Scope | None) -> Iterator[None]:
    """For this thread. With None, nothing is saved."""
    outer = dict(vars(_local))
    _local.scope = scope
    try:
        yield
    finally:
        vars(_local).clear()
        vars(_local).update(outer)


class Bookmark:
    """The next entry of the current scope. One left by other work is dropped."""

    def __init__(self, work: Work) -> None:
        scope = _current_scope()
        assert scope is not None
        self.work, self.scope, self.position = work, scope, scope.taken
        self.strict, self.spoilt = scope.strict or work.strict, False
        scope.taken += 1
        if work.nans is None and scope.first_blind is None:
            scope.first_blind = self.position
        signature, room = _signature(work)
        if self.position == len(scope.entries):
            scope.entries.append(_Entry(signature, None, []))
        elif not _agree(self.entry.signature, signature, room):
            scope.entries[self.position] = _Entry(signature, None, [])

    @property
    def entry(self) -> _Entry:
        return self.scope.entries[self.position]

    def recall(self) -> Any:
        packed = self.entry.as_bytes()
        return None if packed is None else unpack(packed)

    def inner_scope(self) -> Scope:
        return Scope(self.scope.journal, self.entry.inner, self.strict)

    def stage(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        inner, nans = self.inner_scope(), self.work.nans
        with entered(inner if self.work.nested and not self.spoilt else None):
            state = compute(*arguments)
        if self.spoilt:
            return state
        self.spoilt = self.strict and nans is not None and bool(np.any(nans(state)))
        if not self.spoilt:
            # One assignment, so that Ctrl-C cannot pair a state with another stage's inner work.
            self.scope.entries[self.position] = _Entry(self.entry.signature, state, [])
            self.scope.journal.note_change()
        elif inner.first_blind is not None:
            del inner.entries[inner.first_blind :]
            self.scope.journal.note_change()
        return state

    def close(self) -> None:
        """The caller is free to change the last state, so it is copied now."""
        self.entry.as_bytes()


def _signature(work: Work) -> tuple[_Signature, np.ndarray]:
    """Also the room for rounding in each number of the sketch."""
    exact, sums, rooms = hashlib.sha256(work.name.encode()), [np.zeros(0)], [np.zeros(0)]
    for leaf in _leaves(work.given):
        if isinstance(leaf, str):
            exact.update(f"{leaf};".encode())
            continue
        exact.update(f"{leaf.dtype}{leaf.shape}".encode())
        if leaf.dtype.kind != "f":
            exact.update(leaf.tobytes())
        elif leaf.size:
            finite = np.isfinite(leaf)
            if not finite.all():
                exact.update(np.where(finite, 0, np.nan_to_num(leaf, nan=1.0)).tobytes())
            own, sizes = _sketch(np.where(finite, leaf, 0.0).ravel())
            sums.append(own)
            rooms.append(_OWN_ROUNDING * sizes + _SHARED_ROUNDING * sizes.max())
    return _Signature(exact.hexdigest(), np.concatenate(sums)), np.concatenate(rooms)


def _sketch(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(values) <= _SKETCH_SIZE:
        return values, np.abs(values)
    # Unequal weights, so that the order counts.
    weighted = values * np.linspace(0.5 / len(values), 1 / len(values), len(values))
    edges = np.arange(_SKETCH_SIZE) * len(values) // _SKETCH_SIZE
    return np.add.reduceat(weighted, edges), np.add.reduceat(np.abs(weighted), edges)


def _agree(saved: _Signature, wanted: _Signature, room: np.ndarray) -> bool:
    return saved.exact == wanted.exact and bool(np.all(abs(saved.sketch - wanted.sketch) <= room))


def _leaves(value: Any) -> Iterator[str | np.ndarray]:
    """Arrays, and words for the rest. Functions are left to the identity of the analysis."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | int):
        # A number that was traced once comes back as an array.
        yield np.asarray(value)
        return
    yield value if isinstance(value, str) else type(value).__name__
    parts: Any = ()
    if isinstance(value, Model):
        parts = repr(value.outputs), value.arrays
    elif isinstance(value, eqx.Module) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        parts = [getattr(value, name) for name in names if name not in _IGNORED_FIELDS]
    elif isinstance(value, dict):
        parts = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, tuple | list):
        parts = value
    for part in parts:
        yield from _leaves(part)
