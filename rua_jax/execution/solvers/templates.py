"""Text with `{{name}}` or `{{name[2]}}` where a sample's values go."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rua_jax.errors import InputError, suggest

_PLACE = re.compile(r"\{\{([^{}\n]+)\}\}")
_ELEMENT = re.compile(r"(.+?)\s*\[(\s*\d+\s*(?:,\s*\d+\s*)*)\]")


def has_places(text: str) -> bool:
    return _PLACE.search(text) is not None


def _meant(place: str, names: Iterable[str]) -> tuple[str, tuple[int, ...]]:
    place = place.strip()
    if place not in names and (element := _ELEMENT.fullmatch(place)):
        return element[1], tuple(map(int, element[2].split(",")))
    return place, ()


def names_used(text: str, shapes: Mapping[str, tuple[int, ...]], where: str) -> set[str]:
    used = set()
    for place in set(_PLACE.findall(text)):
        name, index = _meant(place, shapes)
        if name not in shapes:
            raise InputError(
                f"{where} asks for {name!r}, which is not an input. {suggest(name, shapes)}"
            )
        shape = shapes[name]
        if len(index) > len(shape) or any(k >= n for k, n in zip(index, shape, strict=False)):
            raise InputError(
                f"{where} asks for {place.strip()}, but {name} has the shape {shape}. Indices "
                "count from 0."
            )
        used.add(name)
    return used


def fill(text: str, x: Mapping[str, Any]) -> str:
    """Each number reads back exactly. An array is written with spaces, a line for each row."""

    def written(place: re.Match) -> str:
        name, index = _meant(place[1], x)
        values = np.atleast_1d(np.asarray(x[name])[index])
        rows = values.reshape(-1, values.shape[-1]).tolist()
        return "\n".join(" ".join(map(repr, row)) for row in rows)

    return _PLACE.sub(written, text)
