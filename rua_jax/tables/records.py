"""The samples of a record whose columns are known by their order: PEER AT2, or plain columns."""

import dataclasses
import re

from rua_jax.errors import InputError
from rua_jax.tables import rows as body
from rua_jax.tables.grid import Cell, Grid, Row, Weight, quoted, text_of
from rua_jax.tables.header import refuse_several, uncommented, with_other_sheets
from rua_jax.tables.layout import Layout
from rua_jax.tables.numerals import is_nearly_number, is_number
from rua_jax.tables.options import Reading
from rua_jax.tables.scales import check_formats
from rua_jax.tables.units import only_units

_AT2_SIZES = (
    re.compile(
        r"\s*NPTS\s*=\s*(\d{1,9})[\s,]*DT\s*=\s*([\d.]+(?:E[+-]?\d+)?)[\sSEC,]*(?:\s\D.*)?", re.I
    ),
    re.compile(r"\s*(\d{1,9})\s+([\d.]+(?:E[+-]?\d+)?)\s+NPTS[\s,]+DT\s*", re.I),
)
_HOLDS_NUMBER = re.compile(r"\d[.,\uff0e]\d|^\W*\d[\d\WeE]*$|^#(N/A|[A-Z/0]+[!?])$|^=")


def at2_layout(grid: Grid) -> tuple[Layout, str] | None:
    """The samples and the text of their spacing, or None if the grid is not in that format."""
    lines = grid.lines
    found = ((k, form.fullmatch(s[:200])) for k, s in enumerate(lines[:40]) for form in _AT2_SIZES)
    header, sizes = next(((k, match) for k, match in found if match), (0, None))
    if sizes is None:
        return None
    # In columns of fixed width, a minus sign can touch the number before it.
    rows = [
        Row(line, [word])
        for line, text in enumerate(lines[header + 1 :], header + 2)
        for word in re.sub(r"(?<=\d)-(?=\d*\.)", " -", text).split()
    ]
    if len(rows) != int(sizes[1]) or not rows:
        raise InputError(f"{grid.source} has {len(rows)} values, but its NPTS is {sizes[1]}.")
    label = next((line for line in reversed(lines[:header]) if line.strip()), "")
    grid = dataclasses.replace(grid, takes=("encoding",))
    return Layout(grid, {"acceleration": 0}, rows, [], [], label=label), sizes[2]


def _is_sample(row: Row) -> bool:
    return row.line > 0 and bool(row.filled) and all(map(is_number, row.filled))


def _choose(grids: list[Grid], reading: Reading) -> Grid:
    """The delimiter that makes most rows numbers, and then the one that finds most columns."""

    def merit(grid: Grid) -> tuple[int, bool, int]:
        widths = [len(row.filled) for row in grid.rows[:300] if _is_sample(row)]
        return len(widths), grid.delimiter != reading.decimal, sum(widths)

    if not grids[0].delimiter:
        refuse_several([grid for grid in grids if merit(grid)[0] > 1])
    return with_other_sheets(max(grids, key=merit), grids, Weight.PASSED)


def _check_heading(grid: Grid, heading: Row, width: int) -> None:
    """A damaged first sample must not pass for a heading."""
    cells = list(map(text_of, heading.filled))
    fits = len(cells) <= width and any(map(_HOLDS_NUMBER.search, cells))
    if heading.line and (fits or is_nearly_number(cells[0])) and not only_units(heading):
        raise InputError(
            f"{grid.at_row(heading.line)}: {quoted(grid.content(heading))} is neither a header nor "
            f"a row of numbers. Mend it, or if it is a title, {body.leave_out(grid, heading.line)}."
        )


def _check_width(grid: Grid, width: int, expected: int) -> None:
    if width < expected:
        raise InputError(
            f"{grid.title} has one column and so no times. Give their spacing as step."
        )
    if width == 2 > expected:
        raise InputError(
            f"{grid.title} has two columns. Leave step out if the first is time, or give "
            'decimal="," if the comma is a decimal mark.'
        )
    if width > expected:
        raise InputError(
            f"{grid.title} has {width} columns. Name those to read, as in "
            'columns=["time", "acceleration"].'
        )


def _samples(grid: Grid, rows: list[Row]) -> list[Row]:
    """Without their empty cells."""
    samples, width = [Row(row.line, row.filled) for row in rows], len(rows[0].filled)
    for row in samples:
        if len(row.cells) != width:
            raise InputError(
                f"{grid.at_row(row.line)}: {len(row.cells)} cells are filled, but {grid.word} "
                f"{rows[0].line} has {width}."
            )
    if grid.delimiter == "\t":
        # Tabs that align columns leave empty cells, in places that differ from row to row.
        return samples
    places = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell != ""})
    if len(places) != width:
        raise InputError(f"{grid.title} has empty cells: its rows do not fill the same columns.")
    return rows


def ordered_layout(grids: list[Grid], names: list[str], reading: Reading) -> Layout:
    """Columns that are `names` in that order, under any headings."""
    grid = _choose(grids, reading)
    rows, notes = body.kept_rows(grid, reading)
    below = (k for k, row in enumerate(rows) if row.line > (reading.header or 0))
    first = next((k for k in below if _is_sample(rows[k])), None)
    if first is None:
        raise InputError(
            f"{grid.title} has no rows of numbers alone. If it has other columns, name those to "
            'read with columns=["time", "acceleration"].'
        )
    if reading.header and reading.header not in (row.line for row in rows[:first]):
        raise InputError(f"{grid.at_row(reading.header)} is empty, so it cannot be the header.")
    headings, rows = rows[:first], rows[first:]
    width = len(rows[0].filled)
    for heading in headings[-1:]:
        bare = uncommented(grid, heading)
        if heading.line != reading.header and (not bare or _is_sample(bare)):
            _check_heading(grid, heading, width)
    places: dict[str, int] = {str(k): k for k, cell in enumerate(rows[0].cells) if cell != ""}
    rows, remarks = body.without_remarks(grid, rows, places, rows[0].width)
    remarks += check_formats(grid, rows, dict(zip(names, places.values(), strict=False)), {})
    rows = _samples(grid, rows)
    _check_width(grid, width, len(names))
    filled = (k for k, cell in enumerate(rows[0].cells) if cell != "")
    titles = [row for row in headings if re.search(r"\w", grid.content(row))]
    # A row of units says less than the names above it.
    label = (
        titles[-2:]
        if titles and only_units(uncommented(grid, titles[-1]) or titles[-1])
        else titles[-1:]
    )
    return Layout(
        grid,
        dict(zip(names, filled, strict=True)),
        rows,
        [],
        [*grid.notes, *notes, *remarks],
        headings[-1].line if headings else 0,
        _label(grid, label),
    )


def _label(grid: Grid, headings: list[Row]) -> str:
    if len(headings) == 2 and len(headings[0].filled) == len(headings[1].filled):
        pairs: list[tuple[Cell, Cell]] = list(zip(*(row.filled for row in headings), strict=True))
        return ", ".join(f"{name} {unit}" for name, unit in pairs)
    return " ".join(map(grid.content, headings))
