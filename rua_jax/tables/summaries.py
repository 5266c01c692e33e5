"""Rows that no word marks as a summary or a scale, but their place or their numbers do."""

import itertools
import math
import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError
from rua_jax.tables.grid import (
    Cell,
    Grid,
    Merged,
    Note,
    Row,
    Weight,
    column,
    listing,
    quoted,
    text_of,
)
from rua_jax.tables.numerals import is_number, parse_column, parse_number
from rua_jax.tables.options import DECIMAL_MARKS
from rua_jax.tables.rows import Places, leave_out
from rua_jax.tables.units import is_known_unit, is_unit

Values = Float[np.ndarray, "rows columns"]
_NO_LABEL = ("", "-", "--", "\u2013", "\u2014")
_SHORT_BLOCK = 5
# Subtotals show within so many suspects, and each takes time to add up.
MOST_TRIED = 200


def _rounding(value: float) -> float:
    """Half of the last digit that it has."""
    return 0.5 * 10.0 ** -len(np.format_float_positional(value).partition(".")[2])


def _statistic(values: Values, coarsest: float) -> str | None:
    """What the last row is of the others. It may be rounded by `coarsest` standard deviations."""
    values = values[:, ~np.isnan(values).any(axis=0)]
    above, last = values[:-1], values[-1]
    if len(above) < 2 or not last.any():
        return None
    with np.errstate(all="ignore"):
        spread = above.std(axis=0)
        slack = np.minimum(list(map(_rounding, last)), coarsest * spread) + 1e-9 * np.abs(last)
        if (np.abs(above.sum(axis=0) - last) <= slack + 1e-6 * np.abs(last)).all():
            return "sum"
        varied = (above != above[0]).any()
        return "mean" if varied and (np.abs(above.mean(axis=0) - last) <= slack).all() else None


def summed_up(above: list[Row], row: Row, places: Places) -> bool:
    """Whether the row holds the sum or the mean of those above, under either decimal mark."""
    columns = [column([*above, row], place) for place in places.values()]
    tables = (np.column_stack([parse_column(c, mark) for c in columns]) for mark in DECIMAL_MARKS)
    return len(above) > 1 and any(_statistic(values, 0.1) for values in tables)


def _form(row: Row, places: Places) -> str:
    """What specimens' names have in common: "B7" and "C12" are alike, and "Design" is not."""
    read = set(places.values())
    label = next((c for k, c in enumerate(row.cells) if c != "" and k not in read), "")
    words = re.sub(r"[^\W\d]+", lambda word: "w" if len(word[0]) > 2 else "a", text_of(label))
    return re.sub(r"\d+", "0", words)


def _doubt(grid: Grid, rows: list[Row], why: str) -> Note:
    lines = listing(row.line for row in rows)
    said = f"s {lines} were read as specimens" if rows[1:] else f" {lines} was read as a specimen"
    text = f"{grid.word.capitalize()}{said}, but {why}. The option skip leaves {grid.word}s out."
    return Note(text, Weight.DOUBT)


def last_row_notes(grid: Grid, rows: list[Row], places: Places, values: Values) -> Iterator[Note]:
    # Among few or coarse numbers, it is often chance that one is the others' mean.
    if len(values) < 4 or not (what := _statistic(values, 0.002)):
        return
    form = _form(rows[-1], places)
    named_alike = form == _form(rows[-2], places) and form not in ("", "w")
    if not named_alike or (what == "sum" and len(values) > 4 and (values > 0).all()):
        yield _doubt(grid, rows[-1:], f"is the {what} of those above it")


def _is_blank(cell: Cell) -> bool:
    return cell in _NO_LABEL and not isinstance(cell, Merged)


def _unlabelled(rows: list[Row], places: Places, width: int) -> list[int]:
    """The indices of the rows that have no label, if most have one."""
    unread = [k for k in range(width) if k not in places.values()]
    blank = list(range(len(rows)))
    before = [k for k in unread if k < max(places.values())]
    for place in before or unread[:1]:
        cells = column(rows, place)
        # After the values, only text that differs in every row names it. The rest is remarks.
        if not before:
            filled = [cell for cell in cells if cell not in _NO_LABEL]
            if len(set(filled)) < len(filled) or any(map(is_number, filled)):
                return []
        blank = [k for k in blank if _is_blank(cells[k])]
    return blank if len(blank) < len(rows) / 2 else []


def _is_scale(cell: Cell) -> bool:
    values = (parse_number(cell, mark) for mark in DECIMAL_MARKS)
    return any(value > 0 and math.log10(value).is_integer() for value in values)


def _first_row(grid: Grid, rows: list[Row], places: Places, unlabelled: bool) -> Iterator[Note]:
    """A row of units may hold numbers: 1 for a ratio, or a scale such as 1e3."""
    row, rest = rows[0], rows[1:20]
    own = {name: column([row], place)[0] for name, place in places.items()}
    if not rest or not all(map(is_number, own.values())):
        return
    scales = all(map(_is_scale, own.values()))
    # A lone letter may as well be a grade or a name.
    bare = scales and all(is_known_unit(cell) or is_number(cell) for cell in row.cells)
    units = any(
        is_unit(cell)
        and (len(str(cell)) > 1 or cell == "%" or (bare and k > 0))
        and any(map(is_number, column(rest, k)))
        for k, cell in enumerate(row.cells)
    )
    name, cell = next(iter(own.items()))
    if units or (scales and unlabelled):
        raise InputError(
            f"{grid.at_cell(row.line, places[name], name)}: {quoted(cell)} seems to be in a row of "
            f"units or scales, which are not applied. Mend it, or {leave_out(grid, row.line)}."
        )
    for name, cell in own.items() if scales and not _form(row, places) else ():
        powers = [type(c) is str and "e" in c.lower() for c in column([row, *rest], places[name])]
        if powers[0] and not any(powers[1:]):
            yield _doubt(grid, [row], f"{quoted(cell)} may be the scale of {name!r}")


def _label_notes(grid: Grid, rows: list[Row], places: Places, blank: list[int]) -> Iterator[Note]:
    pairs = list(itertools.pairwise([-1, *blank]))
    tried = [(before, k) for before, k in pairs if k > before + 1][-MOST_TRIED:]
    sums = [k for before, k in tried if summed_up(rows[before + 1 : k], rows[k], places)]
    end = len(rows) - len(blank)
    if end in sums and end == blank[0] and end > 2:
        raise InputError(
            f"{grid.at_row(rows[end].line)} has no label, and is the sum or the mean of those "
            f"above it. Name it if it is a specimen, or {leave_out(grid, rows[end].line)}."
        )
    # Among many rows without a label, a few are sums or means by chance.
    found = set(sums if 2 * len(sums) >= len(tried) else ())
    if len(blank) <= _SHORT_BLOCK:
        found.update(k for n, k in enumerate(blank) if k in (n, end + n))
    doubted = [rows[k] for k in sorted(found)]
    if doubted:
        yield _doubt(grid, doubted, "without a label like the others'")


def _last_block(grid: Grid, rows: list[Row], places: Places) -> Iterator[Note]:
    """Results often stand under the specimens, after a blank row. So does another series."""
    gaps = [k for k in range(1, len(rows)) if rows[k].line > rows[k - 1].line + 1]
    if not gaps or len(rows) - gaps[-1] > _SHORT_BLOCK:
        return
    used = {row.line for row in grid.rows}

    def is_empty(line: int) -> bool:
        return not grid.lines[line - 1].strip(' \t",;|') if grid.lines else line not in used

    starts = [k for k in gaps if any(map(is_empty, range(rows[k - 1].line + 1, rows[k].line)))]
    *sizes, size = (b - a for a, b in itertools.pairwise([0, *starts, len(rows)]))
    if not sizes or size > _SHORT_BLOCK:
        return
    forms = {_form(row, places) for row in rows[-size:]}
    unlike = forms - {_form(row, places) for row in rows[:-size][-200:]}
    # Words name statistics, while a number or a letter names a specimen.
    worded = any("w" in form and "0" not in form for form in unlike)
    numbered = not unlike and all("0" in form or form == "a" for form in forms)
    if worded or (not numbered and size <= 3 and size < min(sizes)):
        yield _doubt(grid, rows[-size:], f"may be a summary, set apart by a blank {grid.word}")


def check_placing(grid: Grid, rows: list[Row], places: Places, width: int) -> list[Note]:
    blank = _unlabelled(rows, places, width)
    return [
        *_first_row(grid, rows, places, blank[:1] == [0]),
        *_label_notes(grid, rows, places, blank),
        *_last_block(grid, rows, places),
    ]
