"""Turning rows of inputs into rows of outputs, by the book, the disk cache or fresh runs."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from rua_jax.execution.code_digest import code_digest
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.solvers import halting
from rua_jax.execution.solvers.dispatch import Job, Order, Outcome, run_here, run_on
from rua_jax.execution.solvers.flat_rows import Rows, Shapes, argument, named, width, wrong_shape
from rua_jax.execution.solvers.halting import Switch
from rua_jax.execution.solvers.run_book import RunBook
from rua_jax.execution.solvers.run_cache import key_of
from rua_jax.variables.parameters import show_sample

# Runs much quicker than this are sent to an executor in groups.
_TASK_SECONDS = 0.02
_FEWEST_TASKS = 16
# A vectorised function gets the same blocks on any executor, since rounding may depend on them.
_BLOCKS, _SMALLEST_BLOCK = 8, 128
_LOGGED_FAILURES, _KEPT_FAILURES = 3, 1000


class Runner:
    """`lock` is held by runs that have no executor. A `lasting` book outlives an analysis."""

    def __init__(
        self,
        job: Job,
        outputs: Shapes | None,
        executor: Executor | None,
        cache: Path | None,
        lock: threading.RLock,
        lasting: bool,
    ) -> None:
        self.job, self.outputs, self.executor, self.cache = job, outputs, executor, cache
        self.identity = ""
        self.switch = Switch()
        self.runs, self.used = 0, False
        self.failures: list[str] = []
        # What the model returned before it last changed, for where no trial run can be made.
        self.earlier_outputs: dict[Shapes, Shapes] = {}
        self._lock, self._lasting = lock, lasting
        self._counting = threading.Lock()
        self._books: dict[Shapes, RunBook] = {}
        self._seconds = np.inf

    def begin(self, identity: str) -> None:
        """Before each analysis, with the model as it is now."""
        interrupted = isinstance(self.switch.cause, KeyboardInterrupt)
        if self.switch.cause is not None:
            self.switch = Switch()
        if identity != self.identity:
            self.earlier_outputs |= {k: v.outputs for k, v in self._books.items() if v.outputs}
            self.identity, self._books, self._seconds = identity, {}, np.inf
        # A verb may look at its model several times before any work.
        for book in list(self._books.values()):
            book.reopen(keep_finished=self._lasting or interrupted or not self.used)
        self.failures, self.used = [], False

    def book(self, inputs: Shapes) -> RunBook:
        return self._books.setdefault(inputs, RunBook(self.outputs))

    def current_switch(self) -> Switch:
        """A compiled function of the user's own may be called again with no new analysis."""
        main = threading.current_thread() is threading.main_thread()
        if self.switch.cause is not None and (main or not self.switch.held):
            self.switch = Switch()
        return self.switch

    def _folder(self, inputs: Shapes) -> Path | None:
        root = self.cache
        if root is None and not self.job.vectorized and (folder := checkpoints.current_folder()):
            root = Path(folder, "runs")
        return root and root / code_digest((self.identity, repr(inputs)))

    def one(self, inputs: Shapes, row: np.ndarray) -> np.ndarray | str:
        """A run's outputs, whose shapes its book then knows; or why it failed."""
        book, switch = self.book(inputs), self.current_switch()
        with switch.batch():
            book.use_folder(self._folder(inputs))
            order = self._order(inputs, book.outputs, False, switch)
            found = self._remembered(book, order, {key_of(row): row}, switch)
        return found[key_of(row)] if found else book.failed.get(key_of(row), "The run failed.")

    def many(
        self, inputs: Shapes, outputs: Shapes, guessed: bool, rows: Rows, switch: Switch
    ) -> Rows:
        """NaN for a run that failed, and for inputs with a NaN, which are not run."""
        values = np.full((len(rows), width(outputs)), np.nan)
        usable, book = np.flatnonzero(~np.isnan(rows).any(axis=1)), self.book(inputs)
        self.used = True
        with switch.batch():
            order = self._order(inputs, outputs, guessed, switch)
            book.use_folder(self._folder(inputs))
            if self.job.vectorized and not book.cache:

                def fill(start: int, outcome: Outcome) -> None:
                    assert outcome.rows is not None
                    values[usable[start : start + len(outcome.rows)]] = outcome.rows

                self._run(order, rows[usable], fill, switch)
                return values
            keys = [key_of(rows[k]) for k in usable]
            found = self._remembered(
                book, order, dict(zip(keys, rows[usable], strict=True)), switch
            )
        if found and book.outputs != outputs:
            raise wrong_shape(book.outputs or (), outputs)
        for k, key in zip(usable, keys, strict=True):
            if key in found:
                values[k] = found[key]
        return values

    def _order(
        self, inputs: Shapes, outputs: Shapes | None, guessed: bool, switch: Switch
    ) -> Order:
        return Order(inputs, outputs, guessed, switch.lease() if self.job.leased else None)

    def _remembered(
        self, book: RunBook, order: Order, wanted: dict[bytes, np.ndarray], switch: Switch
    ) -> dict[bytes, np.ndarray]:
        def run(keys: list[bytes]) -> dict[bytes, np.ndarray]:
            made: dict[bytes, np.ndarray] = {}

            def keep(start: int, outcome: Outcome) -> None:
                if outcome.rows is None or outcome.outputs is None:
                    row = wanted[keys[start]]
                    book.failed[keys[start]] = self._report(order.inputs, row, outcome.reason)
                    return
                book.outputs = book.outputs or outcome.outputs
                own = keys[start : start + len(outcome.rows)]
                runs = dict(zip(own, outcome.rows, strict=True))
                made.update(runs)
                book.record(outcome.outputs, runs)

            self._run(order, np.array([wanted[key] for key in keys]), keep, switch)
            return made

        return book.complete(list(wanted), run, switch)

    def _report(self, inputs: Shapes, row: np.ndarray, reason: str) -> str:
        if len(self.failures) >= _KEPT_FAILURES:
            return reason
        text = f"A run failed at {show_sample(named(argument(inputs, row)))}: {reason}"
        self.failures.append(text)
        halting.report_failure(text)
        if len(self.failures) <= _LOGGED_FAILURES:
            last = len(self.failures) == _LOGGED_FAILURES
            halting.log.warning("%s", text + last * "\nAny more are in the model's .failures.")
        return text

    def _run(
        self, order: Order, rows: Rows, keep: Callable[[int, Outcome], None], switch: Switch
    ) -> None:
        """`keep` takes each outcome with the number of its first row."""
        size = max(_SMALLEST_BLOCK, -(-len(rows) // _BLOCKS)) if self.job.vectorized else 1
        blocks, group = [rows[k : k + size] for k in range(0, len(rows), size)], 1
        if self.executor is not None and not self.job.leased:
            quick = _TASK_SECONDS / max(self._seconds, 1e-9)
            group = max(1, int(min(quick, len(blocks) / _FEWEST_TASKS)))
        tasks = [blocks[k : k + group] for k in range(0, len(blocks), group)]

        def deliver(number: int, outcomes: list[Outcome], seconds: float) -> None:
            # One quick run among slow ones says little.
            self._seconds = seconds if self._seconds == np.inf else (seconds + self._seconds) / 2
            for k, outcome in enumerate(outcomes, number * group):
                with self._counting:
                    self.runs += outcome.attempts * len(blocks[k])
                keep(k * size, outcome)

        if self.executor is None:
            run_here(self.job, order, tasks, deliver, switch, self._lock)
        else:
            run_on(self.executor, self.job, order, tasks, deliver, switch)
