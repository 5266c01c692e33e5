"""Reading named columns of numbers from a delimited text table."""

import csv
import difflib
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError, suggest
from rua_jax.tables.text import read_text

DECIMAL_MARKS = (".", ",")

DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_SEARCH_ROWS = 50
_SUMMARY_LABEL = re.compile(
    r"(((grand|sub) ?)?totals?|sum|mean|average|avg|sd|std|stdev|cov|min|max|median)( ?[(\[].*)?"
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_GAPS = ("", "nan", "na", "n/a")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Cell(NamedTuple):
    line: int
    column: str
    text: str


class Table(NamedTuple):
    """The columns asked for, and the headers of those that were not."""

    columns: dict[str, Float[np.ndarray, " rows"]]
    unused: list[str]


def plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def split_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """The rows that hold anything, less comment lines."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}.") from None
    return [row for row in rows if any(row.cells) and not _is_comment(row.cells)]


def _is_comment(cells: list[str]) -> bool:
    """A row that starts with # and holds numbers, as "#12, 3.4" does, is data."""
    marked = cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])
    return marked and not any(map(is_number, cells[1:]))


def _likeness(cells: list[str], wanted: Sequence[str]) -> float:
    def nearest(name: str) -> float:
        return max(
            difflib.SequenceMatcher(None, plain(name), plain(c[:200])).ratio() for c in cells
        )

    return sum(map(nearest, wanted))


def possible_headers(path: Path, text: str, decimal: str | None) -> list[tuple[str, Row]]:
    head = "\n".join(text.split("\n", _HEADER_SEARCH_ROWS)[:_HEADER_SEARCH_ROWS])
    # A lone column fits every delimiter, and the first one wins.
    delimiters = sorted(DELIMITERS, key=lambda delimiter: delimiter == decimal)
    choices = [(d, row) for d in delimiters for row in split_rows(path, head, d)]
    if not choices:
        raise InputError(f"{path} is empty.")
    return choices


def find_header(
    path: Path, text: str, wanted: Sequence[str], decimal: str | None
) -> tuple[str, list[Row]]:
    """The delimiter, and the rows from the one most like the wanted names onwards."""
    choices = possible_headers(path, text, decimal)
    delimiter, header = max(choices, key=lambda choice: _likeness(choice[1].cells, wanted))
    return delimiter, [row for row in split_rows(path, text, delimiter) if row.line >= header.line]


def _position(path: Path, header: Row, name: str, wanted: Sequence[str]) -> int:
    places = [k for k, cell in enumerate(header.cells) if cell == name]
    places = places or [k for k, cell in enumerate(header.cells) if plain(cell) == plain(name)]
    if len(places) > 1:
        raise InputError(f"{path} has {len(places)} columns named {name!r}.")
    if not places:
        spare = [cell for cell in header.cells if cell and cell not in wanted] or header.cells
        raise InputError(f"{path} has no column {name!r}. {suggest(name, spare)}")
    return places[0]


def parse_number(text: str, decimal: str) -> float | None:
    """The number, with optional groups of thousands, or None if it is not one."""
    point, group = re.escape(decimal), rf"[{',' if decimal == '.' else '.'}' \xa0\u202f]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    text = text.replace("\u2212", "-").lower()
    if not re.fullmatch(
        rf"[+-]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[ed][+-]?[0-9]+)?", text
    ):
        return None
    value = float(re.sub(group, "", text).replace(decimal, ".").replace("d", "e"))
    return value if np.isfinite(value) else None


def is_number(text: str) -> bool:
    return any(parse_number(text, mark) is not None for mark in DECIMAL_MARKS)


def cell_numbers(path: Path, cells: list[Cell], marks: Sequence[str]) -> list[float | None]:
    """The cells' values under the one decimal mark that fits them all."""
    readings = [[parse_number(cell.text, mark) for cell in cells] for mark in marks]
    complete = [values for values in readings if None not in values]
    if not complete:
        line, column, text = cells[min(readings, key=lambda values: values.count(None)).index(None)]
        fault = f"{text!r} is not a number" if text else "the cell is empty"
        raise InputError(
            f"{path}, line {line}, column {column!r}: {fault}. Mend it, or remove the row."
        )
    for cell, first, second in zip(cells, complete[0], complete[-1], strict=True):
        if first != second:
            raise InputError(
                f"{path}, line {cell.line}, column {cell.column!r}: {cell.text!r} could be "
                f"{first:.12g} or {second:.12g}. State the decimal mark with --decimal, or with "
                "decimal under [data]."
            )
    return complete[0]


def likely_marks(texts: list[str], delimiter: str) -> Sequence[str]:
    # Locales that group thousands with points do not separate cells with commas or spaces.
    return "." if delimiter in ", " and not any("," in text for text in texts) else DECIMAL_MARKS


def _check_row(path: Path, header: Row, row: Row) -> None:
    width = max(k for k, cell in enumerate(header.cells) if cell) + 1
    if len(row.cells) < width or any(row.cells[width:]):
        raise InputError(
            f"{path}, line {row.line}: {len(row.cells)} cells, but the header on line "
            f"{header.line} has {width}."
        )
    if _SUMMARY_LABEL.fullmatch(row.cells[0].casefold().rstrip(":.")):
        raise InputError(
            f"{path}, line {row.line}: the {row.cells[0]!r} row is not a specimen. Remove it."
        )


def check_layout(path: Path, lines: list[Row], wanted: Sequence[str]) -> dict[str, int]:
    """The place of each wanted column. `lines` start with the header."""
    header, *rows = lines
    places = {name: _position(path, header, name, wanted) for name in wanted}
    if not rows:
        raise InputError(f"{path} has a header but no measurements.")
    for row in rows:
        _check_row(path, header, row)
    marked = [row.line for row in rows if row.cells[0].startswith("#")]
    if 0 < len(marked) < len(rows):
        raise InputError(
            f"{path}, line {marked[0]}: this row starts with # but holds numbers. Remove the row "
            "to leave the specimen out, or the # to keep it."
        )
    return places


def read_table(path: Path, wanted: Sequence[str], decimal: str | None = None) -> Table:
    """The `wanted` columns. Their names may differ in letter case, spaces and underscores."""
    delimiter, rows = find_header(path, read_text(path), wanted, decimal)
    return read_columns(path, delimiter, rows, wanted, decimal)


def read_columns(
    path: Path,
    delimiter: str,
    lines: list[Row],
    wanted: Sequence[str],
    decimal: str | None,
    gaps: bool = False,
) -> Table:
    """`lines` start with the header. With `gaps`, an empty cell is NaN and not an error."""
    (header, *rows), places = lines, check_layout(path, lines, wanted)
    cells = [Cell(row.line, name, row.cells[k]) for row in rows for name, k in places.items()]
    marks = [decimal] if decimal else likely_marks([cell.text for cell in cells], delimiter)
    filled = [k for k, cell in enumerate(cells) if not (gaps and cell.text.casefold() in _GAPS)]
    values = np.full((len(rows), len(places)), np.nan)
    values.flat[filled] = cell_numbers(path, [cells[k] for k in filled], marks)
    unused = [cell for k, cell in enumerate(header.cells) if cell and k not in places.values()]
    return Table(dict(zip(places, values.T, strict=True)), unused)
