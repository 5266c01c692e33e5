"""Matching the columns' names in a table to those that are wanted."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rua_jax.tables.units import split_unit

# Below this length, letter case can tell quantities apart: E is a modulus, and e a strain.
_WORD = 3
_ELEMENT = re.compile(r"\s*\[[0-9, ]+\]$")


def plain(name: str) -> str:
    """Without what people vary: letter case, and spaces, hyphens or underscores between words."""
    name = unicodedata.normalize("NFC", name.replace("\u200b", "")).strip().casefold()
    return re.sub(r"_?([()\[\],])_?", r"\1", re.sub(r"[\s_-]+", "_", name))


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`name` for a scalar; `name[0]`, `name[1]` and so on for an array."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def stem(name: str) -> str:
    """The y of the element y[2]."""
    return _ELEMENT.sub("", name) if name.endswith("]") else name


class Match(NamedTuple):
    """Of several headers for one name, that of the lowest `rank` is the nearest."""

    name: str
    rank: int
    unit: str = ""


class Wanted:
    """The columns to read: all of `names`, or with no names every column of numbers.

    If they are "an input" or "an output", as `some_of` says, any of them will do. With `cased`,
    a short name must be in its own letter case.
    """

    def __init__(self, names: Sequence[str] = (), some_of: str = "", cased: bool = False) -> None:
        self.names, self.some_of = list(dict.fromkeys(names)), some_of
        self._exact, shared = set(names), Counter(map(plain, self.names))
        self._loose = {
            plain(name): name
            for name in self.names
            if shared[plain(name)] == 1 and not (cased and len(stem(name)) < _WORD)
        }
        self._vectors = {plain(stem(name)) for name in self.names if stem(name) != name}
        self._numeric = any(name[0] in "0123456789+-." for name in self.names if name)

    def _named(self, text: str, rank: int, unit: str = "") -> Match | None:
        if text in self._exact:
            return Match(text, rank, unit)
        name = self._loose.get(plain(text))
        return None if name is None else Match(name, rank + 1, unit)

    def meant(self, header: str) -> Match | None:
        if not header or (header[0] in "0123456789+-." and not self._numeric):
            return None
        if match := self._named(header, 0):
            return match
        parts = split_unit(header)
        return self._named(parts[0], 2, parts[1]) if parts else None

    def has_elements(self, name: str) -> bool:
        return plain(name) in self._vectors

    def is_met_by(self, count: int) -> bool:
        return count >= (1 if self.some_of else max(len(self.names), 1))


def resembles(header: str, name: str) -> bool:
    """Whether the header would be this name, but for a remark, an index, its case or a slip."""
    found, own = plain(re.sub(r"\s*[(\[/,].*|\s+in\s.*", "", header[:200])), plain(stem(name))
    if found == own or (stem(name) != name and found.rstrip("_0123456789") == own):
        return True
    return len(own) > _WORD and difflib.SequenceMatcher(None, found, own).ratio() >= 0.85
