"""The one way in for every table."""

from collections.abc import Sequence
from typing import Any

from rua_jax.errors import warn
from rua_jax.tables.columns import Table, gap_notes, read_columns
from rua_jax.tables.formats import check_options, open_grids
from rua_jax.tables.grid import Grid, Weight
from rua_jax.tables.layout import Layout, find_layout
from rua_jax.tables.names import Wanted
from rua_jax.tables.options import Reading, distinct_names


def checked_layout(grids: list[Grid], wanted: Wanted, reading: Reading) -> Layout:
    check_options(grids[0].source, reading, {name for grid in grids for name in grid.takes})
    layout = find_layout(grids, wanted, reading)
    check_options(layout.grid.title, reading, layout.grid.takes)
    return layout


def open_layout(source: Any, wanted: Wanted, reading: Reading) -> Layout:
    return checked_layout(open_grids(source, wanted, reading), wanted, reading)


def warn_of_doubts(source: str, table: Table) -> None:
    if doubts := table._weighing(Weight.DOUBT):
        warn(f"{source}: {' '.join(doubts)}")


def read_table(source: Any, columns: Sequence[str] | None = None, **options: Any) -> Table:
    """A table's columns, as a dict from each name to an array of floats.

    `source` is the path of a text table, an xlsx workbook, or an npy, npz or MATLAB file; or a
    pandas or xarray object, an array, or a mapping of arrays.

    `columns` are found whatever their letter case, spaces and units, and must have a number in
    every row. Without `columns`, all that hold numbers are read, with NaN for a missing value.

    The result's `unused` names the other columns, and its `notes` say what else was passed over.
    If any of that could be data, there is also an `AnalysisWarning`. Units are not converted.

    An ambiguous table raises an `InputError` that names the option to set:

    - `decimal`: "." or ",".
    - `delimiter`: one character, "tab" or "space".
    - `encoding`: such as "cp1250".
    - `sheet`: the name of a sheet, or of an array or struct in an npz or MATLAB file.
    - `header`: the line or row of the names, counted from 1.
    - `skip`: a list of the lines or rows to leave out, counted from 1.
    - `names`: the names of all the columns, if the table has none.
    """
    reading = Reading.of(options)
    wanted = Wanted(() if columns is None else distinct_names("columns", columns))
    layout = open_layout(source, wanted, reading)
    table = read_columns(layout, reading.decimal, gaps=columns is None)
    table._notes += gap_notes(table)
    warn_of_doubts(layout.grid.source, table)
    return table
