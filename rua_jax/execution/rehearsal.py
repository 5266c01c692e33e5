"""Running a verb only as far as its checks. Its work always starts with a loop or a map of rows."""

import contextvars
from collections.abc import Callable

_rehearsing = contextvars.ContextVar("rehearsing", default=False)


class _Checked(BaseException):
    """Not an `Exception`, which a verb might take for a fault in the model."""


def rehearsing() -> bool:
    return _rehearsing.get()


def work_begins() -> None:
    if rehearsing():
        raise _Checked


def rehearse(call: Callable[[], object]) -> None:
    """Raises any `InputError` that `call` would raise before its work."""
    token = _rehearsing.set(True)
    try:
        call()
    except _Checked:
        pass
    finally:
        _rehearsing.reset(token)
