"""Telling the specimens from a table's other rows: titles, units, comments and footnotes.

A row is passed over only if it cannot be a specimen, and then with a note. Any other is refused.
"""

import itertools
import re

from rua_jax.errors import InputError
from rua_jax.tables.grid import Grid, Note, Row, Weight, listing, quoted, text_of
from rua_jax.tables.header import fits, uncommented
from rua_jax.tables.names import Wanted
from rua_jax.tables.numerals import is_nearly_number, is_number
from rua_jax.tables.options import Reading
from rua_jax.tables.units import is_known_unit, is_unit, only_units

_RULE = re.compile(r"[-=_+|: \t]*[-=_]{3}[-=_+|: \t]*")
_UNIT_LABEL = re.compile(r"(?i)[#\[(]?\s*(units?|einheit(en)?|unités?|text|id|no|nr|name)\W*")
Places = dict[str, int]


def leave_out(grid: Grid, line: int) -> str:
    return f"add {line} to the option skip to leave the {grid.word} out"


def kept_rows(grid: Grid, reading: Reading) -> tuple[list[Row], list[Note]]:
    rows, skip = grid.whole() if grid.whole else grid.rows, set(reading.skip or ())
    if not skip:
        return rows, []
    left = [row for row in rows if row.line in skip]
    # A blank line between others may be skipped, but one past the end is a mistake.
    if max(skip) > (last := rows[-1].line):
        raise InputError(
            f"{grid.title}: the option skip has {max(skip)}, but the last {grid.word} is {last}."
        )
    notes = grid.passed_over(left, "by the option skip", Weight.FORM)
    if blank := sorted(skip - {row.line for row in left}):
        notes.append(Note(f"The option skip has {listing(blank)}, where nothing is.", Weight.DOUBT))
    return [row for row in rows if row.line not in skip], notes


def _holds_values(row: Row, places: Places) -> bool:
    return all(k < len(row.cells) and is_number(row.cells[k]) for k in places.values())


def split_headless(grid: Grid, rows: list[Row], names: list[str]) -> tuple[list[Row], list[Row]]:
    """The titles and the rest, where the option names stands in for a header."""
    own = Wanted(names)
    for k, row in enumerate(rows):
        bare = uncommented(grid, row)
        matches = [own.meant(text_of(cell)) for cell in (bare or row).filled]
        if [match and match.name for match in matches] == names:
            continue
        if not bare and any(map(is_nearly_number, row.cells[: 1 if grid.spaced else None])):
            return rows[:k], rows[k:]
        full = len(matches) == len(names)
        if full and (only_units(row) or any(map(is_number, (bare or row).cells))):
            return rows[:k], rows[k:]
        if full and (not bare or any(matches)):
            raise InputError(
                f"{grid.at_row(row.line)}: {quoted(grid.content(row))} has no numbers. If the "
                f"option names replaces it, set the option header to {row.line}; or else "
                f"{leave_out(grid, row.line)}."
            )
    return rows, []


def check_above(grid: Grid, above: list[Row], header: Row, places: Places, wanted: Wanted) -> None:
    """Measurements above the header, or another header, must not pass for titles."""
    remedy = (
        f"Set the option header to the {grid.word} with the columns' names: {header.line} leaves "
        "out all that is above it."
    )
    named: list[int] = []
    own = wanted if wanted.names else Wanted(list(places))
    for row in (row for row in above if not uncommented(grid, row)):
        numeric = all(map(is_number, row.filled)) and len(row.filled) >= min(header.width, 2)
        if numeric or any(is_number(cell) for k in named for cell in row.cells[k : k + 1]):
            raise InputError(
                f"{grid.at_row(row.line)} holds numbers, but the header seems to be "
                f"{grid.word} {header.line}. {remedy}"
            )
        wordy = not any(map(is_number, row.cells))
        named = [k for k, cell in enumerate(row.cells) if wordy and own.meant(text_of(cell))]
    # With no names to go by, or only such as "h" and "m", the row before may be the true header.
    unsure = not wanted.names or (wanted.some_of and only_units(header))
    for row in above[-1:] if unsure else ():
        alike = row.line == header.line - 1 and len(row.filled) >= len(header.filled)
        if alike and fits(grid, row, header.width) and not uncommented(grid, row):
            raise InputError(
                f"{grid.at_row(row.line)} or {header.line} could be the header. {remedy}"
            )


def _holds_table(rows: list[Row]) -> bool:
    """Whether numbers stand under names, in any columns. "Rig,B" over "Rate,2" is too little."""
    for k, (names, row) in enumerate(itertools.pairwise(rows)):
        pairs = enumerate(zip(names.cells, row.cells, strict=False))
        under = [place for place, (name, cell) in pairs if name != "" and is_number(cell)]
        if under and not any(map(is_number, names.cells)):
            more = (cell for own in rows[k + 2 : k + 3] for cell in own.cells[under[0] :][:1])
            if under[1:] or any(map(is_number, more)):
                return True
    return False


def title_notes(grid: Grid, above: list[Row], places: Places) -> list[Note]:
    rows = [row for row in above if not uncommented(grid, row)]
    doubt = any(_holds_values(row, places) for row in rows) or _holds_table(rows)
    return grid.passed_over(above, "above the table", Weight.DOUBT if doubt else Weight.PASSED)


def unit_row(
    grid: Grid, row: Row, places: Places, width: int
) -> tuple[dict[str, str], list[Note]] | None:
    """The units, if the row can be nothing else: "n/a" or "broken" is a damaged specimen."""
    if grid.spaced and len(row.cells) > width:
        row = uncommented(grid, row) or row
    cells = row.cells + [""] * (width - len(row.cells))
    if not any(map(is_unit, cells)) or not all(type(c) is str or c == "" for c in cells):
        return None
    own = {name: str(cells[k]) for name, k in places.items()}
    strange = [c for c in map(str, cells) if not (is_known_unit(c) or _UNIT_LABEL.fullmatch(c))]
    if any(map(is_number, cells)) or not all(is_unit(c) or c not in strange for c in own.values()):
        return None
    # "B7, -, A" is a specimen without a value, whose grade only looks like a unit.
    letters_only = all(len(c) == 1 and c.isupper() for c in map(str, cells) if is_unit(c))
    if (strange or letters_only) and not any(map(is_unit, own.values())):
        return None
    units = {name: cell.strip("[]()") for name, cell in own.items() if is_unit(cell)}
    if grid.spaced and len(row.cells) != width:
        units = {}
    weight = Weight.DOUBT if strange or letters_only else Weight.PASSED
    return units, grid.passed_over([row], "as a row of units", weight)


def _without_comments(
    grid: Grid, rows: list[Row], places: Places, width: int
) -> tuple[list[Row], list[Note]]:
    comments: list[Row] = []
    marked: list[Row] = []
    for row in rows:
        first = row.cells[0]
        if type(first) is not str or first[:1] not in "#%!/-=_+|:":
            continue
        if bare := uncommented(grid, row):
            values = any(is_number(c) for k in places.values() for c in bare.cells[k : k + 1])
            numbered = re.fullmatch(r"#\d\S*|#{3,}", first) and (len(row.filled) > 1 or width == 1)
            shaped = fits(grid, bare, width) or fits(grid, row, width)
            (marked if shaped and (values or numbered) else comments).append(row)
        elif row is rows[0] and grid.delimiter and width > 1 and _RULE.fullmatch(grid.content(row)):
            comments.append(row)
    # If every row has the mark, it is part of the specimens' numbers.
    apart = grid.spaced and any(len(row.cells) != width for row in marked)
    if apart or 0 < len(marked) < len(rows) - len(comments):
        raise InputError(
            f"{grid.at_row(marked[0].line)}: this row starts with {str(marked[0].cells[0])[0]} but "
            f"may be a specimen. Remove the mark to keep it, or {leave_out(grid, marked[0].line)}."
        )
    lines = {row.line for row in comments}
    doubt = any(is_number(c) for row in comments for c in (uncommented(grid, row) or row).cells)
    notes = grid.passed_over(comments, "as a comment", Weight.DOUBT if doubt else Weight.PASSED)
    return [row for row in rows if row.line not in lines] if lines else rows, notes


def _footnotes(grid: Grid, rows: list[Row], width: int) -> list[Row]:
    """Sentences under the table, each alone in its row."""

    def is_prose(row: Row) -> bool:
        alone = len(row.filled) == 1 or (grid.spaced and not any(map(is_number, row.cells)))
        words = re.match(r"\W*[^\W\d]{2,}\W* +\S", grid.content(row))
        return alone and bool(words) and type(row.filled[0]) is str

    found = list(itertools.takewhile(is_prose, reversed(rows[1:])))[::-1]
    if not found:
        return []
    # Where a lone cell could be a whole specimen, only a blank row sets a footnote apart.
    apart = found[0].line > rows[-len(found) - 1].line + 1
    return found if apart or (width > 1 and not grid.spaced and found[0].width == 1) else []


def _check_widths(grid: Grid, rows: list[Row], places: Places, width: int, says: str) -> None:
    uneven = [row for row in rows if len(row.cells) != width and not fits(grid, row, width)]
    if not uneven:
        return
    # Empty cells may be left off a row's end, if they are those of remarks.
    start = min(len(row.cells) for row in uneven)
    remarks = max(places.values()) < start < width and not grid.spaced
    remarks = remarks and not any(is_number(cell) for row in rows for cell in row.cells[start:])
    for row in (row for row in uneven if not remarks or row.width > width):
        count = len(row.cells) if len(row.cells) < width else row.width
        raise InputError(
            f"{grid.at_row(row.line)}: {count} cell{'s' * (count > 1)}, but {says} has {width}. "
            f"Mend it, set the option delimiter, or {leave_out(grid, row.line)}."
        )


def without_remarks(
    grid: Grid, rows: list[Row], places: Places, width: int
) -> tuple[list[Row], list[Note]]:
    """Less the comments and footnotes, which only what people write has."""
    if not (grid.delimiter or grid.workbook):
        return rows, []
    rows, notes = _without_comments(grid, rows, places, width)
    footnotes = _footnotes(grid, rows, width)
    notes += grid.passed_over(footnotes, "under the table", Weight.DOUBT)
    return rows[: len(rows) - len(footnotes)], notes


def _blank_values(grid: Grid, rows: list[Row]) -> list[Note]:
    """In a lone column, a blank row may be a value that is missing."""
    gaps = [b.line - 1 for a, b in itertools.pairwise(rows) if b.line > a.line + 1]
    gaps = [line for line in gaps if not grid.lines or not grid.lines[line - 1].strip(' \t",;')]
    text = f"Nothing was read between the values, at {grid.word} {listing(gaps)}."
    return [Note(text)] if gaps else []


def specimens(
    grid: Grid, rows: list[Row], places: Places, width: int, header: int | None, renamed: bool
) -> tuple[list[Row], list[Note]]:
    """The rows of measurements among those under the header and the units."""
    blanks = _blank_values(grid, rows) if width == 1 and not grid.named else []
    rows, notes = without_remarks(grid, rows, places, width)
    if not rows:
        raise InputError(f"{grid.title} has a header but no measurements.")
    if renamed and not grid.delimiter and (found := max(row.width for row in rows)) != width:
        raise InputError(f"{grid.title} has {found} columns, but the option names has {width}.")
    says = "the option names" if renamed else f"the header on line {header}"
    _check_widths(grid, rows, places, width, says)
    return rows, blanks + notes
