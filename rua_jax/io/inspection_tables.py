"""Reading a table in which some of the inputs were measured, and others not.

No column is required, so one that is misnamed would be left out unnoticed. Near misses are refused.
"""

import difflib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rua_jax.errors import InputError, suggest
from rua_jax.execution.model import element_names
from rua_jax.io.schema import located
from rua_jax.tables import columns as tables
from rua_jax.tables.options import Reading
from rua_jax.tables.text import read_text
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.measurements import measurable, read_measurements

# Below this length, letter case tells quantities apart: E is a modulus, and e a strain.
_WORD = 3
Headers = dict[str, list[str]]


class Inspection(NamedTuple):
    file: Path
    data: dict[str, np.ndarray]
    unused_columns: list[str]
    notes: tuple[str, ...] = ()


def _meant(cell: str, headers: Headers) -> str | None:
    """The header that this cell is, if any."""
    every = [(name, header) for name, group in headers.items() for header in group]
    if any(header == cell for _, header in every):
        return cell
    alike = [h for name, h in every if len(name) >= _WORD and tables.plain(h) == tables.plain(cell)]
    return alike[0] if len(alike) == 1 else None


def _resembled(cell: str, headers: Headers) -> str | None:
    """The input that this cell would name, but for a unit, an index, its case or a slip."""
    stem = tables.plain(re.sub(r"\s*[(\[/].*|\s+in\s.*", "", cell[:200]))
    for name, group in headers.items():
        own = tables.plain(name)
        if stem == own or (group != [name] and stem.rstrip("_0123456789") == own):
            return name
        if len(name) > _WORD and difflib.SequenceMatcher(None, stem, own).ratio() >= 0.85:
            return name
    return None


def _find_header(
    path: Path, text: str, headers: Headers, decimal: str | None
) -> tuple[str, tables.Row]:
    """The first row that names an input and has numbers under it."""
    choices = tables.possible_headers(path, text, decimal)

    def merit(k: int) -> tuple[bool, bool, int, int]:
        delimiter, row = choices[k]
        # A row of units may come before the numbers.
        under = [later.cells for d, later in choices[k + 1 : k + 3] if d == delimiter] or [[]]
        numbers = any(tables.is_number(cell) for cells in under for cell in cells)
        named = sum(_meant(cell, headers) is not None for cell in row.cells)
        return len(under[0]) == len(row.cells), numbers, -row.line, named

    naming = [
        k
        for k, (_, row) in enumerate(choices)
        if any(_meant(cell, headers) or _resembled(cell, headers) for cell in row.cells)
    ]
    if not naming:
        every = [header for group in headers.values() for header in group]
        raise InputError(f"{path} has no column named after an input. {suggest('', every)}")
    return choices[max(naming, key=merit)]


def _present(path: Path, header: tables.Row, headers: Headers) -> list[str]:
    present = [meant for cell in header.cells if (meant := _meant(cell, headers))]
    absent = {n: group for n, group in headers.items() if not set(group) <= set(present)}
    for cell in header.cells:
        if not _meant(cell, headers) and (name := _resembled(cell, absent)):
            first, last = absent[name][0], absent[name][-1]
            wanted = repr(first) if first == last else f"one of {first!r} to {last!r}"
            raise InputError(
                f"{path}, line {header.line}: the column {cell!r} is nearly the input {name}. "
                f"If it is that, in the study's units, name it {wanted}; if not, rename it."
            )
    return present


def read_inspection(path: Path, inputs: Inputs, reading: Reading) -> Inspection:
    """The columns named after random inputs. An empty cell was not measured."""
    shapes, text, decimal = measurable(inputs), read_text(path), reading.decimal
    headers = {name: element_names(name, shape) for name, shape in shapes.items()}
    delimiter, header = _find_header(path, text, headers, decimal)
    rows = [row for row in tables.split_rows(path, text, delimiter) if row.line >= header.line]
    present = _present(path, header, headers)
    # Between spaces, an empty cell cannot be told from the next one.
    columns, unused = tables.read_columns(path, delimiter, rows, present, decimal, delimiter != " ")
    gap = np.full(len(rows) - 1, np.nan)
    data = {
        name: np.column_stack([columns.get(h, gap) for h in group]).reshape(-1, *shapes[name])
        for name, group in headers.items()
    }
    measured = {name: values for name, values in data.items() if not np.isnan(values).all()}
    with located(str(path)):
        return Inspection(path, read_measurements(inputs, measured or data), unused)
