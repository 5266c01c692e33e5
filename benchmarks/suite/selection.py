"""A case's entry in the catalogue, and choosing cases by name or by part."""

import dataclasses
import difflib
from collections.abc import Mapping, Sequence
from typing import Any

from benchmarks.suite.records import Aim, Mode, UsageError

# The part that runs only when it is named.
LEFT_OUT = "slow-extras"


@dataclasses.dataclass(frozen=True)
class Case:
    """`builder(size, **options)`, in `benchmarks.cases`, gives a `Contest` or a `Job`.

    The first of `sizes` is the usual one, and any others make a curve. `tiny` replaces the size,
    and `tiny_options` some options, where those would be slow. `quick` are its sizes in `--quick`.
    """

    name: str
    title: str
    builder: str
    sizes: tuple[int, ...]
    unit: str
    aim: Aim | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    tiny: int | None = None
    tiny_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    quick: tuple[int, ...] = ()
    part: str = ""

    @property
    def target(self) -> str:
        return f"benchmarks.cases.{self.builder}"

    def task(self, mode: Mode) -> dict[str, Any]:
        """The arguments for the worker."""
        small = (self.tiny or self.sizes[0],)
        sizes = {"full": self.sizes, "quick": self.quick or small, "tiny": small}[mode]
        options = {**self.options, **({} if mode == "full" else self.tiny_options)}
        return {"builder": self.target, "options": options, "sizes": sizes, "brief": mode != "full"}


def in_parts(parts: Mapping[str, Sequence[Case]]) -> list[Case]:
    return [dataclasses.replace(case, part=part) for part, own in parts.items() for case in own]


def select(cases: Sequence[Case], names: Sequence[str], mode: Mode) -> list[Case]:
    if not names:
        return [
            case for case in cases if (case.quick if mode == "quick" else case.part != LEFT_OUT)
        ]
    known = {"all"} | {name for case in cases for name in (case.name, case.part)}
    for name in names:
        if name not in known:
            hint = "".join(
                f" Did you mean {near}?" for near in difflib.get_close_matches(name, known, 1)
            )
            raise UsageError(f"There is no part or case called {name}.{hint} See --list.")
    return [case for case in cases if {"all", case.name, case.part} & set(names)]
