"""The grid of cells that every format becomes, and the notes on how it was read."""

import dataclasses
import enum
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

# Text is stripped, and "" is an empty cell. A float was stored as a number.
Cell = str | float


class Odd(str):
    """A cell that must not be read as a number, such as a date. `fault` says why."""

    fault: str

    def __new__(cls, text: str, fault: str = "") -> "Odd":
        cell = super().__new__(cls, text)
        cell.fault = fault
        return cell


class Merged(Odd):
    """An empty cell that a workbook shows as part of an earlier one."""

    shown: Cell
    first_row: int


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def width(self) -> int:
        """Up to the last filled cell."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1] != ""), 0)


class Shown(NamedTuple):
    """A workbook's number format shows the value times `factor`, and then `unit`."""

    unit: str
    factor: float


class Weight(enum.IntEnum):
    """What a note is about: how the table was read, what was passed over, or what may be data."""

    FORM = 0
    PASSED = 1
    DOUBT = 2


class Note(NamedTuple):
    text: str
    weight: Weight = Weight.PASSED


def column(rows: Iterable[Row], place: int) -> list[Cell]:
    return [row.cells[place] if place < len(row.cells) else "" for row in rows]


def text_of(cell: Cell) -> str:
    return str(cell) if isinstance(cell, str) else f"{cell:.15g}"


def quoted(cell: Cell) -> str:
    text = text_of(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(items: Iterable[object], most: int = 8) -> str:
    words = list(map(str, items))
    more = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def letters(place: int) -> str:
    """A workbook's name for the column at this place, counted from 0."""
    return (letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


@dataclasses.dataclass(frozen=True)
class Grid:
    """The rows that hold anything, of one sheet, one set of arrays, or text split in one way."""

    source: str
    rows: list[Row]
    # The options that have a meaning for it.
    takes: Collection[str]
    notes: Sequence[Note] = ()
    sheet: str | None = None
    workbook: bool = False
    # For text. The rows are then only the first few, and `whole` gives them all.
    delimiter: str | None = None
    lines: Sequence[str] = ()
    whole: Callable[[], list[Row]] | None = None
    # For arrays: the names of those that are not in the rows, and of those that only label rows.
    others: Sequence[str] = ()
    labels: Collection[str] = ()
    # For a workbook: the formats that add a unit or a scale, by place and then by row.
    formats: Mapping[int, Mapping[int, Shown]] = dataclasses.field(default_factory=dict)

    @property
    def named(self) -> bool:
        """Whether the format itself names the columns. The names are then row 0."""
        return bool(self.rows) and self.rows[0].line == 0

    @property
    def spaced(self) -> bool:
        """Whether spaces part the cells, so that an empty one cannot be seen."""
        return self.delimiter in (" ", "  ")

    @property
    def word(self) -> str:
        return "line" if self.delimiter else "row"

    @property
    def title(self) -> str:
        kind = "sheet" if self.workbook else "array"
        return f"{self.source}, {kind} {self.sheet!r}" if self.sheet else self.source

    def at_row(self, line: int) -> str:
        if not line:
            return self.title
        counting = "" if self.delimiter or self.workbook else " (counting from 1)"
        return f"{self.title}, {self.word} {line}{counting}"

    def at_cell(self, line: int, place: int, name: str) -> str:
        if self.workbook:
            return f"{self.title}, cell {letters(place)}{line}, column {name!r}"
        return f"{self.at_row(line)}, column {name!r}"

    def content(self, row: Row) -> str:
        if self.lines:
            return self.lines[row.line - 1].strip().rstrip(",;|")
        return " ".join(map(text_of, row.filled))

    def passed_over(self, rows: Sequence[Row], why: str, weight: Weight) -> list[Note]:
        shown = listing((f"{row.line} ({quoted(self.content(row))})" for row in rows), 5)
        plural, verb = ("s", "were") if len(rows) > 1 else ("", "was")
        text = f"{self.word.capitalize()}{plural} {shown} {verb} left out {why}."
        return [Note(text, weight)] if rows else []
