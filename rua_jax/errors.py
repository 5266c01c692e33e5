"""The errors and the warning that the package raises, and checks of plain arguments."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class InputError(ValueError):
    """The problem is stated wrongly. Raised before any long work."""


class AnalysisError(RuntimeError):
    """The analysis ran, but its numbers cannot be trusted. `result` holds what it reached."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class AnalysisWarning(UserWarning):
    """Something that the reader of a result must know."""


def warn(text: str, category: type[AnalysisWarning] = AnalysisWarning) -> None:
    """An `AnalysisWarning` at the user's own line. Equinox adds frames around methods."""
    frame: Any = sys._getframe(1)
    level = 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("rua_jax.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them if none is near."""
    names = list(known)
    folded = {str(candidate).casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    more = ", ..." if len(names) > 12 else ""
    return f"Choose from {', '.join(map(repr, names[:12]))}{more}."


def is_real(value: Any) -> bool:
    """To Python, True is a number too."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int. A float such as 1e6 counts as one."""
    if not (is_real(value) and least <= value < 2**63 and value == int(value)):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(value, choices)}")
    return value


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def fraction(name: str, value: Any, *, ends: bool = False) -> float:
    """`value` as a float between 0 and 1, which are themselves allowed only with `ends`."""
    if not (is_real(value) and (0 <= value <= 1 if ends else 0 < value < 1)):
        span = "[0, 1]" if ends else "(0, 1)"
        raise InputError(f"{name} must be a number in {span}, not {value!r}.")
    return float(value)
