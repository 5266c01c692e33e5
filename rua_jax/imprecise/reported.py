"""Results that are worded on the host, and those that hold numbers for each output."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from rua_jax.display import Blocks, Table
from rua_jax.errors import suggest
from rua_jax.result import Result
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.ranges import Fuzzy

MOST_ROWS = 24
_MOST_NAMES, _MOST_TABLES = 6, 4


class Words(NamedTuple):
    problem: str = ""
    warnings: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


class Worded(Result):
    words: Words = eqx.field(static=True)

    def _problem(self) -> str:
        return self.words.problem

    def _warnings(self) -> list[str]:
        return list(self.words.warnings)

    def _remarks(self) -> list[str]:
        return list(self.words.remarks)


class PerOutput(Worded):
    """With several `outputs`, each number is an array over them, and `result[output]` picks one."""

    outputs: tuple[str, ...] = eqx.field(static=True)
    # Arrays whose first axis runs over the outputs.
    numbers: Any

    def __getitem__(self, output: str) -> Self:
        if output not in self.outputs:
            raise KeyError(f"No output is named {output!r}. {suggest(output, self.outputs)}")
        k = self.outputs.index(output)
        own = jax.tree.map(lambda leaf: leaf[k : k + 1], self.numbers)
        return dataclasses.replace(self, outputs=(output,), numbers=own)._remember(self._record())

    def __iter__(self) -> Iterator[str]:
        return iter(self.outputs)

    def _shown(self, values: np.ndarray) -> Any:
        return values[0] if len(self.outputs) == 1 else values

    def _named(self, names: Sequence[str], values: np.ndarray) -> dict[str, Any]:
        return {name: self._shown(values[:, k]) for k, name in enumerate(names)}

    def _tables(self, rows_of: Callable[[Self], list[tuple[str, ...]]]) -> Blocks:
        blocks: Blocks = []
        for output in self.outputs[:_MOST_TABLES]:
            blocks += ["", *short_table(rows_of(self[output]))]
        more = len(self.outputs) - _MOST_TABLES
        return [*blocks[1:], *["", f"and {more} more outputs"] * (more > 0)]


def short_table(rows: Sequence[Sequence[str]]) -> Blocks:
    """The first of `rows` is the heading."""
    more = len(rows) - 1 - MOST_ROWS
    return [Table(rows[: 1 + MOST_ROWS], headed=True), *[f"and {more} more"] * (more > 0)]


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)


def about(names: Sequence[str], chosen: Bool[Any, " n"], text: str) -> tuple[str, ...]:
    """`text` with the chosen names in place of {}, or nothing if none is chosen."""
    own = [name for name, wanted in zip(names, chosen, strict=True) if wanted]
    return (text.replace("{}", listed(own)),) if own else ()


def holders(inputs: Inputs, kind: type) -> Bool[np.ndarray, " variables"]:
    """Which variables are of this kind, or have a parameter that is."""

    def found(node: Any) -> bool:
        return isinstance(node, kind)

    return np.array([any(map(found, jax.tree.leaves(v, is_leaf=found))) for v in inputs.variables])


def fuzzy_remarks(inputs: Inputs) -> tuple[str, ...]:
    text = "The fuzzy numbers in {} count as their whole support."
    return about(inputs.names, holders(inputs, Fuzzy), text)
