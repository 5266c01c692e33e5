"""Units that differ within a column, as a workbook's formats or a column of units may show."""

import re
from collections.abc import Iterator, Mapping

from rua_jax.errors import InputError
from rua_jax.tables.grid import Grid, Note, Row, Shown, Weight, column, listing, quoted, text_of
from rua_jax.tables.rows import Places, leave_out
from rua_jax.tables.units import is_known_unit, is_unit

_PLAIN = Shown("", 1)
_UNIT_HEADER = re.compile(r"(?i)(?<![a-z])(units?|uom|einheit(en)?|unités?)(?![a-z])")


def _as_shown(row: Row, place: int, shown: Shown) -> str:
    space = " " * (shown.unit not in ("", "%"))
    return f"{float(row.cells[place]) * shown.factor:.12g}{space}{shown.unit}"


def check_formats(
    grid: Grid, rows: list[Row], places: Places, units: Mapping[str, str]
) -> Iterator[Note]:
    """A cell is read as it is stored, which need not be what its writer saw."""
    for name, place in places.items():
        if not (formats := grid.formats.get(place)):
            continue
        kinds: dict[Shown, Row] = {}
        for row in rows:
            # Zero is the same in every format.
            if isinstance(cell := row.cells[place], float) and cell:
                kinds.setdefault(formats.get(row.line, _PLAIN), row)
            elif type(cell) is str and cell[-1:].isdigit():
                kinds.setdefault(_PLAIN, row)
        if not (marked := [shown for shown in kinds if shown != _PLAIN]):
            continue
        shown, row = marked[0], kinds[marked[0]]
        seen = _as_shown(row, place, shown)
        if rivals := marked[1:] or [own for own in kinds if own.factor != shown.factor]:
            other = kinds[rivals[0]]
            text = text_of(other.cells[place])
            raise InputError(
                f"{grid.at_cell(other.line, place, name)}: it is shown as "
                f"{text if rivals[0] == _PLAIN else _as_shown(other, place, rivals[0])}, but row "
                f"{row.line} as {seen}. Give the column one unit and one format, or "
                f"{leave_out(grid, other.line)}."
            )
        said = f"Row {row.line} of {name!r} is shown as {seen}"
        if shown.factor != 1:
            yield Note(f"{said}, read as {text_of(row.cells[place])}.", Weight.DOUBT)
        elif _PLAIN in kinds:
            yield Note(f"{said}, but row {kinds[_PLAIN].line} has no unit.", Weight.DOUBT)
        elif units.get(name, shown.unit) != shown.unit:
            yield Note(f"{said}, but the header says {units[name]}.", Weight.DOUBT)
        elif name not in units:
            yield Note(f"{said}. The unit was not converted.")


def unit_column_notes(rows: list[Row], places: Places, names: list[str]) -> Iterator[Note]:
    for place, name in enumerate(names):
        headed = _UNIT_HEADER.search(name)
        likely = headed or all(map(is_known_unit, column(rows[:9], place)))
        if place in places.values() or not likely:
            continue
        cells = [cell for cell in dict.fromkeys(column(rows, place)) if cell not in ("", "-")]
        if len(cells) < 2 or not (any if headed else all)(map(is_unit, cells)):
            continue
        # Specimens may be called "A", "C" or "m2", which are units too.
        if any(is_unit(c) and (headed or not re.fullmatch(r".\d?", str(c))) for c in cells):
            yield Note(
                f"The column {name!r} has several units ({listing(map(quoted, cells))}), but "
                "nothing was converted.",
                Weight.DOUBT,
            )
