"""Choosing the sheet, the delimiter and the row of names, which are judged together."""

import dataclasses
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from rua_jax.errors import InputError
from rua_jax.tables.delimited import HEAD_ROWS
from rua_jax.tables.grid import Grid, Note, Row, Weight, listing, text_of
from rua_jax.tables.names import Wanted
from rua_jax.tables.numerals import is_nearly_number, is_number
from rua_jax.tables.options import Reading
from rua_jax.tables.units import only_units

# "#12" numbers a specimen, and "#N/A" and "####" are a spreadsheet's failed values.
_COMMENT = re.compile(r"(?!#N/A$|#[A-Z/0]+[!?]$)(?:#+|%+|!|//)\s*")
_JUDGED_ROWS, _JUDGED_CELLS = 12, 24


class Choice(NamedTuple):
    """`line` is that of the header, or None if the option names stands in for one."""

    merit: tuple
    grid: Grid
    line: int | None
    names: list[str]
    matches: int = 0
    suffices: bool = False


def uncommented(grid: Grid, row: Row) -> Row | None:
    """The row without the comment mark that it starts with, if it has one."""
    first = row.cells[0] if row.line else None
    if type(first) is not str or not (mark := _COMMENT.match(first)):
        return None
    rest = first[mark.end() :]
    return Row(row.line, [rest, *row.cells[1:]] if rest or not grid.spaced else row.cells[1:])


def fits(grid: Grid, row: Row, width: int) -> bool:
    return row.width <= width <= len(row.cells) or not grid.delimiter


class _Judge:
    """How well the rows under a possible header agree with it."""

    def __init__(self, grid: Grid, reading: Reading) -> None:
        skip, start = set(reading.skip or ()), reading.header or 0
        rows = (row for row in grid.rows if row.line not in skip and row.line >= start)
        self.grid, self.reading = grid, reading
        self.rows = [row for row, _ in zip(rows, range(HEAD_ROWS + _JUDGED_ROWS), strict=False)]
        self.numbers = functools.cache(self._numbers)

    def _numbers(self, k: int) -> list[int] | None:
        """The places of a row's first numbers, or None if it holds units or a comment."""
        row = self.rows[k]
        if uncommented(self.grid, row) and not re.match(r"#\d", str(row.cells[0])):
            return None
        filled = [place for place, cell in enumerate(row.cells[:400]) if cell != ""]
        places = [place for place in filled[:_JUDGED_CELLS] if is_number(row.cells[place])]
        return None if not places and only_units(row) else places

    def agreement(self, start: int, names: list[str]) -> tuple[float, int]:
        """The share of the rows' numbers that stand under a name, and their count."""
        shares, count, width = [], 0, Row(0, [*names]).width
        for k in range(start, len(self.rows)):
            if (places := self.numbers(k)) is not None:
                named = sum(place < width and names[place] != "" for place in places)
                named *= fits(self.grid, self.rows[k], width)
                shares.append(named / max(len(places), 1))
                count += named
            if len(shares) == _JUDGED_ROWS:
                break
        return round(sum(shares) / max(len(shares), 1), 6), count

    def _spellings(self, row: Row, wanted: Wanted) -> Iterator[list[str]]:
        bare = uncommented(self.grid, row)
        # "#" may head the specimens' numbers, and "% strain" may be a name.
        if bare and not wanted.meant(text_of(row.cells[0])) and bare.cells[:1] != [""]:
            yield list(map(text_of, bare.cells))
        yield list(map(text_of, row.cells))

    def choices(self, wanted: Wanted) -> Iterator[Choice]:
        grid, reading = self.grid, self.reading
        apart = grid.delimiter != reading.decimal
        header = reading.header if "header" in grid.takes else None
        if reading.names and "names" in grid.takes:
            names = list(reading.names)
            share, count = self.agreement(bool(header), names)
            seen = any(map(self.numbers, range(len(self.rows))))
            yield Choice((share, apart, count, seen), grid, header, names, 0, share > 0)
            return
        if not (grid.named or "header" in grid.takes):
            return
        for k, row in enumerate(self.rows[: 1 if grid.named or header else HEAD_ROWS]):
            stated = grid.named or row.line == header
            if header and not stated:
                return
            remark = uncommented(grid, row)
            wordy = stated or not (self.numbers(k) or all(map(is_nearly_number, row.filled)))
            for names in self._spellings(row, wanted):
                matches = len({match.name for match in map(wanted.meant, names) if match})
                if not (matches or wordy):
                    continue
                share, count = self.agreement(k + 1, names)
                # Unsplit, "a,b" over "1,5" would pass for one column with decimal commas.
                unsplit = len(names) == 1 and bool(re.search(r"[,;|\t]", names[0]))
                if unsplit and not (matches or reading.decimal or reading.delimiter):
                    share /= 100
                found = matches > 0 or not wanted.names
                order = (not only_units(row), not remark, row.line if remark else -row.line)
                merit = (found and share > 0, matches, share, apart, order, count)
                enough = wanted.is_met_by(matches) if wanted.names else share > 0
                yield Choice(merit, grid, row.line, names, matches, enough)


def _best(grid: Grid, wanted: Wanted, reading: Reading) -> Choice | None:
    return max(_Judge(grid, reading).choices(wanted), key=lambda own: own.merit, default=None)


def with_other_sheets(grid: Grid, grids: list[Grid], weight: Weight) -> Grid:
    def label(own: Grid) -> str:
        return repr(own.sheet) if own.sheet else f"the loose arrays ({listing(_arrays(own))})"

    if grid.delimiter or not (others := [label(own) for own in grids if own is not grid]):
        return grid
    text = f"The data were read from {label(grid)}, and not from {listing(others)}."
    return dataclasses.replace(grid, notes=[*grid.notes, Note(text, weight)])


def _arrays(grid: Grid) -> list[str]:
    return [*map(text_of, grid.rows[0].cells), *grid.others]


def refuse_several(grids: list[Grid]) -> None:
    if len(grids) > 1:
        names = listing(repr(own.sheet) if own.sheet else "its loose arrays" for own in grids)
        raise InputError(
            f"{grids[0].source} has such a table in each of {names}. Set the option sheet to the "
            "one to read."
        )


def choose_header(grids: list[Grid], wanted: Wanted, reading: Reading) -> Choice:
    """Of several sheets, one is chosen only if no other would do."""
    choices = [choice for grid in grids if (choice := _best(grid, wanted, reading))]
    if not choices and reading.header and "header" in grids[0].takes:
        raise InputError(
            f"{grids[0].at_row(reading.header)} is empty, so the option header cannot name it."
        )
    if not choices:
        raise InputError(
            f"{grids[0].title} has no header. Set the option names to its columns' names, in order."
        )
    if grids[0].delimiter:
        return max(choices, key=lambda own: own.merit)
    refuse_several([own.grid for own in choices if own.suffices])
    best = max(choices, key=lambda own: (own.suffices, own.matches, own.grid.named, own.merit))
    rest = (row for grid in grids if grid is not best.grid for row in grid.rows[:HEAD_ROWS])
    rivals = any(own.matches for own in choices if own is not best) or (
        not wanted.names and any(is_number(cell) for row in rest for cell in row.cells)
    )
    weight = Weight.DOUBT if rivals else Weight.PASSED
    return best._replace(grid=with_other_sheets(best.grid, grids, weight))
