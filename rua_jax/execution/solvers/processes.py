"""Running a program so that nothing that it starts outlives it, or outlives this process."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from rua_jax.execution.solvers.halting import Stopped, lapsed

OUTPUT, ERRORS = "stdout.txt", "stderr.txt"

# It leads the run's process group. Its input closes when this process dies, even by SIGKILL.
_GUARD = "import os; os.read(0, 1); os.killpg(0, 9)"
_POLL_SECONDS, _GRACE_SECONDS = 0.05, 0.5
_TAIL_BYTES, _TAIL_LINES = 2000, 5


def _signal(guard: subprocess.Popen, program: subprocess.Popen | None, number: int) -> None:
    """Only an id that has not been waited for is sure to be ours still."""
    groups = [guard.pid]
    if program is not None and program.returncode is None:
        # A program may leave the group to lead its own, as `timeout` does.
        groups.append(program.pid)
    for group in groups:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number)


def _end(guard: subprocess.Popen, program: subprocess.Popen | None) -> None:
    try:
        if program is not None and program.poll() is None:
            # A launcher such as mpirun needs the chance to end what it started elsewhere.
            _signal(guard, program, signal.SIGTERM)
            with contextlib.suppress(subprocess.TimeoutExpired):
                program.wait(_GRACE_SECONDS)
    finally:
        _signal(guard, program, signal.SIGKILL)
        if program is not None:
            program.wait()
        guard.communicate()


def run_program(command: list[str], folder: Path, timeout: float | None, lease: Path) -> str:
    """Why it failed, or nothing if it did not. It is stopped if the `lease` lapses."""
    program, quiet = None, subprocess.DEVNULL
    guard = subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _GUARD],
        stdin=subprocess.PIPE,
        stdout=quiet,
        stderr=quiet,
        process_group=0,
    )
    try:
        with (folder / OUTPUT).open("wb") as output, (folder / ERRORS).open("wb") as errors:
            try:
                program = subprocess.Popen(
                    command,
                    cwd=folder,
                    stdin=quiet,
                    stdout=output,
                    stderr=errors,
                    process_group=guard.pid,
                )
            except OSError as error:
                return f"{command[0]} could not be started: {error.strerror}."
        return _wait(program, timeout, lease)
    finally:
        _end(guard, program)


def _wait(program: subprocess.Popen, timeout: float | None, lease: Path) -> str:
    started = time.monotonic()
    while True:
        with contextlib.suppress(subprocess.TimeoutExpired):
            status = program.wait(_POLL_SECONDS)
            if status < 0:
                return f"It was killed by signal {-status} ({signal.strsignal(-status)})."
            return f"It ended with exit status {status}." if status else ""
        if lapsed(lease):
            raise Stopped("The analysis was stopped.")
        if timeout is not None and time.monotonic() > started + timeout:
            return f"It was stopped at the time-out of {timeout:g} s."


def last_words(folder: Path) -> str:
    """The end of what the program wrote to standard error, or else to standard output."""
    for name in (ERRORS, OUTPUT):
        with contextlib.suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            if lines := file.read().decode(errors="replace").strip().splitlines():
                return "\n    ".join([f"\nThe end of {name}:", *lines[-_TAIL_LINES:]])
    return ""
