"""The runs of one model so far, so that none is made twice, even by two threads at once."""

import collections
import threading
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rua_jax.execution.solvers.flat_rows import Shapes
from rua_jax.execution.solvers.halting import Switch
from rua_jax.execution.solvers.run_cache import RunCache

# Beyond this, the oldest runs are known only to the disk cache.
_MEMORY_BYTES, _OVERHEAD_BYTES = 2**28, 300
_POLL_SECONDS = 0.05


def _without_failures(runs: dict[bytes, np.ndarray]) -> dict[bytes, np.ndarray]:
    """A vectorised function's failed runs come among its finished ones."""
    return {key: row for key, row in runs.items() if not np.isnan(row).all()}


class RunBook:
    """A failed run is remembered for one analysis only: its cause may be mended by the next."""

    def __init__(self, outputs: Shapes | None) -> None:
        self.outputs = outputs
        self.cache: RunCache | None = None
        self.failed: dict[bytes, str] = {}
        self._finished: collections.OrderedDict[bytes, np.ndarray] = collections.OrderedDict()
        self._running: set[bytes] = set()
        self._changed = threading.Condition()

    def reopen(self, keep_finished: bool) -> None:
        with self._changed:
            self.failed.clear()
            if not keep_finished:
                self._finished.clear()

    def use_folder(self, folder: Path | None) -> None:
        with self._changed:
            if folder == (self.cache and self.cache.folder):
                if self.cache:
                    self.cache.catch_up()
                return
            self.cache = cache = None if folder is None else RunCache(folder)
            if cache:
                cache.catch_up()
                unsaved = {key: row for key, row in self._finished.items() if key not in cache}
                if (unsaved := _without_failures(unsaved)) and self.outputs:
                    cache.put(self.outputs, unsaved)

    def record(self, outputs: Shapes, runs: dict[bytes, np.ndarray]) -> None:
        if (cache := self.cache) and (sound := _without_failures(runs)):
            cache.put(outputs, sound)
        with self._changed:
            self._finished.update(runs)
            most = _MEMORY_BYTES // (next(iter(runs.values())).nbytes + _OVERHEAD_BYTES)
            while len(self._finished) > most:
                self._finished.popitem(last=False)

    def _recall(self, key: bytes) -> np.ndarray | None:
        if key in self._finished:
            return self._finished[key]
        if self.cache and (stored := self.cache.get(key)):
            self.outputs = self.outputs or stored[0]
            return stored[1] if stored[0] == self.outputs else None
        return None

    def complete(
        self,
        keys: list[bytes],
        run: Callable[[list[bytes]], dict[bytes, np.ndarray]],
        switch: Switch,
    ) -> dict[bytes, np.ndarray]:
        """The outputs of those that do not fail. `run` is given the ones that nobody has made."""
        found: dict[bytes, np.ndarray] = {}
        while keys:
            with self._changed:
                found |= {key: row for key in keys if (row := self._recall(key)) is not None}
                keys = [key for key in keys if key not in found and key not in self.failed]
                own = [key for key in keys if key not in self._running]
                keys = [key for key in keys if key in self._running]
                self._running.update(own)
                if keys and not own:
                    self._changed.wait(_POLL_SECONDS)
            try:
                switch.check()
                found |= run(own) if own else {}
            finally:
                with self._changed:
                    self._running.difference_update(own)
                    self._changed.notify_all()
        return found
