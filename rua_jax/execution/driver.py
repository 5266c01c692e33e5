"""The one loop that runs every method, on the host or inside a compiled program."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from rua_jax.execution.rehearsal import work_begins
from rua_jax.execution.resuming.journal import Bookmark, Work, saving
from rua_jax.tracing import tracing

State = TypeVar("State")
Report = Callable[[str], None]

_QUIET_SECONDS = 2.0


def loop(unfinished: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """A `lax.while_loop` under a transformation. Otherwise Python, so steps can use every core."""
    work_begins()
    if tracing():
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def when(condition: Any, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` if the condition holds. On the host, a branch not taken is not compiled."""
    if not tracing():
        return compute() if condition else otherwise

    def like_otherwise(value: State) -> State:
        return jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), value, otherwise
        )

    return lax.cond(condition, lambda: like_otherwise(compute()), lambda: like_otherwise(otherwise))


@contextlib.contextmanager
def _progress_line(wanted: bool | None) -> Iterator[Report | None]:
    terminal = sys.stderr is not None and sys.stderr.isatty()
    watched = terminal or "ipykernel" in sys.modules
    if tracing() or not (watched if wanted is None else wanted):
        yield None
        return
    started = time.monotonic()
    due, width = started + (0.0 if wanted else _QUIET_SECONDS), 0

    def report(text: str) -> None:
        nonlocal due, width
        now = time.monotonic()
        if now < due:
            return
        line = f"{text} ({now - started:.0f} s)"
        # A terminal's line is rewritten often; a log gets a new line now and then.
        print(f"\r{line:<{width}}" if watched else f"{line}\n", end="", file=sys.stderr, flush=True)
        due, width = now + (0.1 if watched else _QUIET_SECONDS), len(line)

    try:
        yield report
    finally:
        if watched and width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)


def drive(
    unfinished: Callable[[State], Any],
    step: Callable[[State], State],
    state: State,
    describe: Callable[[State], str],
    progress: bool | None,
) -> State:
    """`loop`, showing `describe(state)` on standard error.

    With `progress=None` it shows only in a terminal or notebook, and only once the work is long.
    Nothing is saved, so a step may have side effects.
    """
    with _progress_line(progress) as report:

        def reported_step(state: State) -> State:
            state = step(state)
            if report:
                report(describe(state))
            return state

        return loop(unfinished, reported_step, state)


def drive_saved(
    unfinished: Callable[[State], Any],
    step: Callable[[State], State],
    start: Callable[[], State],
    describe: Callable[[State], str],
    progress: bool | None,
    work: Work,
) -> State:
    """`drive` from `start()`. In a checkpoint, it saves each stage and goes on from the last."""
    work_begins()
    if not saving():
        return drive(unfinished, step, start(), describe, progress)
    mark = Bookmark(work)
    first = mark.recall()
    first = mark.stage(start) if first is None else first
    last = drive(unfinished, lambda state: mark.stage(step, state), first, describe, progress)
    mark.close()
    return last


def once(compute: Callable[[], State], work: Work) -> State:
    """`compute()`, or what it gave before the crash."""
    work_begins()
    if not saving():
        return compute()
    return drive_saved(lambda _: False, lambda state: state, compute, str, False, work)
