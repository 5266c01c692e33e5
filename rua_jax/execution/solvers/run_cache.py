"""Finished runs on disk, in a folder for each model.

Each writer appends to a file of its own, so no lock is needed, even on a network drive. A file is
a line of JSON and then records of one size: the digest of a run's inputs, its outputs as
little-endian float64, and a CRC-32 of those and the first line. A record that is cut short or
damaged is passed over.
"""

import dataclasses
import hashlib
import json
import os
import secrets
import threading
import time
import zlib
from pathlib import Path

import numpy as np

from rua_jax.errors import InputError
from rua_jax.execution.solvers.flat_rows import Shapes, width
from rua_jax.execution.solvers.halting import log

_FORMAT = 1
_KEY_BYTES, _CHECK_BYTES = 16, 4
_SYNC_SECONDS = 1.0


def key_of(row: np.ndarray) -> bytes:
    return hashlib.blake2b(row.astype("<f8").tobytes(), digest_size=_KEY_BYTES).digest()


@dataclasses.dataclass
class _File:
    """`end` is how far it has been read or written."""

    path: Path
    outputs: Shapes
    header: bytes
    end: int

    def sealed(self, body: bytes) -> bytes:
        return body + zlib.crc32(self.header + body).to_bytes(_CHECK_BYTES, "little")

    def intact(self, record: bytes) -> bool:
        return len(record) == self.record_size and self.sealed(record[:-_CHECK_BYTES]) == record

    @property
    def record_size(self) -> int:
        return _KEY_BYTES + 8 * width(self.outputs) + _CHECK_BYTES


def _open(path: Path) -> _File | None:
    """None if the header is not yet whole, or is of another format."""
    with path.open("rb") as file:
        line = file.readline()
    try:
        header = json.loads(line)
        if header["format"] != _FORMAT or not line.endswith(b"\n"):
            return None
        outputs = tuple((str(name), tuple(map(int, shape))) for name, shape in header["outputs"])
    except (ValueError, KeyError, TypeError):
        return None
    return _File(path, outputs, line, len(line))


class RunCache:
    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The cache {folder} cannot be made: {error.strerror}.") from None
        self.folder = folder
        self._files: dict[Path, _File] = {}
        self._places: dict[bytes, tuple[_File, int]] = {}
        self._own: _File | None = None
        self._lock = threading.Lock()
        self._synced, self._complained = -np.inf, False

    def catch_up(self) -> None:
        """Takes in what other processes have stored since the last look."""
        with self._lock:
            for path in sorted(self.folder.glob("*.runs")):
                try:
                    if known := self._files.get(path) or _open(path):
                        self._files[path] = known
                        self._read_on(known)
                except OSError:
                    continue

    def _read_on(self, known: _File) -> None:
        with known.path.open("rb") as file:
            file.seek(known.end)
            while len(record := file.read(known.record_size)) == known.record_size:
                if known.intact(record):
                    self._places[record[:_KEY_BYTES]] = known, known.end
                known.end += known.record_size

    def __contains__(self, key: bytes) -> bool:
        return key in self._places

    def get(self, key: bytes) -> tuple[Shapes, np.ndarray] | None:
        if key not in self._places:
            return None
        known, start = self._places[key]
        try:
            with known.path.open("rb", buffering=0) as file:
                file.seek(start)
                record = file.read(known.record_size)
        except OSError:
            return None
        if not (record.startswith(key) and known.intact(record)):
            return None
        return known.outputs, np.frombuffer(record[_KEY_BYTES:-_CHECK_BYTES], "<f8")

    def put(self, outputs: Shapes, runs: dict[bytes, np.ndarray]) -> None:
        """A full disk costs only the saving: the analysis goes on, and later runs try again."""
        bodies = [key + row.astype("<f8").tobytes() for key, row in runs.items()]
        with self._lock:
            try:
                own = self._own_file(outputs)
                self._write(own, b"".join(map(own.sealed, bodies)))
            except OSError as error:
                if not self._complained:
                    log.warning("Runs cannot be saved in %s: %s.", self.folder, error.strerror)
                self._complained = True
                return
            for key in runs:
                self._places[key] = own, own.end
                own.end += own.record_size

    def _own_file(self, outputs: Shapes) -> _File:
        if self._own is None or self._own.outputs != outputs or not self._own.path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            header = f"{json.dumps({'format': _FORMAT, 'outputs': outputs})}\n".encode()
            path = self.folder / f"{secrets.token_hex(8)}.runs"
            try:
                path.write_bytes(header)
            except OSError:
                path.unlink(missing_ok=True)
                raise
            self._own = self._files[path] = _File(path, outputs, header, len(header))
        return self._own

    def _write(self, own: _File, records: bytes) -> None:
        with own.path.open("r+b") as file:
            # Not at the file's end, where a write that failed may have left part of a record.
            file.seek(own.end)
            file.write(records)
            file.flush()
            # A kill loses nothing that was written; a power cut, what was not synced.
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()
