"""Measuring a job from the start of Python to its end."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.suite.contest import Job, require
from benchmarks.suite.figures import Turn, timing_of
from benchmarks.suite.records import Measured


def _run(job: Job) -> tuple[Turn, float, dict[str, Any]]:
    """In the working folder, which is the case's own and starts empty."""
    report, environment = Path("used.json"), dict(os.environ)
    if job.keeps_code:
        environment |= {"JAX_ENABLE_COMPILATION_CACHE": "true", "RUA_CACHE_DIR": "cache"}
    command = [sys.executable, "-m", "benchmarks.suite.observed", str(report), *job.command]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    wall = time.perf_counter() - start
    ending = (done.stderr or done.stdout).strip()[-300:]
    require(done.returncode == 0, f"the job ended with status {done.returncode}: {ending}")
    used = json.loads(report.read_text())
    return Turn(wall, used.pop("processor")), job.judge(done.stdout), used


def measure_job(job: Job) -> Measured:
    cold, error, used = _run(job)
    warm = None
    if job.keeps_code:
        again, error_again, _ = _run(job)
        warm = timing_of([again], error_again, 1, equal_error=False)
    return Measured(
        size=job.size,
        cold_seconds=cold.wall,
        cold_cores=cold.processor / cold.wall,
        warm=warm,
        error=abs(error),
        error_kind=job.error_kind,
        note=job.note,
        **used,
    )
