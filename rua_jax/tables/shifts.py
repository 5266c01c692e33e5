"""Cells of text that stand under the wrong name, though every row has a length that fits."""

import itertools
import math
import re
import statistics

from rua_jax.errors import InputError
from rua_jax.tables.grid import Cell, Grid, Note, Row, Weight, column, listing, quoted
from rua_jax.tables.numerals import is_nearly_number, is_number, parse_number
from rua_jax.tables.options import Reading
from rua_jax.tables.rows import Places, leave_out

_ID = re.compile(
    r"(?i)#|(.*[ _])?(id|no|nr|number|name|label|index|specimen|sample|test|series)\.?"
)
_REMARK = re.compile(r"(?i)(note|remark|comment|observation)s?|bemerkung(en)?")
_WHOLE = re.compile(r"[+-]?[0-9]{1,15}")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}(\.[0-9]*)?")
_NUMBERED = re.compile(r"([0-9]{1,15})([, ])([0-9].*)")


def _rising(numbers: list[int]) -> bool:
    return all(a < b for a, b in itertools.pairwise(numbers))


def _two_names(line: int | None, names: list[str]) -> str:
    header = f"the option header to {line} and " if line else ""
    return f"set {header}the option names to [{listing(map(repr, ['row', *names]))}]"


def check_lone_column(
    grid: Grid, rows: list[Row], names: list[str], line: int | None, reading: Reading
) -> list[Note]:
    """R and pandas can number the rows without a name above, and "1 250" is then not 1250."""
    matches = (_NUMBERED.fullmatch(str(row.cells[0])) for row in rows)
    starts = [match for match in itertools.takewhile(bool, matches) if match]
    if len(starts) < max(min(len(rows), 9), 3) or reading.delimiter:
        return []
    numbers = [int(start[1]) for start in starts]
    counted = any(numbers[:9] == [*range(k, k + len(numbers[:9]))] for k in (0, 1))
    # Some rows of a larger table keep the numbers that they had there.
    rising = len(starts) == len(rows) and _rising(numbers)
    if not (counted or rising) or starts[0][2] == reading.decimal:
        return []
    text = (
        f"{quoted(rows[0].cells[0])} could be one number, or the row's number and a value. If it "
        f'is two, {_two_names(line, names[:1])}; if one, set the option delimiter to ";".'
    )
    # Sorted values with a fixed number of decimals rise as well.
    if not counted and starts[0][2] == "," and len({len(start[3]) for start in starts}) == 1:
        return [Note(f"Line {rows[0].line}: {text}", Weight.DOUBT)]
    raise InputError(f"{grid.at_row(rows[0].line)}: {text}")


def check_row_names(grid: Grid, header: Row, rows: list[Row], names: list[str]) -> list[Note]:
    """R heads its row names with nothing, so an empty last column looks like a spare delimiter."""
    if grid.spaced or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return []
    firsts = [str(row.cells[0]) for row in rows]
    whole = all(map(_WHOLE.fullmatch, firsts))
    if len(set(firsts)) < len(rows) or not (whole or not any(map(is_number, firsts))):
        return []
    named = _ID.fullmatch(names[0])
    # If the first name is that of an id, it would have to head the second cells.
    seconds = [str(row.cells[1]) for row in rows]
    if named and (not whole or any(is_number(c) and not c.isdigit() for c in seconds)):
        return []
    text = (
        f"{quoted(firsts[0])} could be {names[0]!r} or the row's name, since each row has one cell "
        f"more than the header. If it names the row, {_two_names(header.line, names)}; if not, set "
        "them so without 'row'."
    )
    if whole and not named and len(rows) > 1 and _rising(list(map(int, firsts))):
        raise InputError(f"{grid.at_row(rows[0].line)}: {text}")
    return [Note(f"Line {rows[0].line}: {text}", Weight.DOUBT)]


def _typical(cells: list[Cell]) -> float:
    sizes = [size for cell in cells if (size := abs(parse_number(cell, "."))) > 0]
    return statistics.median(sizes) if sizes else math.nan


def _is_split(row: Row, place: int, usual: float) -> bool:
    """Whether the cell is far below its column's usual size, but near it with the next joined."""
    head, tail = map(str, column([row], place) + column([row], place + 1))
    if not _THOUSANDS.fullmatch(f"{head},{tail}"):
        return False
    return abs(float(head)) < usual / 30 and abs(float(head + tail)) < usual * 30


def _spilt(rows: list[Row], place: int, name: str) -> tuple[list[Row], list[Row], bool]:
    """The rows with a number in this column, some without, and whether it is one of words."""
    cells = list(map(str, column(rows, place)))
    distinct = set(cells)
    others = {cell for cell in distinct if cell[:1] > "9" or not cell[-1:].isdigit()}
    worded = bool(_REMARK.fullmatch(name)) or any(c and not is_nearly_number(c) for c in others)
    # Numbers that fill most of a long column belong there.
    if not worded and sum(cell not in others for cell in cells) > max(len(cells) / 2, 20):
        return [], [], False
    numbers = set(filter(is_number, distinct - others))
    sound = (row for row, cell in zip(rows, cells, strict=True) if cell not in numbers)
    strays = [row for row, cell in zip(rows, cells, strict=True) if cell in numbers]
    return strays, list(itertools.islice(sound, 200)), worded


def check_split_numbers(
    grid: Grid, rows: list[Row], places: Places, names: list[str]
) -> list[Note]:
    """An unquoted "1,200" is two cells, and pushes a number into a column that has few."""
    read, width = set(places.values()), Row(0, [*names]).width
    doubts: dict[int, str] = {}
    for spill in sorted(({k + 1 for k in read} - read | {width - 1}) - {0, width}):
        strays, sound, worded = _spilt(rows, spill, names[spill])
        for place in range(min(max(read) + 1, spill)) if strays else ():
            if _ID.fullmatch(names[place]) or not (place or place in read):
                continue
            usual = _typical(column(sound, place))
            split = [row for row in strays if _is_split(row, place, usual)]
            if split and (worded or 2 * len(split) > len(strays)):
                both = str(grid.delimiter).join(map(str, split[0].cells[place : place + 2]))
                raise InputError(
                    f"{grid.at_cell(split[0].line, place, names[place])}: {quoted(both)} seems to "
                    "be one number, split in two cells. If so, write it without the separator, "
                    f"or {leave_out(grid, split[0].line)}; if not, set the option delimiter to "
                    f'"{"space" if grid.spaced else ","}".'
                )
            for row in strays if worded else split:
                head, tail = map(str, row.cells[place : place + 2])
                if (
                    _WHOLE.fullmatch(head)
                    and tail.isdigit()
                    and (len(tail) == 3 or not grid.spaced)
                ):
                    doubts.setdefault(row.line, f"{head}{grid.delimiter}{tail}")
    shown = listing((f"{line} ({quoted(both)})" for line, both in sorted(doubts.items())), 5)
    text = f"What may be one number was read as two cells, at line {shown}."
    return [Note(f"{text} The option delimiter confirms them.", Weight.DOUBT)] if doubts else []
