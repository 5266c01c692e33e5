"""A checkpoint's folder: whose it is, which files in it are ours, and whether each is whole."""

import contextlib
import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rua_jax.errors import AnalysisWarning, InputError
from rua_jax.execution.atomic import LEFTOVER, replace_atomically
from rua_jax.execution.resuming.packing import pack, unpack

MARKER, RUNS, SUFFIX = "rua-checkpoint.txt", "runs", ".ckpt"

_LOCK = "rua-checkpoint.lock"
_OURS = re.compile(r"analysis-\d+\.[a-z0-9_.-]+\.ckpt")
_MAGIC = b"rua_jax checkpoint\n"
_CHECKSUM_BYTES = 32


class CheckpointError(InputError):
    """The checkpoint is another run's, is damaged, or cannot be written."""


class CheckpointWarning(AnalysisWarning):
    """Part of a checkpoint is damaged. No result's message repeats this."""


@contextlib.contextmanager
def explained(path: Path, action: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CheckpointError(
            f"The checkpoint {path} cannot be {action}: {error.strerror or error}.{advice}"
        ) from None


def write_record(path: Path, record: Any) -> None:
    body = pack(record)
    advice = " What was saved before is intact: put that right and run again, to go on from there."
    with explained(path, "written", advice):
        replace_atomically(path, _MAGIC + hashlib.sha256(body).digest() + body)


def read_bytes(path: Path) -> bytes | None:
    with explained(path, "read"):
        try:
            return path.read_bytes()
        except FileNotFoundError:
            return None


def record_in(content: bytes) -> Any:
    """None if the file was cut short or changed."""
    start = len(_MAGIC) + _CHECKSUM_BYTES
    body = content[start:]
    return unpack(body) if content[:start] == _MAGIC + hashlib.sha256(body).digest() else None


def _require_ours(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise CheckpointError(f"{folder} is a file, and a checkpoint needs a folder.")
    names = set(os.listdir(folder)) if folder.exists() else set()
    if names and not names & {MARKER, _LOCK}:
        raise CheckpointError(
            f"{folder} holds other files and is not a checkpoint. Choose a new or empty folder."
        )


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system's own lock, which ends with the process however that ends."""
    import filelock  # It is slow to import.

    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    with explained(folder, "locked"):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise CheckpointError(
                f"Another run is using the checkpoint {folder}. Wait for it to end, or choose "
                "another folder."
            ) from None
    try:
        yield
    finally:
        lock.release()


def _sweep(folder: Path, saved: bool, runs: bool) -> None:
    """Removes writes that a crash cut off and, if asked, what was `saved` and any `runs`."""
    if runs and (cache := folder / RUNS).is_symlink():
        cache.unlink()
    elif runs and cache.is_dir():
        shutil.rmtree(cache)
    for name in os.listdir(folder):
        if LEFTOVER.fullmatch(name) or (saved and _OURS.fullmatch(name)):
            (folder / name).unlink()


@contextlib.contextmanager
def held(folder: Path, restart: bool, stamp: bool) -> Iterator[None]:
    """A `stamp` makes the marker unlike that of any copy of the folder."""
    with explained(folder, "opened"):
        _require_ours(folder)
        folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        with explained(folder, "written"):
            if stamp or not (folder / MARKER).exists():
                text = f"A checkpoint of rua_jax. {secrets.token_hex(8)}\n"
                (folder / MARKER).write_text(text, encoding="utf-8")
            _sweep(folder, saved=restart, runs=restart)
        yield


def remove(folder: Path, keep_runs: bool) -> None:
    """The folder itself stays if it holds anything else."""
    with explained(folder, "removed"):
        _require_ours(folder)
        if not folder.exists():
            return
        with _locked(folder):
            _sweep(folder, saved=True, runs=not keep_runs)
            if (folder / RUNS).exists():
                return
            (folder / MARKER).unlink(missing_ok=True)
        (folder / _LOCK).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()
