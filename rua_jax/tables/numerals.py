"""Numbers as people and programs write them."""

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from rua_jax.tables.grid import Cell
from rua_jax.tables.options import DECIMAL_MARKS

_GAPS = frozenset(("", "nan", "na", "n/a"))
_SPACERS = "'\u2019 \xa0\u2009\u202f"
_SIGNS = {0x2212: "-", 0x2013: "-"}
_OTHER_MARK = {".": ",", ",": "."}
# Fortran drops the letter from an exponent of three digits.
BARE_EXPONENT = re.compile(r"([+-]?[0-9]?[.,][0-9]+)([+-][1-3][0-9]{2})")


def _grammar(mark: str) -> re.Pattern[str]:
    point, spacer = re.escape(mark), f"[{_OTHER_MARK[mark]}{_SPACERS}]"
    grouped = rf"[1-9][0-9]{{0,2}}({spacer})[0-9]{{3}}(?:\1[0-9]{{3}})*"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    mantissa = rf"(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+)"
    return re.compile(
        rf"[+-]?(?:{mantissa}(?:[eEdDqQ][+-]?[0-9]+)?|(?:{grouped}{lakhs})(?:{point}[0-9]*)?)"
    )


_GRAMMARS = {mark: _grammar(mark) for mark in DECIMAL_MARKS}
_AS_PYTHON = {
    mark: str.maketrans(f"{mark}dDqQ", ".eeee", _OTHER_MARK[mark] + _SPACERS)
    for mark in DECIMAL_MARKS
}
_UNUSUAL = {mark: re.compile(rf"[^0-9eEdD+\-{mark};]") for mark in DECIMAL_MARKS}


def parse_number(cell: Cell, mark: str) -> float:
    """The cell's finite value with this decimal mark, or NaN if it has none."""
    if isinstance(cell, str):
        text = cell if cell.isascii() else cell.translate(_SIGNS)
        if not _GRAMMARS[mark].fullmatch(text):
            if mark not in text or not (parts := BARE_EXPONENT.fullmatch(text)):
                return math.nan
            text = "e".join(parts.groups())
        cell = float(text.translate(_AS_PYTHON[mark]))
    return cell if math.isfinite(cell) else math.nan


def parse_column(cells: Sequence[Cell], mark: str) -> Float[np.ndarray, " rows"]:
    """As `parse_number`, but quick where all the cells are plain."""
    values, kinds = None, set(map(type, cells))
    if kinds == {float}:
        values = np.array(cells)
    elif kinds == {str} and not _UNUSUAL[mark].search(text := ";".join(cells)):  # type: ignore[arg-type]
        with contextlib.suppress(ValueError):
            values = np.array(list(map(float, text.translate(_AS_PYTHON[mark]).split(";"))))
    if values is None or len(values) != len(cells):
        return np.array([parse_number(cell, mark) for cell in cells], float)
    return np.where(np.isfinite(values), values, np.nan)


def is_number(cell: Cell) -> bool:
    return not (math.isnan(parse_number(cell, ".")) and math.isnan(parse_number(cell, ",")))


def is_gap(cell: Cell) -> bool:
    """Whether the cell says that nothing was measured."""
    if isinstance(cell, str):
        return type(cell) is str and cell.casefold() in _GAPS
    return math.isnan(cell)


_DAMAGED = re.compile(r"[#'<>~≈≤≥$€£(+\u2212-]*\s*(?:[.,]?\d.*|nan|n/?a|inf|null|none|\?|-)", re.I)


def is_nearly_number(cell: Cell) -> bool:
    """Whether it could be a value, damaged or not, as "<5", "12 kN" and "n/a" could."""
    return not isinstance(cell, str) or bool(_DAMAGED.fullmatch(cell))
