"""The files of one analysis in a checkpoint. Each says whose it is."""

import contextlib
import hashlib
import os
import re
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rua_jax.errors import warn
from rua_jax.execution.resuming import checkpoint_files as files
from rua_jax.execution.resuming.checkpoint_files import CheckpointError, CheckpointWarning
from rua_jax.execution.resuming.journal import Journal, Scope, entered

_MAIN = "stages"
# Stages go to these two files in turn, so the one before the last is always there.
_COPIES = ("a", "b")
_PLAIN_NAME = re.compile(r"[a-z0-9_-]{1,60}")


def _label(kind: str, name: str) -> str:
    plain = _PLAIN_NAME.fullmatch(name)
    return f"{kind}.{name if plain else hashlib.sha256(name.encode()).hexdigest()}"


class Slot:
    """Saved arrays and stages by name.

    Where processes share the folder, each reads all of it at once, before the `writer` changes it.
    """

    def __init__(
        self, folder: Path, number: int, identity: dict[str, str], writer: bool, shared: bool
    ) -> None:
        self._folder, self._prefix = folder, f"analysis-{number}."
        self._identity, self._writer = identity, writer
        self._lock = threading.RLock()
        self._open: dict[str, Journal] = {}
        self._serials: dict[str, int] = {}
        self._memory: dict[str, bytes | None] | None = None
        self._written: dict[str, list[np.ndarray]] = {}
        if shared:
            with files.explained(folder, "read"):
                names = sorted(n for n in os.listdir(folder) if n.startswith(self._prefix))
            self._memory = {name: files.read_bytes(folder / name) for name in names}

    def read(self, name: str) -> list[np.ndarray] | None:
        """What `write` was given under this name, in this run or an earlier one."""
        if name in self._written:
            return [array.copy() for array in self._written[name]]
        record, damaged = self._load(_label("done", name))
        if damaged:
            self._drop(damaged, "so that part is run again")
        return record and record["content"]

    def write(self, name: str, arrays: Sequence[Any]) -> None:
        """The stages of the part with this name are no longer needed, and are removed."""
        content, part = [np.asarray(array) for array in arrays], _label("part", name)
        with self._lock:
            if self._memory is not None:
                self._written[name] = [array.copy() for array in content]
            self._claim()
            self._store(_label("done", name), 0, content)
            self._open.pop(part, None)
            self._serials.pop(part, None)
            for copy in _COPIES:
                self._remove(self._path(f"{part}.{copy}"))

    def part(self, name: str) -> contextlib.AbstractContextManager[None]:
        """Within it, this thread's stages are saved under the name."""
        return self._staged(_label("part", name))

    def contents(self) -> bytes:
        """A digest of what was read at the start."""
        found = hashlib.sha256(repr(self._identity).encode())
        for name, content in (self._memory or {}).items():
            found.update(name.encode() + hashlib.sha256(content or b"").digest())
        return found.digest()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        try:
            with self._staged(_MAIN):
                try:
                    yield
                finally:
                    # Parts in other threads do not see Ctrl-C.
                    for journal in list(self._open.values()):
                        journal.flush()
        finally:
            with self._lock:
                self._writer = False

    @contextlib.contextmanager
    def _staged(self, label: str) -> Iterator[None]:
        def save(stored: list) -> None:
            with self._lock:
                if self._open.get(label) is journal:
                    self._save_stages(label, stored)

        journal = self._open[label] = Journal(self._load_stages(label), save)
        try:
            with entered(Scope(journal, journal.entries)):
                yield
        finally:
            journal.flush()
            self._open.pop(label, None)

    def _claim(self) -> None:
        """Another study is refused by the main file, so that comes before any other."""
        if _MAIN not in self._serials:
            self._save_stages(_MAIN, [])

    def _save_stages(self, label: str, stored: list) -> None:
        if label != _MAIN:
            self._claim()
        serial = self._serials.get(label, -1) + 1
        self._store(f"{label}.{_COPIES[serial % 2]}", serial, stored)
        self._serials[label] = serial

    def _load_stages(self, label: str) -> list:
        found = [self._load(f"{label}.{copy}") for copy in _COPIES]
        damaged = [path for _, path in found if path]
        last = max((r for r, _ in found if r), key=lambda record: record["serial"], default=None)
        if damaged and last is None and label == _MAIN:
            raise CheckpointError(
                f"The checkpoint {' and '.join(map(str, damaged))} is cut short or damaged, and "
                "no earlier stage is left. Remove it to run that analysis again, or pass "
                "restart=True to start afresh."
            )
        for path in damaged:
            self._drop(path, "so the run goes on from the last good stage")
        if last is None:
            return []
        self._serials[label] = last["serial"]
        return last["content"]

    def _path(self, label: str) -> Path:
        return self._folder / f"{self._prefix}{label}{files.SUFFIX}"

    def _store(self, label: str, serial: int, content: list) -> None:
        if self._writer:
            record = {"identity": self._identity, "label": label, "serial": serial}
            files.write_record(self._path(label), record | {"content": content})

    def _load(self, label: str) -> tuple[Any, Path | None]:
        """The record if there is a whole one, and the path if there is a damaged one."""
        path = self._path(label)
        content = files.read_bytes(path) if self._memory is None else self._memory.get(path.name)
        if content is None:
            return None, None
        record = files.record_in(content)
        if record is None or record["label"] != label:
            return None, path
        self._require_same(record["identity"], path)
        return record, None

    def _require_same(self, saved: dict[str, str], path: Path) -> None:
        now = self._identity
        changed = [name for name in now | saved if saved.get(name) != now.get(name)]
        if not changed:
            return
        if changed[0] == "versions":
            what = f"It was written by {saved.get('versions')}, and this is {now['versions']}"
        elif changed[0] == "verb":
            what = f"It is of {saved.get('verb')}, and this call is to {now['verb']}"
        else:
            what = f"This call to {now['verb']} differs in its {' and '.join(changed)}"
        raise CheckpointError(
            f"The checkpoint {path} is from another run. {what}. Use another folder, or pass "
            "restart=True to discard what is saved."
        )

    def _drop(self, path: Path, outcome: str) -> None:
        self._remove(path)
        warn(
            f"The checkpoint {path} is cut short or damaged, {outcome}. To start afresh instead, "
            "pass restart=True.",
            CheckpointWarning,
        )

    def _remove(self, path: Path) -> None:
        if self._writer:
            with files.explained(path, "removed"):
                path.unlink(missing_ok=True)
