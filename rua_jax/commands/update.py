"""`rua update`."""

import time
from pathlib import Path
from typing import Any

from rua_jax.commands.ending import Ending, summarise, write_report
from rua_jax.errors import InputError
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.io import folders, inspections
from rua_jax.io.inspection_tables import read_inspection
from rua_jax.io.results import SAVED_RESULT, write_update
from rua_jax.io.saving import load
from rua_jax.report import pages
from rua_jax.report.summary import describe_table, describe_update
from rua_jax.tables.options import Reading


def _home(saved: Path) -> Path:
    """Beside the folder of results that it came from, or else beside the file."""
    home = saved.parent
    if not (home / "summary.json").exists():
        return home
    return home.parent if home.name not in ("", "..") else home / ".."


def update(
    saved: Path,
    table: Path | None,
    chosen: dict[str, Any],
    *,
    refine: Path | None,
    count_again: bool,
    output: Path | None,
    progress: bool,
) -> Ending:
    """What is `chosen` says how to read the table."""
    if table is None and (refine is None or chosen or count_again):
        raise InputError("Give a table of measurements, or only --refine with the study file.")
    saved, started = saved / SAVED_RESULT if saved.is_dir() else saved, time.monotonic()
    reading, earlier = Reading(**chosen), load(saved)
    if not isinstance(earlier, FailureDistribution):
        raise InputError(
            f"{saved} holds a {type(earlier).__name__}, but only a distribution of pf can be "
            "updated. A study gives one when a parameter of its inputs has a prior."
        )
    inspection = read_inspection(table, earlier._inputs(), reading) if table else None
    if inspection and not count_again:
        inspections.refuse_repeat(earlier, inspection)
    g = inspections.limit_state_of(refine, earlier) if refine else None
    folder = folders.new_results_folder(_home(saved), output)
    heading = f"From {saved}" + (f"\n{describe_table(inspection)}" if inspection else "")
    print(heading, flush=True)
    with folders.filling(folder):
        result, notes = inspections.apply(earlier, inspection, g, progress)
        seconds = time.monotonic() - started
        summarise(heading, describe_update(result), folder)
        notes += write_update(result, saved, inspection, folder)
        write_report(pages.of_update(result, saved, inspection, notes, seconds), folder)
    return Ending(folder, result.ok, notes)
