"""The `rua` command."""

import contextlib
import dataclasses
import io
import shlex
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from rua_jax.errors import AnalysisError, InputError, one_of
from rua_jax.examples import EXAMPLES, write_example
from rua_jax.execution.long_rows import connect
from rua_jax.execution.resuming import checkpoints
from rua_jax.io import folders, inspections
from rua_jax.io.batch_results import run_batch
from rua_jax.io.inspection_tables import read_inspection
from rua_jax.io.results import SAVED_RESULT, write_results, write_update
from rua_jax.io.runner import run_study
from rua_jax.io.saving import load
from rua_jax.io.study import Study, read_study
from rua_jax.report.summary import (
    describe_batch,
    describe_outcome,
    describe_study,
    describe_table,
    describe_update,
)
from rua_jax.tables.columns import DECIMAL_MARKS
from rua_jax.tables.options import Reading
from rua_jax.tables.text import require_file

BAD_INPUT, NOT_OK, INTERRUPTED = 2, 3, 130

Decimal = Annotated[str | None, typer.Option(help="The table's decimal mark: . or ,")]
Output = Annotated[Path | None, typer.Option(help="A new folder for the results.")]
Progress = Annotated[bool, typer.Option(help="Show progress on standard error.")]

app = typer.Typer(
    help="Calibrate a model from measurements, and find how likely failure is.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def example(
    name: Annotated[str, typer.Argument(help=f"One of: {', '.join(EXAMPLES)}.")],
    folder: Annotated[
        Path | None, typer.Argument(help="Where to write it; by default ./NAME.")
    ] = None,
) -> None:
    """Write a study folder: a study file, a Python model and any simulated data."""
    study = write_example(name, folder or Path(name))
    print(f"Wrote {study.parent}. Next: rua run {shlex.quote(str(study))}")


@app.command()
def run(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    data: Annotated[
        Path | None, typer.Option(help="A table, or a folder of tables, in place of the study's.")
    ] = None,
    group: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Calibrate each group of rows by itself.")
    ] = None,
    decimal: Decimal = None,
    output: Output = None,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**63 - 1, help="In place of the study's seed.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run a batch on this Dask cluster.")
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard what an interrupted run had done.")
    ] = False,
    progress: Progress = True,
) -> None:
    """Run a study, print a summary, and write its results and plots. This runs its Python model.

    After an interruption, the same command goes on from where it stopped.
    The exit status is 0 if the results are ok, 2 for bad input, and 3 if they cannot be trusted.
    """
    require_file(study_file)
    command = folders.command_name(study_file, data, output, group, decimal, seed)
    kept = folders.checkpoint_folder(study_file, output, command)
    # The checkpoint comes first: it holds a solver's trial run, and its lock keeps a second start
    # from taking the first one's folder.
    with _resumable(kept, restart):
        study = read_study(study_file, data, decimal, group)
        study = study if seed is None else dataclasses.replace(study, seed=seed)
        if scheduler is not None and study.batch is None:
            raise InputError("--scheduler is for a batch: give --data a folder, or pass --group.")
        heading = describe_study(study)
        print(heading, flush=True)
        folder = folders.new_results_folder(study_file.parent, output, command)
        with folders.filling(folder, command):
            if study.batch is None:
                notes, ok = _run_one(study, heading, folder, progress)
            else:
                notes, ok = _run_many(study, heading, folder, progress, scheduler)
    checkpoints.discard(kept, keep_runs=not ok)
    if not ok and kept.exists():
        notes.append(f"The solver's runs stay in {kept} for the next try, unless you --restart.")
    _finish(notes, folder, ok)


@contextlib.contextmanager
def _resumable(folder: Path, restart: bool) -> Iterator[None]:
    if folder.exists() and not restart:
        print(f"Going on from {folder}", flush=True)
    try:
        with checkpoints.checkpoint(folder, restart=restart):
            yield
    except KeyboardInterrupt:
        print("\nInterrupted. Run the same command again to go on.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    finally:
        checkpoints.discard_if_unused(folder)


def _run_one(study: Study, heading: str, folder: Path, progress: bool) -> tuple[list[str], bool]:
    outcome = run_study(study, progress)
    _summarise(heading, describe_outcome(outcome), folder)
    notes = write_results(outcome, folder)
    from rua_jax.report.plots import write_plots  # Matplotlib is slow to import

    write_plots(outcome, folder)
    return notes, outcome.ok


def _run_many(
    study: Study, heading: str, folder: Path, progress: bool, scheduler: str | None
) -> tuple[list[str], bool]:
    with contextlib.nullcontext() if scheduler is None else connect(scheduler) as client:
        outcome = run_batch(study, folder, progress, client)
    _summarise(heading, describe_batch(outcome), folder)
    from rua_jax.calibration.batch.plot import plot_batch
    from rua_jax.panels import drawn

    if figure := drawn(lambda: plot_batch(outcome.columns), outcome.ok):
        figure.savefig(folder / "batch.png")
    return outcome.notes, outcome.ok


@app.command()
def update(
    saved: Annotated[
        Path, typer.Argument(metavar="RESULT.nc", help="A saved result, or the folder it is in.")
    ],
    table: Annotated[
        Path | None, typer.Argument(metavar="TABLE", help="New measurements of input variables.")
    ] = None,
    refine: Annotated[
        Path | None,
        typer.Option(metavar="STUDY.toml", help="Run this study's model again where it is needed."),
    ] = None,
    count_again: Annotated[
        bool, typer.Option("--count-again", help="Accept rows that an earlier table held.")
    ] = False,
    decimal: Decimal = None,
    output: Output = None,
    progress: Progress = True,
) -> None:
    """Update a saved failure distribution with new measurements, without running the model.

    The new result goes to a new folder: update that one next time. The exit status is as for run.
    """
    if table is None and (refine is None or decimal is not None or count_again):
        raise InputError("Give a table of measurements, or only --refine with the study file.")
    if decimal is not None:
        one_of("--decimal", decimal, DECIMAL_MARKS)
    saved = saved / SAVED_RESULT if saved.is_dir() else saved
    earlier = load(saved)
    inspection = read_inspection(table, earlier._inputs(), Reading(decimal)) if table else None
    if inspection and not count_again:
        inspections.refuse_repeat(earlier, inspection)
    g = inspections.limit_state_of(refine, earlier) if refine else None
    # Beside the folder of results that it came from, or else beside the file.
    home = saved.parent
    if (home / "summary.json").exists():
        home = home.parent if home.name not in ("", "..") else home / ".."
    folder = folders.new_results_folder(home, output)
    heading = f"From {saved}" + (f"\n{describe_table(*inspection)}" if inspection else "")
    print(heading, flush=True)
    with folders.filling(folder):
        result, notes = inspections.apply(earlier, inspection, g, progress)
    _summarise(heading, describe_update(result), folder)
    notes += write_update(result, saved, inspection, folder)
    result.plot().savefig(folder / "pf.png")
    _finish(notes, folder, result.ok)


def _summarise(heading: str, summary: str, folder: Path) -> None:
    command = f"Run `rua update {shlex.quote(str(folder))} --refine STUDY.toml`"
    summary = summary.replace("Call .refine(g)", command)
    print(f"\n{summary}\n", flush=True)
    (folder / "summary.txt").write_text(f"{heading}\n\n{summary}\n", encoding="utf-8")


def _finish(notes: list[str], folder: Path, ok: bool) -> None:
    print(*notes, f"Results are in {folder}", sep="\n")
    if not ok:
        raise typer.Exit(NOT_OK)


def main() -> None:
    # A name that the terminal cannot show must not cost the results.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {_as_flags(message)}\n"
    try:
        app(prog_name="rua")
    except InputError as error:
        _fail(_as_flags(error))
    except AnalysisError as error:
        _fail(str(error), NOT_OK)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))


def _as_flags(message: object) -> str:
    return str(message).replace("restart=True", "--restart")


def _fail(message: str, status: int = BAD_INPUT) -> NoReturn:
    print("error:", *message.split("\n"), file=sys.stderr)
    sys.exit(status)


if __name__ == "__main__":
    main()
