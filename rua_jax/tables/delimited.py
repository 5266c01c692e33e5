"""Text as a grid, once for each delimiter that it might have."""

import csv
import functools
import itertools
import re
from collections.abc import Iterator, Sequence

from rua_jax.errors import InputError
from rua_jax.tables.grid import Cell, Grid, Note, Row
from rua_jax.tables.limits import check_cells
from rua_jax.tables.numerals import is_number
from rua_jax.tables.options import OPTIONS, Reading

# In order of preference. Two spaces stand for columns that are aligned, with spaces in cells.
_DELIMITERS = ("\t", ";", "|", ",", " ", "  ")
_TAKES = frozenset(OPTIONS) - {"sheet"}
HEAD_ROWS = 200
_HEAD_CHARACTERS = 200_000
_FEWEST_HEAD_ROWS = 12

_WORD = re.compile(
    r'"([^"]*)"(?![^ \t])|(\([^()]{,40}\)(?![^ \t])|\[[^][]{,40}\](?![^ \t])|[^ \t]+)'
)
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")
_STATED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.I)


def _words(line: str) -> list[Cell]:
    words = [(inside or bare).strip() for inside, bare in _WORD.findall(line)]
    if ("(" not in line and "[" not in line) or any(map(is_number, words)):
        return [*words]
    cells: list[str] = []
    for word in words:
        # In a header, a unit belongs to the name before it.
        if word[:1] in ("(", "[") and cells and re.fullmatch(r"#?\w+(\[[\d,]+\])?", cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return [*cells]


def _check_quotes(source: str, row: Row, delimiter: str) -> None:
    """A stray quotation mark, such as a ditto, would swallow the rows up to the next one."""
    inner = (line for cell in map(str, row.cells) if "\n" in cell for line in cell.split("\n"))
    for parts in (line.split(delimiter) for line in inner):
        if len(parts) >= max(len(row.cells) - 1, 2) and any(is_number(p.strip()) for p in parts):
            raise InputError(
                f"{source}, line {row.line}: a quotation mark opens a cell that takes in later "
                "rows. Remove it, or close it."
            )


def _split(source: str, lines: Sequence[str], delimiter: str, whole: bool) -> Iterator[Row]:
    if delimiter == " ":
        yield from (Row(n, _words(line)) for n, line in enumerate(lines, 1))
        return
    if delimiter == "  ":
        for n, line in enumerate(lines, 1):
            yield Row(n, [cell.strip().strip('"') for cell in _WIDE_GAP.split(line.strip())])
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if whole and reader.line_num > start:
                _check_quotes(source, Row(start, [*cells]), delimiter)
            yield Row(start, list(map(str.strip, cells)))
            start = reader.line_num + 1
    except csv.Error as error:
        if whole:
            raise InputError(
                f"{source}, line {start}: {error}. Is a quotation mark left open?"
            ) from None


def _rows(source: str, lines: Sequence[str], delimiter: str, whole: bool) -> list[Row]:
    if whole:
        spaced = delimiter.strip(" ") == ""
        counts = (len(line.split()) if spaced else line.count(delimiter) + 1 for line in lines)
        check_cells(source, sum(counts))
    return [row for row in _split(source, lines, delimiter, whole) if any(row.cells)]


def _head(lines: list[str], reading: Reading) -> list[str]:
    """Enough lines to find the header in."""
    skip, rows, size = set(reading.skip or ()), 0, 0
    start = min((reading.header or 1) - 1, len(lines))
    for n, line in enumerate(itertools.islice(lines, start, None), start + 1):
        rows, size = rows + bool(line.strip() and n not in skip), size + len(line)
        if rows > HEAD_ROWS or (size > _HEAD_CHARACTERS and rows > _FEWEST_HEAD_ROWS):
            return lines[:n]
    return lines


def text_grids(source: str, text: str, reading: Reading, notes: Sequence[Note]) -> list[Grid]:
    check_cells(source, text.count("\n"))
    lines, delimiter = text.split("\n"), reading.delimiter
    if stated := _STATED.fullmatch(lines[0]):
        if delimiter not in (None, stated[1]):
            raise InputError(f"{source}, line 1 says {lines[0]!r}. Leave the option delimiter out.")
        lines[0], delimiter = "", Reading(delimiter=stated[1]).delimiter
    head = "\n".join(first := _head(lines, reading))
    if delimiter:
        choices = [delimiter, "  "] if delimiter == " " else [delimiter]
    else:
        # A tab that is nowhere in the text leaves each line whole, as a lone column needs.
        choices = [d for d in _DELIMITERS if d in head or d == "\t" or (d == " " and "\t" in head)]
    check_cells(source, max(map(head.count, choices)))
    return [
        Grid(
            source,
            _rows(source, first, choice, whole=False),
            _TAKES,
            notes,
            delimiter=choice,
            lines=lines,
            whole=functools.partial(_rows, source, lines, choice, whole=True),
        )
        for choice in choices
    ]
