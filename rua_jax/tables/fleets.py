"""Reading many data sets: a folder of tables, or one table with a column that names them.

A fault in one data set's own rows is returned in its place, so that the others can go on.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rua_jax.errors import InputError
from rua_jax.tables import columns as tables
from rua_jax.tables.text import read_text

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


class Fleet(NamedTuple):
    """Each data set's table and file, by name, and the files of a folder that are not tables."""

    members: dict[str, tables.Table | InputError]
    files: dict[str, Path]
    skipped: list[str]


def _attempt(read: Callable[..., tables.Table], *arguments: Any) -> tables.Table | InputError:
    try:
        return read(*arguments)
    except InputError as error:
        return error


def read_folder(folder: Path, wanted: Sequence[str], decimal: str | None) -> Fleet:
    # A spreadsheet that is open leaves a lock file beside it.
    found = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    paths = [path for path in found if path.suffix.lower() in _SUFFIXES and not path.is_dir()]
    if not paths:
        raise InputError(f"{folder} holds no tables: none of {', '.join(_SUFFIXES)}.")
    stems = Counter(path.stem for path in paths)
    alike = max(stems.values()) > 1
    files = {path.name if alike else path.stem: path for path in paths}
    members = {n: _attempt(tables.read_table, path, wanted, decimal) for n, path in files.items()}
    return Fleet(members, files, [path.name for path in sorted(set(found) - set(paths))])


def _rows_by_name(path: Path, rows: list[tables.Row], place: int, group: str) -> dict[str, list]:
    by_name: dict[str, list[tables.Row]] = defaultdict(list)
    spellings: dict[str, tables.Row] = {}
    for row in rows:
        name = row.cells[place]
        if not name:
            raise InputError(
                f"{path}, line {row.line}, column {group!r}: the cell is empty. Name the data "
                "set in every row."
            )
        first = spellings.setdefault(" ".join(name.casefold().split()), row)
        if first.cells[place] != name:
            raise InputError(
                f"{path}, column {group!r}: line {first.line} has {first.cells[place]!r} and line "
                f"{row.line} has {name!r}. Spell them alike, or tell them further apart."
            )
        by_name[name].append(row)
    return by_name


def _decimal_mark(
    path: Path, delimiter: str, rows: list[tables.Row], places: dict[str, int]
) -> str:
    """The whole table's, since one data set's few cells may not show it."""
    every = (
        tables.Cell(row.line, name, row.cells[k]) for row in rows for name, k in places.items()
    )
    cells = [cell for cell in every if tables.is_number(cell.text)]
    marks = tables.likely_marks([cell.text for cell in cells], delimiter)
    values = tables.cell_numbers(path, cells, marks)
    return next(m for m in marks if [tables.parse_number(c.text, m) for c in cells] == values)


def read_groups(path: Path, group: str, wanted: Sequence[str], decimal: str | None) -> Fleet:
    if tables.plain(group) in map(tables.plain, wanted):
        raise InputError(f"The column {group!r} cannot both name the data sets and be measured.")
    delimiter, lines = tables.find_header(path, read_text(path), [*wanted, group], decimal)
    header, *rows = lines
    places = tables.check_layout(path, lines, [*wanted, group])
    by_name = _rows_by_name(path, rows, places[group], group)
    mark = decimal or _decimal_mark(path, delimiter, rows, {name: places[name] for name in wanted})

    def own_table(own: list[tables.Row]) -> tables.Table:
        columns, unused = tables.read_columns(path, delimiter, [header, *own], wanted, mark)
        return tables.Table(columns, [n for n in unused if n != header.cells[places[group]]])

    members = {name: _attempt(own_table, own) for name, own in by_name.items()}
    return Fleet(members, dict.fromkeys(members, path), [])
