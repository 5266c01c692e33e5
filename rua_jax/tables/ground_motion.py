"""Reading a ground acceleration from delimited text or a PEER AT2 file."""

import numbers
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError, one_of
from rua_jax.tables.columns import (
    DECIMAL_MARKS,
    DELIMITERS,
    Cell,
    Row,
    cell_numbers,
    find_header,
    parse_number,
    read_table,
    split_rows,
)
from rua_jax.tables.text import read_text

GRAVITY = 9.80665
UNITS = {"g": GRAVITY, "m/s2": 1.0, "cm/s2": 0.01}

# No earthquake record comes near either, so a file beyond them is in other units.
_HIGHEST_PEAK = 10 * GRAVITY
_LONGEST_STEP = 0.25

_HEAD_LINES = 200
_AT2_SIZES = (
    re.compile(
        r"\s*NPTS\s*=\s*(\d+)[\s,]*DT\s*=\s*([\d.]+(?:E[+-]?\d+)?)[\sSEC,]*(?:\s\D.*)?", re.I
    ),
    re.compile(r"\s*(\d+)\s+([\d.]+(?:E[+-]?\d+)?)\s+NPTS[\s,]+DT\s*", re.I),
)
_NAMED_UNIT = re.compile(
    r"(?<![a-z])(?:(?:[cm]?m|in|ft)[/_ ]?s(?:ec)?(?:(?:\^|\*\*)?-?2|²|/s(?:ec)?)"
    r"|gal|[m%]?g)(?![a-z])"
)
_OTHER_QUANTITY = re.compile(r"(?<![a-z])(?:vel(?:ocity)?|disp(?:l|lacement)?)(?![a-z])")
_DAMAGED_NUMBER = re.compile(r"[#'+\u2212-]*\s*(?:[.,]?\d.*|nan|n/?a|inf\w*|null|none|\?|-)", re.I)
_HOLDS_NUMBER = re.compile(r"\d[.,\uff0e]\d|^\W*\d[\d\WeE]*$")
_OTHER_TIME_UNIT = re.compile(r"t(?:ime)?[ _(\[]+(?:ms|msec|millisec\w*|min)(?![a-z/^2²-])")
# A spreadsheet's error value, or a lone value that is commented out: either looks like a comment.
_HIDDEN_SAMPLE = re.compile(r"^[ \t]*(#(?:N/A|[A-Z/0]+[!?]| ?-?\d*[.,]\d[\deE+-]* *$))", re.M)

Values = Float[np.ndarray, " samples"]


class GroundMotion(NamedTuple):
    """Increasing times in s, and the acceleration at each in m/s2."""

    time: Values
    acceleration: Values


class _Record(NamedTuple):
    """`time` is None if the file has none. `label` is what the file calls its values."""

    time: Values | None
    values: Values
    label: str


def _parse(path: Path, cells: list[Cell], marks: Sequence[str]) -> Values:
    try:
        return np.array(cell_numbers(path, cells, marks))
    except InputError as error:
        raise _reworded(error) from None


def _reworded(error: InputError) -> InputError:
    """A table's remedies do not suit a record: it has no --decimal, and no row to spare."""
    message = re.sub(r" with --decimal.*", ' with decimal="." or decimal=",".', str(error))
    return InputError(message.replace("Mend it, or remove the row.", "Mend it."))


def _read_at2(path: Path, text: str) -> _Record | None:
    """None if the text is not in that format."""
    lines = text.split("\n")
    found = ((k, form.fullmatch(line)) for k, line in enumerate(lines[:20]) for form in _AT2_SIZES)
    header, sizes = next(((k, match) for k, match in found if match), (0, None))
    if sizes is None:
        return None
    # In columns of fixed width, a minus sign can touch the number before it.
    cells = [
        Cell(line, "acceleration", word)
        for line, row in enumerate(lines[header + 1 :], header + 2)
        for word in re.sub(r"(?<=\d)-(?=\d*\.)", " -", row).split()
    ]
    if len(cells) != int(sizes[1]):
        raise InputError(f"{path} has {len(cells)} values, but its NPTS is {sizes[1]}.")
    step, *values = _parse(path, [Cell(header + 1, "DT", sizes[2]), *cells], ".")
    label = next((line for line in reversed(lines[:header]) if line.strip()), "")
    return _Record(step * np.arange(len(values)), np.array(values), label)


def _is_number(text: str) -> bool:
    return any(parse_number(text, mark) is not None for mark in DECIMAL_MARKS)


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _is_sample(row: Row) -> bool:
    return all(map(_is_number, _filled(row)))


def _rows(path: Path, text: str, delimiter: str) -> list[Row]:
    return split_rows(path, text.replace("\t", " ") if delimiter == " " else text, delimiter)


def _delimiter(path: Path, text: str, decimal: str | None) -> str:
    """The one that makes most rows numbers, and then the one that finds most columns."""
    head = "\n".join(text.split("\n", _HEAD_LINES)[:_HEAD_LINES])

    def merit(delimiter: str) -> tuple[int, bool, int]:
        widths = [len(_filled(row)) for row in _rows(path, head, delimiter) if _is_sample(row)]
        return len(widths), delimiter != decimal, sum(widths)

    return max(DELIMITERS, key=merit)


def _check_heading(path: Path, heading: Row, width: int) -> None:
    """A damaged first sample must not pass for a heading."""
    cells = _filled(heading)
    fits = len(cells) <= width and any(map(_HOLDS_NUMBER.search, cells))
    if fits or _DAMAGED_NUMBER.fullmatch(cells[0]):
        raise InputError(
            f"{path}, line {heading.line}: {' '.join(cells)!r} is neither a header nor a row of "
            "numbers. Mend it, or remove it if it is a title."
        )


def _check_unbroken(path: Path, rows: list[Row]) -> None:
    """Without times, a blank row may be a missing value."""
    for expected, row in enumerate(rows, rows[0].line):
        if row.line != expected:
            raise InputError(
                f"{path}, line {expected}: there is no value, which would shift every later "
                "time. Fill the line, or remove it."
            )


def _read_unnamed(path: Path, text: str, step: float | None, decimal: str | None) -> _Record:
    """Time and acceleration, or with a step the acceleration alone, under any headings."""
    delimiter = _delimiter(path, text, decimal)
    rows = _rows(path, text, delimiter)
    first = next((k for k, row in enumerate(rows) if _is_sample(row)), None)
    if first is None:
        raise InputError(
            f"{path} has no rows of numbers alone. If it has other columns, name those to read "
            'with columns=["time", "acceleration"].'
        )
    headings, rows = rows[:first], rows[first:]
    places = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell})
    names = ["acceleration"] if step else ["time", "acceleration"]
    if headings:
        _check_heading(path, headings[-1], len(places))
    for row in rows:
        if len(_filled(row)) != len(_filled(rows[0])):
            raise InputError(
                f"{path}, line {row.line}: {len(_filled(row))} cells are filled, but line "
                f"{rows[0].line} has {len(_filled(rows[0]))}."
            )
    # Tabs that align columns leave empty cells, in places that differ from row to row.
    if delimiter != "\t" and len(places) != len(_filled(rows[0])):
        raise InputError(f"{path} has empty cells: its rows do not fill the same columns.")
    _check_width(path, len(_filled(rows[0])), len(names))
    if step:
        _check_unbroken(path, [*headings[-1:], *rows])
    cells = [
        Cell(row.line, name, cell)
        for row in rows
        for name, cell in zip(names, _filled(row), strict=True)
    ]
    table = _parse(path, cells, decimal or DECIMAL_MARKS).reshape(len(rows), -1)
    above = [line for line in text.split("\n")[: rows[0].line - 1] if re.search(r"\w", line)]
    return _Record(None if step else table[:, 0], table[:, -1], above[-1] if above else "")


def _check_width(path: Path, width: int, expected: int) -> None:
    if width < expected:
        raise InputError(f"{path} has one column and so no times. Give their spacing as step.")
    if width == 2 > expected:
        raise InputError(
            f"{path} has two columns. Leave step out if the first is time, or give "
            'decimal="," if the comma is a decimal mark.'
        )
    if width > expected:
        raise InputError(
            f"{path} has {width} columns. Name those to read, as in "
            'columns=["time", "acceleration"].'
        )


def _read_named(
    path: Path, text: str, columns: Sequence[str], step: float | None, decimal: str | None
) -> _Record:
    names: list[Any] = list(columns) if isinstance(columns, list | tuple) else [columns]
    if not all(isinstance(name, str) for name in names) or not (
        len(names) == len(set(names)) == (1 if step else 2)
    ):
        raise InputError(
            "columns must name the time and the acceleration, or with step the acceleration "
            f"alone, not {columns!r}."
        )
    try:
        found = read_table(path, names, decimal).columns
    except InputError as error:
        raise _reworded(error) from None
    if step:
        _check_unbroken(path, find_header(path, text, names, decimal)[1])
    return _Record(None if step else found[names[0]], found[names[-1]], ", ".join(names))


def _plain_unit(text: str) -> str:
    length = re.match(r"[cm]?m(?!g)|in|ft", text)
    return f"{length[0]}/s2" if length else text.replace("gal", "cm/s2")


def _check_label(path: Path, label: str, unit: str) -> None:
    text = label.casefold()
    if _OTHER_QUANTITY.search(text) and "acc" not in text:
        raise InputError(f"{path} does not hold accelerations: it says {label.strip()!r}.")
    if _OTHER_TIME_UNIT.search(text):
        raise InputError(f"{path} says {label.strip()!r}. Times must be in seconds.")
    named = [_plain_unit(match) for match in _NAMED_UNIT.findall(text)]
    if named and unit not in named:
        raise InputError(f"{path} says {label.strip()!r}, but the unit was given as {unit!r}.")


def _check_motion(path: Path, motion: GroundMotion, unit: str) -> None:
    time, steps = motion.time, np.diff(motion.time)
    if len(time) < 2:
        raise InputError(f"{path} has fewer than two samples.")
    if (back := np.flatnonzero(steps <= 0)).size:
        raise InputError(
            f"{path}: times must increase, but sample {back[0] + 2} is at {time[back[0] + 1]:g} "
            f"s, after {time[back[0]]:g} s. If time is not the first column, give columns."
        )
    if (typical := np.median(steps)) > _LONGEST_STEP:
        raise InputError(f"{path}: samples are {typical:g} s apart. Times must be in seconds.")
    if (peak := np.abs(motion.acceleration).max()) > _HIGHEST_PEAK:
        raise InputError(
            f"{path}: read in {unit}, its peak is {peak / GRAVITY:.3g} g. Check the unit."
        )


def read_ground_motion(
    path: Path | str,
    unit: str,
    *,
    step: float | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
) -> GroundMotion:
    """The record in `path`, whose accelerations are in `unit`: "g", "m/s2" or "cm/s2".

    The file is PEER AT2, or two columns of time in s and acceleration, or one column of
    accelerations `step` seconds apart. `columns` picks them from a wider table by their headers.
    """
    path, scale = Path(path), UNITS[one_of("unit", unit, UNITS)]
    if decimal is not None:
        one_of("decimal", decimal, DECIMAL_MARKS)
    seconds = isinstance(step, numbers.Real) and not isinstance(step, bool) and 0 < step < np.inf
    if step is not None and not seconds:
        raise InputError(f"step must be a positive number of seconds, not {step!r}.")
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    if fault := _HIDDEN_SAMPLE.search(text):
        line = text.count("\n", 0, fault.start()) + 1
        raise InputError(f"{path}, line {line}: {fault[1]!r} is not a number. Mend it.")
    if record := _read_at2(path, text):
        if step or columns is not None:
            raise InputError(f"{path} is an AT2 file, which takes neither step nor columns.")
    elif columns is not None:
        record = _read_named(path, text, columns, step, decimal)
    else:
        record = _read_unnamed(path, text, step, decimal)
    _check_label(path, record.label, unit)
    time = np.arange(len(record.values)) * (step or 0.0) if record.time is None else record.time
    motion = GroundMotion(time, scale * record.values)
    _check_motion(path, motion, unit)
    return motion
