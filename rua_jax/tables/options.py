"""The options that settle how a table is read. Each is found from the file if it is not given."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rua_jax.errors import InputError, one_of, suggest, whole_number

DECIMAL_MARKS = (".", ",")
_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}


def _delimiter(value: Any) -> str:
    mark = _DELIMITER_WORDS.get(value.lower(), value) if isinstance(value, str) else ""
    if len(mark) != 1 or mark.isalnum() or mark in '\0\r\n".+-':
        raise InputError(
            f'delimiter must be "tab", "space" or one character such as ";", not {value!r}.'
        )
    return mark


def _encoding(value: Any) -> str:
    try:
        "a".encode(value)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f'encoding must name one, such as "utf-8" or "cp1250", not {value!r}.'
        ) from None
    return value


def _sheet(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"sheet must be the name of a sheet or an array, not {value!r}.")
    return value


def _listed(name: str, value: Any, what: str) -> list[Any]:
    if isinstance(value, str | bytes | Mapping | set) or not isinstance(value, Iterable):
        raise InputError(f"{name} must be a list of {what}, not {value!r}.")
    return list(value)


def _skip(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, numbers.Real):
        # Other libraries take a lone number as a count of lines.
        raise InputError(f"skip must list the lines to leave out, as in [{value!r}].")
    lines = {whole_number("each line of skip", n, 1) for n in _listed("skip", value, "lines")}
    return tuple(sorted(lines)) or None


def distinct_names(option: str, value: Any) -> tuple[str, ...]:
    names = _listed(option, value, "names")
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{option} must be a list of names, none of them empty, not {value!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"{option} has {max(names, key=names.count)!r} more than once.")
    return tuple(map(str, names))


_CHECKS = {
    "decimal": lambda value: one_of("decimal", value, DECIMAL_MARKS),
    "delimiter": _delimiter,
    "encoding": _encoding,
    "sheet": _sheet,
    "header": lambda value: whole_number("header", value, 1),
    "skip": _skip,
    "names": lambda value: distinct_names("names", value),
}
OPTIONS = tuple(_CHECKS)


@dataclasses.dataclass(frozen=True)
class Reading:
    """Each is a keyword of `read_table`, a key under [data] and a flag of the command."""

    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    # A workbook's sheet, or the array of an npz or MATLAB file.
    sheet: str | None = None
    # The line or row that holds the columns' names, counted from 1.
    header: int | None = None
    # Lines or rows to leave out.
    skip: Sequence[int] | None = None
    # For a table that has no header. With `header`, they replace its names.
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name in self.given:
            object.__setattr__(self, name, _CHECKS[name](getattr(self, name)))
        if self.header in (self.skip or ()):
            raise InputError(f"Line {self.header} cannot be both the header and in skip.")

    @property
    def given(self) -> list[str]:
        """The names of the options that are set."""
        return [name for name in OPTIONS if getattr(self, name) is not None]

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Reading":
        """From a user's keywords, which may be misspelt."""
        for name in options:
            if name not in OPTIONS:
                raise InputError(f"There is no option {name!r}. {suggest(name, OPTIONS)}")
        return cls(**options)
