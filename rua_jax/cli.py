"""The `rua` command."""

import dataclasses
import shlex
import sys
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from rua_jax.errors import InputError
from rua_jax.examples import EXAMPLES, write_example
from rua_jax.io.results import new_results_folder, write_results
from rua_jax.io.runner import run_study
from rua_jax.io.study import read_study
from rua_jax.report.summary import describe_outcome, describe_study

BAD_INPUT, NOT_OK = 2, 3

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
        Path | None, typer.Option(help="A table to use in place of the study's.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The table's decimal mark: . or ,")] = None,
    output: Annotated[Path | None, typer.Option(help="A new folder for the results.")] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**63 - 1, help="In place of the study's seed.")
    ] = None,
    progress: Annotated[bool, typer.Option(help="Show progress on standard error.")] = True,
) -> None:
    """Run a study, print a summary, and write its results and plots. This runs its Python model.

    The exit status is 0 if the results are ok, 2 for bad input, and 3 if they cannot be trusted.
    """
    study = read_study(study_file, data, decimal)
    study = study if seed is None else dataclasses.replace(study, seed=seed)
    folder = new_results_folder(study_file.parent, output)
    heading = describe_study(study)
    print(heading, flush=True)
    try:
        outcome = run_study(study, progress)
    except BaseException:
        folder.rmdir()
        raise
    summary = describe_outcome(outcome)
    print(f"\n{summary}\n", flush=True)
    (folder / "summary.txt").write_text(f"{heading}\n\n{summary}\n", encoding="utf-8")
    write_results(outcome, folder)
    from rua_jax.report.plots import write_plots  # Matplotlib is slow to import

    write_plots(outcome, folder)
    print(f"Results are in {folder}")
    if not outcome.ok:
        raise typer.Exit(NOT_OK)


def main() -> None:
    try:
        app(prog_name="rua")
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))


def _fail(message: str) -> NoReturn:
    print("error:", *message.split("\n"), file=sys.stderr)
    sys.exit(BAD_INPUT)


if __name__ == "__main__":
    main()
