"""Runs that survive a crash: `checkpoint` for the user, and `analysis` for the verbs."""

import contextlib
import dataclasses
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from rua_jax.errors import InputError, true_or_false
from rua_jax.execution.devices import device_count
from rua_jax.execution.digests import digest
from rua_jax.execution.rehearsal import rehearsing
from rua_jax.execution.resuming import checkpoint_files as files
from rua_jax.execution.resuming import journal
from rua_jax.execution.resuming.checkpoint_files import CheckpointError
from rua_jax.execution.resuming.slot import Slot
from rua_jax.execution.versions import versions_in_words
from rua_jax.tracing import tracing
from rua_jax.variables.inputs import Inputs

# Raise it when a method's state, or the order of its saved work, changes.
_FORMAT = 1

T = TypeVar("T")


@dataclasses.dataclass
class _Block:
    folder: Path
    thread: int
    shared: bool
    analyses: int = 0


_block: _Block | None = None
_one_block = threading.Lock()


@contextlib.contextmanager
def checkpoint(folder: str | os.PathLike[str], *, restart: bool = False) -> Iterator[None]:
    """Saves the analyses in this block to `folder` as they go. Running it again resumes them.

    A checkpoint of any other analysis is refused. `restart=True` discards what is there.
    """
    global _block
    path, restart = _as_path(folder), true_or_false("restart", restart)
    if not _one_block.acquire(blocking=False):
        raise InputError("A checkpoint is open already, and a process can have only one.")
    try:
        with contextlib.ExitStack() as stack:
            hold = files.held(path, restart, stamp=_shared())
            _in_step(path, lambda: stack.enter_context(hold) if _writer() else None)
            if _shared():
                _in_step(path, lambda: files.read_bytes(path / files.MARKER) or b"", bytes)
            _block = _Block(path, threading.get_ident(), _shared())
            yield
    finally:
        _block = None
        _one_block.release()


def current_folder() -> Path | None:
    """That of the open checkpoint, from any thread."""
    block = _block
    return None if block is None else block.folder


def discard(folder: str | os.PathLike[str], keep_runs: bool = False) -> None:
    """Removes a checkpoint that is not open, by default with its cache of model runs."""
    if _writer():
        files.remove(_as_path(folder), keep_runs)


def discard_if_unused(folder: Path) -> None:
    """One in which nothing was saved, and which no other run holds."""
    with contextlib.suppress(CheckpointError):
        if not (folder / files.RUNS).exists() and not any(folder.glob(f"*{files.SUFFIX}")):
            discard(folder)


@contextlib.contextmanager
def analysis(verb: str, **identity: Any) -> Iterator[Slot | None]:
    """Within it, saved work goes to the next slot of the open checkpoint.

    `identity` is all that the answer depends on. A `Model` in it is a function of its `inputs`.
    An analysis inside another is saved as part of that one, and has no slot of its own.
    """
    block = _block
    if block is None or tracing() or rehearsing():
        yield None
    elif journal.within_analysis():
        with _nested(verb, identity):
            yield None
    elif threading.get_ident() != block.thread:
        # Threads come in no fixed order, so a later run could not tell which slot is whose.
        yield None
    else:
        block.analyses += 1
        where = block.folder, block.analyses
        if _shared() != block.shared:
            raise InputError("Enter jax.default_device before rua.checkpoint, and not inside it.")
        slot = _in_step(
            block.folder,
            lambda: Slot(*where, _digests(verb, identity), _writer(), _shared()),
            Slot.contents,
        )
        with slot.running():
            yield slot


def _nested(verb: str, identity: dict[str, Any]) -> contextlib.AbstractContextManager:
    """The outer analysis chose these arguments, so if they differ the work is simply done anew."""
    if not journal.saving():
        return contextlib.nullcontext()
    mark = journal.Bookmark(journal.Work(verb, _digests(verb, identity)))
    return journal.entered(mark.inner_scope())


def _digests(verb: str, identity: dict[str, Any]) -> dict[str, str]:
    inputs = identity.get("inputs")
    shapes = inputs.layout.shapes if isinstance(inputs, Inputs) else ()
    parts = {name: digest(value, shapes) for name, value in identity.items()}
    return {"versions": f"{versions_in_words()} in format {_FORMAT}", "verb": verb, **parts}


def _as_path(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"A checkpoint needs the path of a folder, not {folder!r}.")
    # Absolute, since a model may change the working directory.
    return Path(folder).expanduser().absolute()


def _shared() -> bool:
    """Inside `jax.default_device`, a process works alone."""
    return jax.process_count() > 1 and device_count() > 1


def _writer() -> bool:
    return not _shared() or jax.process_index() == 0


def _in_step(folder: Path, act: Callable[[], T], seen: Callable[[T], bytes] = lambda _: b"") -> T:
    """`act()`. Under jax.distributed, all processes then wait, and go on or fail together."""
    if not _shared():
        return act()
    from jax.experimental import multihost_utils

    def reports(content: bytes | None) -> np.ndarray:
        own = bytes(32) if content is None else hashlib.sha256(content).digest()
        return np.asarray(multihost_utils.process_allgather(np.frombuffer(own, np.uint8)))

    try:
        value = act()
    except Exception:
        reports(None)
        raise
    every = reports(seen(value))
    if failed := np.flatnonzero(~every.any(axis=1)).tolist():
        raise CheckpointError(
            f"Process {failed[0]} could not open the checkpoint {folder}: its own error says why."
        )
    if (every != every[0]).any():
        raise CheckpointError(
            f"The processes do not see the same checkpoint at {folder}, or do not run the same "
            "analysis. They need one folder that all of them share."
        )
    return value
