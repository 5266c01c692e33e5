"""The numbers in a table's columns, under the one decimal mark that fits them all."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NoReturn

import numpy as np
from jaxtyping import Bool, Float

from rua_jax.errors import InputError, suggest
from rua_jax.tables.grid import Cell, Note, Odd, Weight, listing, quoted
from rua_jax.tables.layout import Layout
from rua_jax.tables.numerals import BARE_EXPONENT, is_gap, is_number, parse_column, parse_number
from rua_jax.tables.options import DECIMAL_MARKS
from rua_jax.tables.rows import leave_out
from rua_jax.tables.summaries import Values, last_row_notes

Columns = list[list[Cell]]
_MARK_NAMES = {".": "point", ",": "comma"}


class Table(dict[str, Float[np.ndarray, " rows"]]):
    """Columns of numbers by name.

    `unused` names the table's other columns. `notes` are sentences on how it was read, and on
    everything else that was passed over.
    """

    def __init__(
        self, columns: Iterable = (), unused: Sequence[str] = (), notes: Sequence[Note] = ()
    ) -> None:
        super().__init__(columns)
        self.unused, self._notes = list(unused), list(notes)

    @property
    def notes(self) -> tuple[str, ...]:
        """Whole sentences."""
        return self._weighing(Weight.FORM)

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"No column was read as {name!r}. {suggest(name, self)}")

    def _weighing(self, least: Weight) -> tuple[str, ...]:
        return tuple(note.text for note in self._notes if note.weight >= least)


def _cells(layout: Layout) -> Columns:
    return [[row.cells[place] for row in layout.rows] for place in layout.places.values()]


def _parsed(columns: Columns, mark: str) -> Values:
    return np.column_stack([parse_column(cells, mark) for cells in columns])


def _first(layout: Layout, marked: Bool[np.ndarray, "rows columns"]) -> tuple[str, Cell, int]:
    """Where the first marked cell is, what it holds, and its line."""
    k, column = np.argwhere(marked)[0]
    row, (name, place) = layout.rows[k], list(layout.places.items())[column]
    return layout.grid.at_cell(row.line, place, name), row.cells[place], row.line


def _has(columns: Columns, mark: str) -> bool:
    return any(mark in cell for cells in columns for cell in cells if type(cell) is str)


def _commas_part_cells(layout: Layout) -> bool:
    """Where points group thousands, commas do not separate cells, unless numbers are quoted."""
    cells = (str(cell) for row in layout.rows for cell in row.cells)
    parted = layout.grid.delimiter == "," and len(layout.rows[0].cells) > 1
    return parted and not any("," in cell and is_number(cell) for cell in cells)


def _settle(layout: Layout, columns: Columns) -> tuple[str, Values]:
    present = [mark for mark in DECIMAL_MARKS if _has(columns, mark)]
    if not present:
        return ".", _parsed(columns, ".")
    if len(present) == 1:
        # One cell such as "0.5" settles it, and spares reading them all a second time.
        sample = [cells[:50] for cells in columns]
        unread = {mark: np.isnan(_parsed(sample, mark)).sum() for mark in DECIMAL_MARKS}
        settled = unread[present[0]] < max(unread.values())
        if settled or (present == ["."] and _commas_part_cells(layout)):
            return present[0], _parsed(columns, present[0])
    point, comma = _parsed(columns, "."), _parsed(columns, ",")
    only_point, only_comma = np.isnan(comma) > np.isnan(point), np.isnan(point) > np.isnan(comma)
    if only_point.any() and only_comma.any():
        rare, usual = sorted((only_point, only_comma), key=np.sum)
        (where, cell, _), (_, other, line) = _first(layout, rare), _first(layout, usual)
        raise InputError(
            f"{where}: {quoted(cell)} and {quoted(other)} ({layout.grid.word} {line}) have "
            "different decimal marks. Write them alike."
        )
    if only_comma.any():
        return ",", comma
    if not only_point.any() and (differ := (point != comma) & ~np.isnan(point)).any():
        where, cell, _ = _first(layout, differ)
        raise InputError(
            f"{where}: {quoted(cell)} could be {point[differ][0]:.12g} or {comma[differ][0]:.12g}. "
            'Set the option decimal to "." or ",", whichever is the decimal mark.'
        )
    return ".", point


def decimal_mark(layout: Layout) -> str:
    """Cells that are numbers under neither mark have no say."""
    return _settle(layout, _cells(layout))[0]


def _refuse(layout: Layout, bad: Bool[np.ndarray, "rows columns"], mark: str) -> None:
    where, cell, line = _first(layout, bad)
    remedy = f"Mend it, or {leave_out(layout.grid, line)}."
    if isinstance(cell, Odd):
        fault = cell.fault
    elif cell == "" or (is_gap(cell) and not isinstance(cell, str)):
        fault = "the cell is empty" if cell == "" else "the value is missing"
    elif is_number(cell):
        fault = f"{quoted(cell)} is not a number with a decimal {_MARK_NAMES[mark]}"
        remedy = "Mend it, or change the option decimal."
    else:
        fault = f"{quoted(cell)} is not a number"
    raise InputError(f"{where}: {fault}. {remedy}")


def _form_notes(layout: Layout, columns: Columns, mark: str) -> Iterator[Note]:
    """One example of each spelling that could be meant otherwise."""
    texts = [cell for cells in columns for cell in cells if type(cell) is str and cell]
    if texts and layout.grid.workbook and (count := sum(map(is_number, texts))):
        yield Note(f"Numbers stored as text were read, {count:,} in all.", Weight.FORM)
    joined = ";".join(texts)
    grouped = re.compile(rf"[^0-9a-zA-Z{mark};+\-/\u2212\u2013]").search
    spellings = {
        "Groups of thousands": (grouped(joined), grouped),
        "Decimal commas": (mark == "," and mark in joined, re.compile(",").search),
        "Fortran exponents": (re.search(r"\d[+-][1-3]\d\d", joined), BARE_EXPONENT.fullmatch),
    }
    for what, (possible, shows) in spellings.items():
        if possible and (text := next(filter(shows, texts), None)):
            value = parse_number(text, mark)
            yield Note(f"{what} were read, as in {quoted(text)} for {value:.12g}.", Weight.FORM)


def read_columns(layout: Layout, decimal: str | None, gaps: bool = False) -> Table:
    """With `gaps`, a cell that is empty or says NA is NaN, and not an error."""
    columns = _cells(layout)
    mark, values = (decimal, _parsed(columns, decimal)) if decimal else _settle(layout, columns)
    bad = np.isnan(values)
    if gaps:
        for k, column in np.argwhere(bad).tolist():
            bad[k, column] = not is_gap(columns[column][k])
    if bad.any():
        _refuse(layout, bad, mark)
    notes = [*layout.notes, *_form_notes(layout, columns, mark)]
    notes += last_row_notes(layout.grid, layout.rows, layout.places, values)
    return Table(zip(layout.places, values.T.copy(), strict=True), layout.unused, notes)


def gap_notes(table: Table) -> list[Note]:
    counts = {name: np.isnan(values).sum() for name, values in table.items()}
    found = listing(f"{count:,} in {name!r}" for name, count in counts.items() if count)
    return [Note(f"Missing values are NaN: {found}.", Weight.DOUBT)] if found else []
