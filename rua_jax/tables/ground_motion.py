"""Reading a ground acceleration from a table or a PEER AT2 file."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError, is_real, one_of
from rua_jax.tables.columns import read_columns
from rua_jax.tables.formats import check_options, open_grids
from rua_jax.tables.layout import Layout
from rua_jax.tables.names import Wanted
from rua_jax.tables.numerals import parse_number
from rua_jax.tables.options import Reading
from rua_jax.tables.reader import checked_layout, warn_of_doubts
from rua_jax.tables.records import at2_layout, ordered_layout

_GRAVITY = 9.80665
_UNITS = {"g": _GRAVITY, "m/s2": 1.0, "cm/s2": 0.01}

# No earthquake record comes near either, so a file beyond them is in other units.
_HIGHEST_PEAK = 10 * _GRAVITY
_LONGEST_STEP = 0.25

_NAMED_UNIT = re.compile(
    r"(?<![a-z])(?:(?:[cm]?m|in|ft)[/_ ]?s(?:ec)?(?:(?:\^|\*\*)?-?2|²|/s(?:ec)?)"
    r"|gal|[m%]?g)(?![a-z])"
)
_OTHER_QUANTITY = re.compile(r"(?<![a-z])(?:vel(?:ocity)?|disp(?:l|lacement)?)(?![a-z])")
_OTHER_TIME_UNIT = re.compile(r"t(?:ime)?[ _(\[]+(?:ms|msec|millisec\w*|min)(?![a-z/^2²-])")

Values = Float[np.ndarray, " samples"]


class GroundMotion(NamedTuple):
    """Increasing times in s, and the acceleration at each in m/s2."""

    time: Values
    acceleration: Values


def _column_names(columns: Any, count: int) -> list[str]:
    names: list[Any] = list(columns) if isinstance(columns, list | tuple) else [columns]
    if not all(isinstance(name, str) for name in names) or not (
        len(names) == len(set(names)) == count
    ):
        raise InputError(
            "columns must name the time and the acceleration, or with step the acceleration "
            f"alone, not {columns!r}."
        )
    return names


def _check_unbroken(layout: Layout, skip: Sequence[int]) -> None:
    """Without times, a row that is blank or left out may be a missing value."""
    first = layout.rows[0].line
    above = set(range(layout.top + 1, first)) - set(skip) if layout.top else ()
    later = (n for n, row in enumerate(layout.rows, first) if row.line != n)
    if line := min(above, default=0) or next(later, 0):
        raise InputError(
            f"{layout.grid.at_row(line)}: there is no value, which would shift every later time. "
            f"Fill the {layout.grid.word}, or remove it."
        )


def _layout(
    source: Any, step: float | None, columns: Any, reading: Reading
) -> tuple[Layout, float | None]:
    """And the spacing of the samples, if they have no times."""
    names = ["acceleration"] if step else ["time", "acceleration"]
    if named := columns is not None or reading.names is not None:
        names = _column_names(reading.names if columns is None else columns, len(names))
    wanted = Wanted(names if named else ())
    grids = open_grids(source, wanted, reading)
    if at2 := at2_layout(grids[0]):
        if step or columns is not None or set(reading.given) - {"encoding"}:
            raise InputError(
                f"{grids[0].source} is an AT2 file, which takes neither step nor columns, and no "
                "option but encoding."
            )
        if not (step := parse_number(at2[1], ".")) > 0:
            raise InputError(f"{grids[0].source}: its DT is {at2[1]!r}, not a positive number.")
        return at2[0], step
    if named:
        layout = checked_layout(grids, wanted, reading)
    else:
        layout = ordered_layout(grids, names, reading)
        check_options(layout.grid.title, reading, layout.grid.takes)
    if step:
        _check_unbroken(layout, reading.skip or ())
    return layout, step


def _plain_unit(text: str) -> str:
    length = re.match(r"[cm]?m(?!g)|in|ft", text)
    return f"{length[0]}/s2" if length else text.replace("gal", "cm/s2")


def _check_label(source: str, label: str, unit: str) -> None:
    text = label.casefold()
    if _OTHER_QUANTITY.search(text) and "acc" not in text:
        raise InputError(f"{source} does not hold accelerations: it says {label.strip()!r}.")
    if _OTHER_TIME_UNIT.search(text):
        raise InputError(f"{source} says {label.strip()!r}. Times must be in seconds.")
    named = [_plain_unit(match) for match in _NAMED_UNIT.findall(text)]
    if named and unit not in named:
        raise InputError(f"{source} says {label.strip()!r}, but the unit was given as {unit!r}.")


def _check_motion(source: str, motion: GroundMotion, unit: str) -> None:
    time, steps = motion.time, np.diff(motion.time)
    if len(time) < 2:
        raise InputError(f"{source} has fewer than two samples.")
    if (back := np.flatnonzero(steps <= 0)).size:
        raise InputError(
            f"{source}: times must increase, but sample {back[0] + 2} is at {time[back[0] + 1]:g} "
            f"s, after {time[back[0]]:g} s. If time is not the first column, give columns."
        )
    if (typical := np.median(steps)) > _LONGEST_STEP:
        raise InputError(f"{source}: samples are {typical:g} s apart. Times must be in seconds.")
    if (peak := np.abs(motion.acceleration).max()) > _HIGHEST_PEAK:
        raise InputError(
            f"{source}: read in {unit}, its peak is {peak / _GRAVITY:.3g} g. Check the unit."
        )


def read_ground_motion(
    source: Any,
    unit: str,
    *,
    step: float | None = None,
    columns: Sequence[str] | None = None,
    **options: Any,
) -> GroundMotion:
    """The record in `source`, whose accelerations are in `unit`: "g", "m/s2" or "cm/s2".

    It is a PEER AT2 file, or any table that `read_table` takes, with the same `options`. The
    table has two columns, of time in s and acceleration, or one of accelerations `step` seconds
    apart. `columns` picks them from a wider table by their headers.
    """
    scale, reading = _UNITS[one_of("unit", unit, _UNITS)], Reading.of(options)
    if step is not None and not (is_real(step) and 0 < step < np.inf):
        raise InputError(f"step must be a positive number of seconds, not {step!r}.")
    layout, spacing = _layout(source, step, columns, reading)
    try:
        table = read_columns(layout, "." if spacing and not step else reading.decimal)
    except InputError as error:
        if not spacing:
            raise
        # Evenly spaced samples have no row to spare.
        raise InputError(re.sub(r"Mend it, or add .*", "Mend it.", str(error))) from None
    *times, values = table.values()
    _check_label(title := layout.grid.title, layout.label, unit)
    with np.errstate(over="ignore", invalid="ignore"):
        time = np.arange(len(values)) * float(spacing) if spacing else times[0]
        _check_motion(title, motion := GroundMotion(time, scale * values), unit)
    warn_of_doubts(layout.grid.source, table)
    return motion
