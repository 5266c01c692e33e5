"""The child process. It does one task, and writes the answer or the fault to its working folder.

python -m benchmarks.suite.worker TASK ARGUMENTS_AS_JSON
"""

import functools
import json
import pkgutil
import sys
from pathlib import Path
from typing import Any

import rua_jax  # noqa: F401  (it turns on float64)
from benchmarks.suite.contest import Job
from benchmarks.suite.jobs import measure_job
from benchmarks.suite.machine import describe_machine
from benchmarks.suite.processes import ANSWER, FAULT
from benchmarks.suite.records import Limits, Measured, Record


def _case(builder: str, options: dict[str, Any], sizes: list[int], brief: bool) -> Measured:
    build = functools.partial(pkgutil.resolve_name(builder), **options)
    built = build(sizes[0])
    if isinstance(built, Job):
        return measure_job(built)
    from benchmarks.suite import race

    return race.measure_contest(built, build, sizes, race.BRIEF if brief else race.THOROUGH)


def _limits(brief: bool) -> Limits:
    from benchmarks.suite.limits import measure_limits

    return measure_limits(brief)


def _survey(builders: list[str]) -> Record:
    """The machine, once these builders have shown that they import."""
    for builder in builders:
        pkgutil.resolve_name(builder)
    return describe_machine()


def main() -> None:
    task = {"case": _case, "limits": _limits, "survey": _survey}[sys.argv[1]]
    try:
        Path(ANSWER).write_text(task(**json.loads(sys.argv[2])).model_dump_json(), "utf-8")
    except Exception as error:
        kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
        Path(FAULT).write_text(f"{kind}{error}", "utf-8")
        raise


if __name__ == "__main__":
    main()
