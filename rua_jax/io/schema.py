"""Building objects from TOML tables, with every key checked and every error located."""

import contextlib
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from rua_jax.errors import InputError, one_of, suggest


@contextlib.contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__


def typed(name: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        words: dict[type, str] = {dict: "a table", list: "a list", str: "text in quotes"}
        raise InputError(f"{name} must be {words[kind]}, not {value!r}.")
    return value


def check_keys(
    table: Mapping[str, Any], known: Collection[str], needed: Collection[str] = ()
) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {key!r}. {suggest(key, known)}")
    for key in needed:
        if key not in table:
            raise InputError(f"the key {key!r} is missing.")


def keywords(constructor: Callable) -> dict[str, bool]:
    """A constructor's arguments, and whether each is required."""
    function = (
        inspect.getattr_static(constructor, "__init__")
        if isinstance(constructor, type)
        else constructor
    )
    parameters = inspect.signature(function).parameters
    return {name: p.default is p.empty for name, p in parameters.items() if name != "self"}


def choose(
    table: Mapping[str, Any], key: str, classes: Collection[type], default: Any = None
) -> Any:
    """The class that `table[key]` names."""
    by_name = {cls.__name__: cls for cls in classes}
    if key not in table and default is not None:
        return default
    if key not in table:
        check_keys(table, [key, *(name for cls in classes for name in keywords(cls))], [key])
    return by_name[one_of(key, table[key], by_name)]


def build(constructor: Callable, table: Mapping[str, Any], others: Collection[str] = ()) -> Any:
    """Call it with the table's entries, leaving out `others`, which the caller handles."""
    accepted = keywords(constructor)
    check_keys(table, [*accepted, *others], [name for name in accepted if accepted[name]])
    return constructor(**{key: value for key, value in table.items() if key not in others})
