"""Measurements as users hold them, turned into arrays with NaN for each missing cell."""

import decimal
import numbers
import reprlib
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from rua_jax.errors import InputError
from rua_jax.tracing import concrete

Column = Float[np.ndarray, "rows ..."]
Table = dict[str, Column]


def _from_sequence(name: str, cells: list | tuple) -> np.ndarray:
    if set(map(type, cells)) <= {float, np.float64, type(None)}:
        return np.array(cells, float)
    parts = [_numbers(name, cell) for cell in cells]
    # A lone None can stand for a whole row of a vector variable.
    shapes = {part.shape for part in parts if part.shape or not np.isnan(part)} or {()}
    if len(shapes) > 1:
        raise InputError(
            f"The measurements of {name} have rows of different shapes. Fill the gaps with NaN."
        )
    (shape,) = shapes
    return np.array([part if part.shape == shape else np.full(shape, np.nan) for part in parts])


def _numbers(name: str, value: Any) -> np.ndarray:
    # NAType is pandas' own mark for a missing cell.
    if value is None or type(value).__name__ == "NAType":
        return np.array(np.nan)
    if isinstance(value, list | tuple):
        return _from_sequence(name, value)
    if isinstance(value, np.ma.MaskedArray):
        present, filled = ~np.ma.getmaskarray(value), np.full(value.shape, np.nan)
        filled[present] = _numbers(name, np.asarray(value.data)[present])
        return filled
    if not isinstance(value, int | np.ndarray) and not concrete([value]):
        raise InputError(f"The measurements of {name} cannot be traced by jit, vmap or grad.")
    array = np.asarray(value)
    if array.dtype.kind in "iuf" or not array.size:
        return array.astype(float)
    if array.dtype.kind == "O" and array.ndim:
        return _from_sequence(name, array.tolist())
    if array.dtype.kind == "O" and isinstance(array.item(), numbers.Real | decimal.Decimal):
        return np.array(float(array.item()))
    kind = {"b": "booleans", "U": "text", "S": "text"}.get(array.dtype.kind, "other objects")
    raise InputError(
        f"The measurements of {name} must be numbers, not {kind}; got {reprlib.repr(value)}. "
        "Use NaN or None for a missing one."
    )


def first_row(cells: Bool[np.ndarray, "rows ..."]) -> str:
    """Where the first true cell is, for a message."""
    return f"row {np.argwhere(cells)[0][0]} (counting from 0)"


def read_column(name: str, value: Any, shape: tuple[int, ...]) -> Column:
    """A copy, with a first axis for the rows."""
    column = _numbers(name, value)
    if column.shape == shape:
        column = column[None]
    elif column.shape == (0,):
        column = column.reshape(0, *shape)
    if column.shape[1:] != shape or not column.ndim:
        rows = ", ".join(map(str, ("rows", *shape)))
        wanted = f"have shape ({rows}), or {shape} for one specimen"
        raise InputError(
            f"The measurements of {name} must "
            f"{wanted if shape else 'be a number or a flat list of numbers'}; "
            f"got shape {column.shape}."
        )
    if (infinite := np.isinf(column)).any():
        raise InputError(
            f"The measurement of {name} in {first_row(infinite)} is infinite. Use NaN for a "
            "missing one, and a log likelihood for one known only to exceed a limit."
        )
    return column


def lengthened(column: Column, rows: int) -> Column:
    return np.concatenate([column, np.full((rows - len(column), *column.shape[1:]), np.nan)])


def measured_cells(column: Column) -> Bool[np.ndarray, "rows elements"]:
    return ~np.isnan(column).reshape(len(column), column[:1].size)
