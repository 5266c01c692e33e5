"""What a case hands to the harness: our side, its peers, and how to judge their answers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from benchmarks.suite.records import Work

# Takes an answer for each key and gives their errors. It raises AssertionError if they are wrong.
Judge = Callable[[Sequence[Any]], ArrayLike]


@dataclasses.dataclass(frozen=True)
class Side:
    """`run(key)` must wait for its answer. A slow peer may do fewer `items` than we do.

    With one key, the time is the best of several turns. With more it is the mean over the keys,
    since the work varies with the key.
    """

    run: Callable[[int], Any]
    judge: Judge
    items: float = 1
    keys: int = 1


@dataclasses.dataclass(frozen=True)
class Peer(Side):
    """`agree(ours, theirs)` raises if the two answers for key 0 differ. It may return a note.

    A peer that `may_miss` is one of several tunings or shortcuts. If its judge refuses it, it is
    left out of the ratio. Any other refusal fails the case.
    """

    agree: Callable[[Any, Any], str | None] | None = None
    may_miss: bool = False
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Contest:
    """Peers are built only once our memory has been read. If there is none, `note` says why."""

    ours: Side
    error_kind: str
    peers: Mapping[str, Callable[[], Peer]] = dataclasses.field(default_factory=dict)
    equal_error: bool = False
    work: Work | None = None
    note: str = ""


@dataclasses.dataclass(frozen=True)
class Job:
    """A module and its arguments, timed from the start of Python. `judge` takes what it printed.

    A job that `keeps_code` starts with an empty cache, and runs a second time with what it kept.
    """

    command: Sequence[str]
    judge: Callable[[str], float]
    error_kind: str
    size: int
    keeps_code: bool = False
    note: str = ""


def require(holds: Any, complaint: str) -> None:
    if not holds:
        raise AssertionError(complaint)


def each(error_of: Callable[[Any], float], at_most: float = float("inf")) -> Judge:
    """A judge that takes the answers one by one."""

    def judge(answers: Sequence[Any]) -> list[float]:
        errors = [float(error_of(answer)) for answer in answers]
        for error in errors:
            require(abs(error) <= at_most, f"an error of {error:.3g}, with {at_most:.3g} allowed")
        return errors

    return judge


def trusted(result: Any) -> Any:
    if not result.ok:
        raise AssertionError(f"the result is not ok: {result.message}")
    return result
