"""Running cases one after another, and saving the results after each."""

import datetime
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.suite import figures, machine, records
from benchmarks.suite.processes import TaskError, in_new_process
from benchmarks.suite.records import Limits, Machine, Measured, Mode, Results, Row
from benchmarks.suite.selection import Case
from benchmarks.suite.table import progress_line


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def new_results(mode: Mode, to_import: Sequence[Case]) -> Results:
    found = in_new_process("survey", builders=[case.target for case in to_import])
    return Results(
        mode=mode,
        date=_now(),
        commit=machine.commit(),
        machine=Machine.model_validate_json(found),
        versions=machine.versions(),
    )


class Run:
    """The machine's limits are measured once, straight after the first kernel."""

    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        self.limits: Limits | None = None

    def _share(self, measured: Measured) -> records.Share | None:
        if measured.work is None:
            return None
        if self.limits is None:
            found = in_new_process("limits", brief=self.mode != "full")
            self.limits = Limits.model_validate_json(found)
        return figures.share_of(measured, self.limits)

    def row(self, case: Case) -> Row:
        date, commit, start = _now(), machine.commit(), time.perf_counter()
        try:
            measured = Measured.model_validate_json(in_new_process("case", **case.task(self.mode)))
            ratio, share = figures.ratio_of(measured, case.aim), self._share(measured)
            outcome = {"measured": measured, "ratio": ratio, "share": share}
        except TaskError as error:
            print(error.output, file=sys.stderr, flush=True)
            outcome = {"failure": str(error)}
        return Row(
            name=case.name,
            part=case.part,
            title=case.title,
            unit=case.unit,
            aim=case.aim,
            date=date,
            commit=commit,
            seconds_spent=time.perf_counter() - start,
            **outcome,
        )


def run_cases(cases: Sequence[Case], results: Results, file: Path, order: Sequence[str]) -> None:
    """Each row replaces any of its name in `results`. `order` is that of the catalogue."""
    run, places = Run(results.mode), {name: place for place, name in enumerate(order)}
    for number, case in enumerate(cases, 1):
        print(f"[{number}/{len(cases)}] {case.name}: ", end="", flush=True)
        row = run.row(case)
        rows = [*(old for old in results.rows if old.name != row.name), row]
        results.rows = sorted(rows, key=lambda row: places.get(row.name, len(places)))
        records.save(results, file)
        print(progress_line(row), flush=True)
