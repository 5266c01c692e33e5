"""The `rua` command: its options, its errors and its exit status."""

import contextlib
import gc
import io
import json
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from rua_jax.errors import AnalysisError, InputError
from rua_jax.examples import TOPICS, write_example

if TYPE_CHECKING:
    from rua_jax.commands.ending import Ending

_BAD_INPUT, _NOT_OK, _INTERRUPTED = 2, 3, 130
_TABLE_OPTIONS = ("header", "skip", "group", "decimal", "delimiter", "encoding", "sheet", "names")


StudyFile = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")]
Data = Annotated[
    Path | None, typer.Option(help="A table, or a folder of tables, in place of the study's.")
]
Group = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Calibrate each group of rows by itself.")
]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark: . or ,")]
Delimiter = Annotated[
    str | None, typer.Option(metavar="MARK", help="What parts the cells, such as ; or tab.")
]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="Of a text, such as cp1250.")]
Sheet = Annotated[
    str | None, typer.Option(metavar="NAME", help="A workbook's sheet, or a file's array.")
]
Header = Annotated[int | None, typer.Option(metavar="LINE", help="Where the columns' names are.")]
Skip = Annotated[
    list[int] | None, typer.Option(metavar="LINE", help="Leave this line out. Can be repeated.")
]
Names = Annotated[
    str | None, typer.Option(metavar="A,B,C", help="The columns of a table with no header.")
]
Output = Annotated[Path | None, typer.Option(help="A new folder for the results.")]
Progress = Annotated[bool, typer.Option(help="Show progress on standard error.")]
Json = Annotated[bool, typer.Option("--json", help="Print only the summary, as JSON.")]
Cache = Annotated[bool, typer.Option(help="Keep compiled code for the next run, and reuse it.")]

app = typer.Typer(
    help="Calibrate a model from measurements, and find how likely failure is.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@contextlib.contextmanager
def _importing() -> Iterator[None]:
    """Modules last as long as the process, so the collector need never sweep them, even at exit."""
    if gc.get_freeze_count() or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _chosen(context: typer.Context) -> dict[str, Any]:
    """The table's options that were given, in one order however they were typed."""
    given = {key: context.params.get(key) for key in _TABLE_OPTIONS}
    given["skip"] = list(given["skip"] or ()) or None
    if given["names"] is not None:
        given["names"] = [name.strip() for name in given["names"].split(",")]
    return {key: value for key, value in given.items() if value is not None}


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out for a list.")] = None,
    folder: Annotated[
        Path | None, typer.Argument(help="Where to write it; by default ./NAME.")
    ] = None,
) -> None:
    """Write a study folder: a study file, a Python model and any simulated data."""
    if name is None:
        width = max(map(len, TOPICS))
        print(*(f"{own:<{width}}  {topic}" for own, topic in TOPICS.items()), sep="\n")
        return
    study = write_example(name, folder or Path(name))
    print(f"Wrote {study.parent}. Next: rua run {shlex.quote(str(study))}")


@app.command()
def check(
    context: typer.Context,
    study_file: StudyFile,
    data: Data = None,
    group: Group = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
    skip: Skip = None,
    names: Names = None,
) -> None:
    """Check a study, its model and its data, and do no work. This runs its Python file."""
    with _importing():
        from rua_jax.commands.run import check

    check(study_file, data, _chosen(context))


@app.command()
def run(
    context: typer.Context,
    study_file: StudyFile,
    data: Data = None,
    group: Group = None,
    output: Output = None,
    seed: Annotated[
        int | None,
        typer.Option(min=0, max=2**63 - 1, metavar="N", help="In place of the study's seed."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run a batch on this Dask cluster.")
    ] = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard what an interrupted run had done.")
    ] = False,
    as_json: Json = False,
    progress: Progress = True,
    cache: Cache = True,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
    skip: Skip = None,
    names: Names = None,
) -> None:
    """Run a study, print a summary, and write its results and a report. This runs its Python file.

    After an interruption, the same command goes on from where it stopped.
    The exit status is 0 if the results are ok, 2 for bad input, and 3 if they cannot be trusted.
    """
    with _importing():
        from rua_jax.commands.run import run

    chosen = _chosen(context)
    options: dict[str, Any] = {"output": output, "seed": seed, "scheduler": scheduler}
    _carry_out(
        lambda: run(study_file, data, chosen, restart=restart, progress=progress, **options),
        as_json,
        cache,
    )


@app.command()
def update(
    context: typer.Context,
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
    output: Output = None,
    as_json: Json = False,
    progress: Progress = True,
    cache: Cache = True,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    header: Header = None,
    skip: Skip = None,
    names: Names = None,
) -> None:
    """Update a saved failure distribution with new measurements, without running the model.

    The new result goes to a new folder: update that one next time. The exit status is as for run.
    """
    with _importing():
        from rua_jax.commands.update import update

    chosen = _chosen(context)
    options: dict[str, Any] = {"refine": refine, "count_again": count_again, "output": output}
    _carry_out(lambda: update(saved, table, chosen, progress=progress, **options), as_json, cache)


def _carry_out(command: Callable[[], "Ending"], as_json: bool, cache: bool) -> None:
    from rua_jax.commands.compiled_code import keeping_compiled_code
    from rua_jax.commands.ending import REPORT
    from rua_jax.commands.streams import printing_to_stderr

    # Whatever a model prints must not spoil the JSON.
    aside = printing_to_stderr() if as_json else contextlib.nullcontext()
    try:
        with aside, keeping_compiled_code(cache):
            folder, ok, notes = command()
            print(*notes, f"Results are in {folder}. Open {folder / REPORT}", sep="\n")
    except KeyboardInterrupt as interruption:
        print(f"\nInterrupted. {interruption}".rstrip(), file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None
    except Exception as error:
        if as_json and (fault := _fault(error)):
            print(json.dumps({"ok": False, "error": fault}))
        raise
    if as_json:
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
        print(json.dumps(summary | {"folder": str(folder), "notes": notes}, indent=2))
    if not ok:
        raise typer.Exit(_NOT_OK)


def _as_flags(message: object) -> str:
    return str(message).replace("restart=True", "--restart")


def _fault(error: Exception) -> str | None:
    """In one line; or None for a bug, which keeps its traceback."""
    if isinstance(error, InputError | AnalysisError):
        return " ".join(_as_flags(error).split("\n"))
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "The memory ran out. Ask for fewer samples or draws."
    return None


def _fail(message: str, status: int) -> NoReturn:
    print("error:", message, file=sys.stderr)
    sys.exit(status)


def main() -> None:
    # A name that the terminal cannot show must not cost the results.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {_as_flags(message)}\n"
    try:
        app(prog_name="rua")
    except Exception as error:
        if (fault := _fault(error)) is None:
            raise
        _fail(fault, _NOT_OK if isinstance(error, AnalysisError) else _BAD_INPUT)


if __name__ == "__main__":
    main()
