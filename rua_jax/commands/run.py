"""`rua run` and `rua check`."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rua_jax.commands.ending import Ending, summarise, write_report
from rua_jax.errors import InputError
from rua_jax.execution.long_rows import connect
from rua_jax.execution.resuming import checkpoints
from rua_jax.io import folders
from rua_jax.io.batch_results import run_batch
from rua_jax.io.results import Source, source_of, write_results
from rua_jax.io.runner import run_study
from rua_jax.io.study import Study, read_study
from rua_jax.io.study_check import check_study
from rua_jax.report import pages
from rua_jax.report.summary import describe_batch, describe_outcome, describe_plan, describe_study
from rua_jax.tables.text import require_file


def check(study_file: Path, data: Path | None, chosen: dict[str, Any]) -> None:
    study = read_study(study_file, data, **chosen)
    check_study(study)
    print(describe_study(study), describe_plan(study), sep="\n")
    members = study.batch.members.values() if study.batch else ()
    if faults := [str(own) for own in members if isinstance(own, InputError)]:
        count = (
            f"{len(faults)} of {len(members)} data sets cannot be read, and a run leaves them out."
        )
        raise InputError(" ".join([count, *faults[:5]]))
    print("No fault found.")


@contextlib.contextmanager
def _resumable(folder: Path, restart: bool) -> Iterator[None]:
    if folder.exists() and not restart:
        print(f"Going on from {folder}", flush=True)
    try:
        with checkpoints.checkpoint(folder, restart=restart):
            yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Run the same command again to go on.") from None
    finally:
        checkpoints.discard_if_unused(folder)


def _run_one(study: Study, folder: Path, progress: bool, source: Source) -> Ending:
    started, outcome = time.monotonic(), run_study(study, progress)
    seconds = time.monotonic() - started
    summarise(describe_study(study), describe_outcome(outcome), folder)
    notes = write_results(outcome, folder, source)
    write_report(pages.of_study(outcome, source, notes, seconds), folder)
    return Ending(folder, outcome.ok, notes)


def _run_many(
    study: Study, folder: Path, progress: bool, source: Source, scheduler: str | None
) -> Ending:
    started = time.monotonic()
    with contextlib.nullcontext() if scheduler is None else connect(scheduler) as client:
        outcome = run_batch(study, folder, progress, client, source)
    summarise(describe_study(study), describe_batch(outcome), folder)
    write_report(pages.of_batch(study, outcome, source, time.monotonic() - started), folder)
    return Ending(folder, outcome.ok, outcome.notes)


def _sources(study: Study) -> Source:
    """Taken now, since a table may be edited while the study runs."""
    source, one = functools.cache(source_of), [study.calibration.table] if study.calibration else []
    for table in study.batch.readable if study.batch else one:
        source(table.file)
    return source


def run(
    study_file: Path,
    data: Path | None,
    chosen: dict[str, Any],
    *,
    output: Path | None,
    seed: int | None,
    scheduler: str | None,
    restart: bool,
    progress: bool,
) -> Ending:
    """What is `chosen` replaces the entries under [data]."""
    require_file(study_file)
    command = folders.command_name(study_file, data, output, repr(chosen), seed)
    kept = folders.checkpoint_folder(study_file, output, command)
    # The checkpoint comes first: it holds a solver's trial run, and its lock keeps a second start
    # from taking the first one's folder.
    with _resumable(kept, restart):
        study = read_study(study_file, data, **chosen)
        study = study if seed is None else dataclasses.replace(study, seed=seed)
        if scheduler is not None and study.batch is None:
            raise InputError("--scheduler is for a batch: give --data a folder, or pass --group.")
        source = _sources(study)
        check_study(study)
        print(describe_study(study), flush=True)
        folder = folders.new_results_folder(study_file.parent, output, command)
        with folders.filling(folder, command):
            if study.batch is None:
                ending = _run_one(study, folder, progress, source)
            else:
                ending = _run_many(study, folder, progress, source, scheduler)
    checkpoints.discard(kept, keep_runs=not ending.ok)
    if not ending.ok and kept.exists():
        note = f"The solver's runs stay in {kept} for the next try, unless you --restart."
        return ending._replace(notes=[*ending.notes, note])
    return ending
