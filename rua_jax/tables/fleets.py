"""Reading many data sets: a folder of tables, or one table with a column that names them.

A fault in one data set's own rows is returned in its place, so that the others can go on.
"""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rua_jax.errors import InputError
from rua_jax.tables.columns import Table, decimal_mark, read_columns
from rua_jax.tables.formats import check_options, open_grids
from rua_jax.tables.grid import Merged, Odd, Row, text_of
from rua_jax.tables.layout import Layout, find_layout
from rua_jax.tables.names import Wanted, plain
from rua_jax.tables.options import Reading
from rua_jax.tables.reader import open_layout
from rua_jax.tables.rows import leave_out

# Workbooks that cannot be read are among them, so that each is told how to be saved.
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npy", ".npz", ".mat")
_RARER_SUFFIXES = (".tab", ".prn", ".xlsm", ".xls", ".xlsb", ".ods")


class Fleet(NamedTuple):
    """Each data set's table and file, by name, and the files of a folder that are not tables."""

    members: dict[str, Table | InputError]
    files: dict[str, Path]
    skipped: list[str]


def _tables_in(folder: Path) -> tuple[dict[str, Path], list[str]]:
    try:
        # A spreadsheet that is open leaves a lock file beside it.
        found = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from None
    paths = [p for p in found if p.suffix.lower() in _SUFFIXES + _RARER_SUFFIXES and not p.is_dir()]
    if not paths:
        raise InputError(f"{folder} holds no tables: none of {', '.join(_SUFFIXES)}.")
    alike = max(Counter(path.stem for path in paths).values()) > 1
    files = {path.name if alike else path.stem: path for path in paths}
    return files, [path.name for path in sorted(set(found) - set(paths))]


def read_folder(folder: Path, names: Sequence[str], reading: Reading) -> Fleet:
    """Each option applies to the files for which it has a meaning, and there must be one."""
    (files, skipped), wanted = _tables_in(folder), Wanted(names)
    members: dict[str, Table | InputError] = {}
    taken: set[str] = set()
    unopened = False
    for name, path in files.items():
        grids = []
        try:
            grids = open_grids(path, wanted, reading)
            members[name] = read_columns(find_layout(grids, wanted, reading), reading.decimal)
        except InputError as error:
            members[name], unopened = error, unopened or not grids
        taken.update(*(grid.takes for grid in grids))
    # A file that could not be opened may be the one that an option was meant for.
    if not unopened:
        check_options(str(folder), reading, taken)
    return Fleet(members, files, skipped)


def _rows_by_name(layout: Layout, group: str) -> dict[str, list[Row]]:
    grid, place = layout.grid, layout.places[group]
    by_name: dict[str, list[Row]] = defaultdict(list)
    spellings: dict[str, tuple[int, str]] = {}
    for row in layout.rows:
        cell = row.cells[place]
        cell = cell.shown if isinstance(cell, Merged) else cell
        name = unicodedata.normalize("NFC", text_of(cell))
        # NaN differs from itself, and a workbook's formulas and errors name nothing.
        if not name or cell != cell or (isinstance(cell, Odd) and name[0] in "=#"):
            raise InputError(
                f"{grid.at_cell(row.line, place, group)}: the cell is empty. Name the data set in "
                f"every row, or {leave_out(grid, row.line)}."
            )
        folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        line, first = spellings.setdefault(folded, (row.line, name))
        if first != name:
            raise InputError(
                f"{grid.title}, column {group!r}: {grid.word} {line} has {first!r} and {grid.word} "
                f"{row.line} has {name!r}. Spell them alike, or tell them further apart."
            )
        by_name[name].append(row)
    return by_name


def read_groups(path: Path, group: str, names: Sequence[str], reading: Reading) -> Fleet:
    if plain(group) in map(plain, names):
        raise InputError(f"The column {group!r} cannot both name the data sets and be measured.")
    layout = open_layout(path, Wanted([*names, group]), reading)
    by_name = _rows_by_name(layout, group)
    layout = layout._replace(places={name: layout.places[name] for name in names})
    # The whole table's, since one data set's few cells may not show it.
    mark = reading.decimal or decimal_mark(layout)
    members: dict[str, Table | InputError] = {}
    for name, rows in by_name.items():
        try:
            members[name] = read_columns(layout._replace(rows=rows), mark)
        except InputError as error:
            members[name] = error
    return Fleet(members, dict.fromkeys(members, path), [])
