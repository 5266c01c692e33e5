"""Giving each task a new process, so that its first call is cold and its peak memory its own."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.suite.machine import CHECKOUT
from benchmarks.suite.records import without_paths

ANSWER, FAULT = "answer.json", "fault.txt"
_MOST_SECONDS = 3600
_LONGEST_REASON = 400


class TaskError(Exception):
    """The message is short and has no paths. `output` is all that the child printed."""

    def __init__(self, reason: str, output: str = "") -> None:
        super().__init__(" ".join(without_paths(reason).split())[:_LONGEST_REASON])
        self.output = output


def _environment() -> dict[str, str]:
    own = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    own["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    own["PYTHONPATH"] = os.pathsep.join(filter(None, (str(CHECKOUT), own.get("PYTHONPATH"))))
    if own.get("RUA_TEST_DATA"):
        own["RUA_TEST_DATA"] = str(Path(own["RUA_TEST_DATA"]).resolve())
    return own


def _ending(status: int) -> str:
    if status < 0:
        return f"the process was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"the process ended with status {status} and no answer"


def in_new_process(task: str, **arguments: Any) -> str:
    """The answer of one of the worker's tasks, as JSON."""
    command = [sys.executable, "-m", "benchmarks.suite.worker", task, json.dumps(arguments)]
    with tempfile.TemporaryDirectory(prefix="suite-") as folder:
        try:
            done = subprocess.run(
                command,
                cwd=folder,
                env=_environment(),
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
                timeout=_MOST_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise TaskError(f"no answer in {_MOST_SECONDS} s") from None
        answer, fault = Path(folder, ANSWER), Path(folder, FAULT)
        if done.returncode == 0 and answer.exists():
            return answer.read_text("utf-8")
        reason = fault.read_text("utf-8") if fault.exists() else ""
        raise TaskError(reason or _ending(done.returncode), done.stdout)
