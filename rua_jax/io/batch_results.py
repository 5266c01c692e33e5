"""Running a study for each data set of a batch, and writing a table with a row for each."""

import contextlib
import re
from pathlib import Path
from typing import Any, NamedTuple

from rua_jax.calibration.batch import PosteriorBatch
from rua_jax.execution.driver import drive
from rua_jax.execution.resuming import checkpoints
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.io.results import (
    Outcome,
    Source,
    study_record,
    write_columns,
    write_results,
    write_summary,
)
from rua_jax.io.runner import calibrate_members, run_study
from rua_jax.io.study import Study
from rua_jax.io.study_data import DataSet

TABLE = "summary.csv"
_LONGEST_NAME = 60


class BatchOutcome(NamedTuple):
    """`columns` are the table's, and `notes` speak of the files."""

    posteriors: PosteriorBatch
    columns: dict[str, list[Any]]
    notes: list[str]

    @property
    def ok(self) -> bool:
        return all(self.columns["ok"])


def _folder_name(number: int, count: int, name: str) -> str:
    """The number keeps apart names that a file system would not."""
    safe = re.sub(r"[^\w-]+", "_", name)[:_LONGEST_NAME]
    return f"{number:0{len(str(count))}}-{safe}"


def _later_cells(outcome: Outcome, message: str) -> dict[str, Any]:
    """What the analyses after the calibration add to its row, or change in it."""
    faults = [result for result in outcome.later.values() if not result.ok]
    said = [message, *(result.message for result in outcome.later.values())]
    said = [text for text in (*said, *outcome.refusals.values()) if text != "Finished."]
    cells = {"ok": outcome.ok, "message": " ".join(said) or message}
    if outcome.posterior is not None and outcome.posterior.ok and not outcome.ok:
        cells["status"] = faults[0].status.name if faults else "REFUSED"
    if isinstance(pf := outcome.failure, FailureDistribution) and pf._finished():
        low, high = pf.interval(0.9)
        cells |= {
            "pf mean": float(pf._resolved_mean()),
            "pf 5 %": float(low),
            "pf 95 %": float(high),
        }
    elif isinstance(pf, FailureBounds) and pf._finished():
        cells |= {"pf lower": float(pf.lower), "pf upper": float(pf.upper)}
    return cells


def run_batch(
    study: Study, folder: Path, progress: bool, client: Any, source: Source
) -> BatchOutcome:
    """Each member's own results go to a subfolder as soon as they are known."""
    assert study.batch is not None
    members, posteriors = study.batch.members, calibrate_members(study, progress, client)
    summary, count = posteriors.summary(), len(members)
    notes: dict[str, None] = {}
    rows = [dict(zip(summary, cells, strict=True)) for cells in zip(*summary.values(), strict=True)]

    def follow_up(done: int) -> int:
        row, posterior = rows[done], posteriors[done]
        if isinstance(own := members[row["name"]], DataSet) and posterior.fit is not None:
            with slot.part(f"member-{done}") if slot else contextlib.nullcontext():
                outcome = run_study(study.with_data(own), False, posterior)
            row["folder"] = f"members/{_folder_name(done + 1, count, row['name'])}"
            (folder / row["folder"]).mkdir(parents=True, exist_ok=True)
            notes.update(dict.fromkeys(write_results(outcome, folder / row["folder"], source)))
            row |= _later_cells(outcome, row["message"])
        return done + 1

    # By number, since which members get this far may differ when a run is resumed.
    with checkpoints.analysis("the analyses of a batch") as slot:
        drive(lambda k: k < count, follow_up, 0, lambda k: f"Results: {k} of {count}", progress)
    names = dict.fromkeys(name for row in rows for name in row)
    order = sorted(names, key=lambda name: (name == "message", name == "folder"))
    columns = {n: [v if (v := row.get(n)) == v else None for row in rows] for n in order}
    outcome = BatchOutcome(posteriors, columns, list(notes))
    write_columns(folder / TABLE, columns)
    write_summary({"ok": outcome.ok, **study_record(study, source), "members": rows}, folder)
    return outcome
