"""Named arrays as grids. NumPy and MATLAB files, and objects in memory, all come this way."""

import dataclasses
import decimal
import math
import numbers
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from rua_jax.errors import InputError
from rua_jax.tables.grid import Cell, Grid, Note, Odd, Row, Weight, listing
from rua_jax.tables.limits import check_cells
from rua_jax.tables.names import Wanted, element_names
from rua_jax.tables.options import Reading
from rua_jax.tables.units import split_unit
from rua_jax.tables.workbook import chosen_sheet

# In place of an array that cannot be read, text says what it is.
Arrays = Sequence[tuple[str, np.ndarray | str]]


def _cell(value: Any) -> Cell:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return str(value).strip()
    # NAType is pandas' own mark for a missing cell.
    if value is None or type(value).__name__ == "NAType":
        return math.nan
    if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(
        value, bool | np.timedelta64
    ):
        try:
            return float(value)
        except (OverflowError, ValueError):
            return math.inf
    return Odd(f"<{value!s:.60}>", f"{value!s:.60} is not a real number")


def _cells(matrix: np.ndarray) -> list[list[Cell]]:
    if matrix.dtype.kind in "iuf":
        with np.errstate(all="ignore"):
            return np.ma.filled(matrix.astype(float), np.nan).tolist()
    if (
        matrix.dtype.kind == "U"
        and np.frombuffer(matrix.tobytes(), f"{matrix.dtype.str[0]}u4").max(initial=0) > 0x10FFFF
    ):
        matrix = np.full(matrix.shape, "damaged text")
    # As Python objects, the finest dates and durations would be whole numbers.
    rows = matrix if matrix.dtype.kind in "mMV" else matrix.tolist()
    return [list(map(_cell, row)) for row in rows]


def _takes(arrays: Collection[np.ndarray], *more: str) -> set[str]:
    text = any(array.dtype.kind in "OSUT" for array in arrays)
    return {"skip", *more, *(["decimal"] if text else [])}


def _matrix_grid(source: str, matrix: np.ndarray, reading: Reading) -> Grid:
    """An array that does not name its columns, unless it is text with a header of its own."""
    if matrix.ndim not in (1, 2):
        raise InputError(f"{source} has shape {matrix.shape}, but a table has one or two axes.")
    check_cells(source, max(matrix.size, *matrix.shape))
    matrix, notes = matrix[:, None] if matrix.ndim == 1 else matrix, []
    count = len(reading.names) if reading.names else 1
    if matrix.shape[1] != count == len(matrix) and matrix.dtype.kind in "iuf":
        matrix, notes = matrix.T, [Note("Each row of the array was read as a column.", Weight.FORM)]
    rows = [row for n, cells in enumerate(_cells(matrix), 1) if (row := Row(n, cells)).width]
    takes = _takes([matrix], "names")
    return Grid(source, rows, takes | {"header"} if "decimal" in takes else takes, notes)


def _as_rows(name: str, array: np.ndarray, wanted: Wanted) -> np.ndarray:
    """MATLAB has no vectors, only matrices of one row or column."""
    flat = array.ndim == 2 and 1 in array.shape and not wanted.has_elements(name)
    return array.reshape(-1) if flat or not array.ndim else array


def _headers(name: str, shape: tuple[int, ...]) -> list[str]:
    name, unit = (shape and split_unit(name)) or (name, "")
    return [f"{own} [{unit}]" if unit else own for own in element_names(name, shape)]


def _is_wanted(name: str, wanted: Wanted) -> bool:
    return bool(wanted.meant(name)) or wanted.has_elements((split_unit(name) or [name])[0])


def named_grid(source: str, arrays: Arrays, wanted: Wanted, labels: Collection[str] = ()) -> Grid:
    """The wanted arrays side by side. The others may have any length, so they are only named."""
    found = {
        k: _as_rows(name, array, wanted)
        for k, (name, array) in enumerate(arrays)
        if not isinstance(array, str)
    }
    for name, array in arrays:
        if isinstance(array, str) and _is_wanted(name, wanted):
            raise InputError(f"{source}: {name!r} is {array}.")
    notes = []
    if wanted.names:
        chosen = {k: array for k, array in found.items() if _is_wanted(arrays[k][0], wanted)}
    else:
        counts = Counter(len(array) for k, array in found.items() if arrays[k][0] not in labels)
        usual = max(counts, key=lambda n: (n > 1, counts[n], n), default=0)
        chosen = {k: array for k, array in found.items() if len(array) == usual}
        if rest := [
            repr(n) for k, (n, _) in enumerate(arrays) if k not in chosen and n not in labels
        ]:
            text = f"Only arrays of {usual} rows were read, and not {listing(rest)}."
            notes.append(Note(text, Weight.DOUBT))
    if len(set(map(len, chosen.values()))) > 1:
        lengths = listing(f"{len(array)} in {arrays[k][0]!r}" for k, array in chosen.items())
        raise InputError(
            f"{source}: a table has one row a specimen, but the numbers of rows differ: {lengths}."
        )
    check_cells(source, sum(max(a.size, len(a), math.prod(a.shape[1:])) for a in chosen.values()))
    header = [own for k, array in chosen.items() for own in _headers(arrays[k][0], array.shape[1:])]
    blocks = [_cells(a.reshape(len(a), math.prod(a.shape[1:]))) for a in chosen.values()]
    body = ([cell for part in parts for cell in part] for parts in zip(*blocks, strict=True))
    rows = [Row(0, [*header]), *(Row(n, cells) for n, cells in enumerate(body, 1))]
    others = [name for k, (name, _) in enumerate(arrays) if k not in chosen]
    takes = _takes(found.values())
    return Grid(source, rows, takes, notes, others=others, labels=labels)


def fields_of(array: np.ndarray) -> Arrays:
    records = array.reshape(-1) if array.ndim else array
    return [(name, records[name]) for name in array.dtype.names or ()]


def array_grid(source: str, array: np.ndarray, wanted: Wanted, reading: Reading) -> Grid:
    if array.dtype.names:
        return named_grid(source, fields_of(array), wanted)
    return _matrix_grid(source, array, reading)


def _is_cell_table(array: np.ndarray | str) -> bool:
    return (
        not isinstance(array, str)
        and array.dtype.kind in "OSU"
        and sum(n > 1 for n in array.shape) == 2
    )


def file_grids(
    source: str, loose: Arrays, structs: dict[str, Arrays], wanted: Wanted, reading: Reading
) -> list[Grid]:
    """The tables that an npz or MATLAB file may hold: its loose arrays, a struct, or a matrix."""
    every = {**dict(loose), **{f"{s}.{n}": a for s, own in structs.items() for n, a in own}}
    sheet = reading.sheet and chosen_sheet(source, reading.sheet, [*structs, *every])
    grids = {}
    if sheet in every:
        if isinstance(array := every[sheet], str):
            raise InputError(f"{source}: {sheet!r} is {array}.")
        grids[sheet] = _matrix_grid(source, array, reading)
        if not reading.names and _is_wanted(name := sheet.rpartition(".")[2], wanted):
            grids[sheet] = named_grid(source, [(name, array)], wanted)
    elif sheet:
        grids[sheet] = named_grid(source, structs[sheet], wanted)
    else:
        for name, array in every.items():
            matrix = not isinstance(array, str) and array.ndim in (1, 2) and array.size > 1
            fits = matrix and reading.names and len(reading.names) in (*np.shape(array), 1)[:2]
            if fits or (_is_cell_table(array) and np.ndim(array) == 2):
                grids[name] = _matrix_grid(source, np.asarray(array), reading)
        if not (reading.names and grids):
            rest = [(name, array) for name, array in loose if name not in grids]
            groups = {"": rest, **structs} if rest else structs
            grids |= {name: named_grid(source, own, wanted) for name, own in groups.items()}

    def completed(name: str, grid: Grid) -> Grid:
        notes = list(grid.notes)
        tops = dict.fromkeys([*dict(loose), *structs])
        unread = [repr(n) for n in tops if n != name and (sheet or n not in grids)]
        if name and unread and "" not in grids:
            notes.append(Note(f"The array {name!r} was read, and not {listing(unread)}."))
        return dataclasses.replace(grid, sheet=name, takes={*grid.takes, "sheet"}, notes=notes)

    return [completed(name, grid) for name, grid in grids.items()]
