"""MATLAB files, read in another process: a damaged one can crash or hang SciPy and HDF5."""

import atexit
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np

from rua_jax.errors import InputError
from rua_jax.tables.arrays import Arrays
from rua_jax.tables.limits import MOST_UNPACKED_BYTES

MOST_SECONDS = 30.0


class _Worker:
    """Started at the first use and then kept, since its imports take longer than most files."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.process: Any = None
        self.lock = threading.Lock()

    def stop(self) -> None:
        if (process := self.process) is not None:
            self.process = None
            with contextlib.suppress(OSError), process:
                process.kill()

    def _start(self) -> None:
        # Run by its path, it imports neither this package nor JAX.
        self.process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("matlab_worker.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        if not self.process.stdout.readline():
            raise OSError("the process that reads them did not start")

    def run(self, request: dict[str, Any]) -> None:
        with self.lock:
            reusable = False
            try:
                if self.process is None or self.process.poll() is not None:
                    self.stop()
                    self._start()
                self.process.stdin.write(json.dumps(request).encode() + b"\n")
                self.process.stdin.flush()
                reusable = bool(self.process.stdout.readline())
            finally:
                if not reusable:
                    self.stop()


_WORKER = _Worker()
atexit.register(_WORKER.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WORKER.forget)


def _value(folder: Path, entry: dict[str, Any]) -> np.ndarray | str:
    if "cells" in entry:
        return np.array(entry["cells"], object).reshape(entry["shape"])
    return np.load(folder / entry["file"], allow_pickle=False) if "file" in entry else entry["is"]


def read_matlab(source: str, raw: bytes) -> tuple[Arrays, dict[str, Arrays]]:
    """The plain variables, and the fields of each struct."""
    limits = {"seconds": MOST_SECONDS, "bytes": MOST_UNPACKED_BYTES}
    try:
        with tempfile.TemporaryDirectory() as name:
            (Path(name) / "data.mat").write_bytes(raw)
            _WORKER.run({"folder": name, **limits})
            if not (answer := Path(name) / "answer.json").exists():
                raise InputError(
                    f"{source} is damaged: reading it crashed, or took more than the limit of "
                    f"{MOST_SECONDS:g} s. Save it again."
                )
            if isinstance(entries := json.loads(answer.read_text()), str):
                raise InputError(f"{source} {entries}")
            groups: dict[str, list] = {}
            for entry in entries:
                value = _value(Path(name), entry)
                groups.setdefault(entry["struct"], []).append((entry["name"], value))
    except OSError as error:
        raise InputError(f"{source}: MATLAB files cannot be read here: {error}.") from None
    return groups.pop("", []), {**groups}
