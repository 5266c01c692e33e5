"""Named arrays as one row of floats, as a run's inputs and outputs travel and are kept."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError, suggest, whole_number

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
Rows = Float[np.ndarray, "n width"]

# The name of the output of a function that returns an array and not a mapping.
UNNAMED = ""
ONE_NUMBER: Shapes = ((UNNAMED, ()),)


class WrongShape(InputError):
    """A run returned other outputs than were expected."""


class _Sample(dict):
    def __missing__(self, name: str) -> Any:
        raise InputError(
            f"The model asks for {name!r}, which is not an input. {suggest(name, self)}"
        )


def width(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


def _describe(shapes: Shapes) -> str:
    """As it would be given in `outputs=`."""
    return repr(dict(shapes).get(UNNAMED, dict(shapes)))


def wrong_shape(found: Shapes, expected: Shapes) -> WrongShape:
    return WrongShape(
        f"The model returned the shapes {_describe(found)}, where {_describe(expected)} was "
        f"expected. If it always does, give the wrapper outputs={_describe(found)}."
    )


def declared(outputs: Any) -> Shapes | None:
    """`outputs=` is a shape, a list of the names of numbers, or a mapping from name to shape."""

    def shape(value: Any) -> tuple[int, ...]:
        lengths = value if isinstance(value, tuple | list) else [value]
        return tuple(whole_number("Each length in outputs", length, 1) for length in lengths)

    if outputs is None:
        return None
    if isinstance(outputs, tuple | list) and outputs and all(isinstance(n, str) for n in outputs):
        outputs = dict.fromkeys(outputs, ())
    if isinstance(outputs, Mapping) and outputs:
        return tuple((str(name), shape(value)) for name, value in outputs.items())
    if isinstance(outputs, numbers.Integral | tuple):
        return ((UNNAMED, shape(outputs)),)
    raise InputError(
        'outputs must be a shape, a list of names, or a mapping as {"sway": (), "drifts": 3}; '
        f"not {outputs!r}."
    )


def named(value: Any) -> dict[str, Any]:
    parts = value if isinstance(value, Mapping) else {UNNAMED: value}
    return {str(name): part for name, part in parts.items()}


def unpack(shapes: Shapes, rows: Any) -> Any:
    """A mapping, or the lone unnamed array. Leading axes are kept."""
    parts, start = {}, 0
    for name, shape in shapes:
        stop = start + math.prod(shape)
        parts[name] = rows[..., start:stop].reshape((*rows.shape[:-1], *shape))
        start = stop
    return parts.get(UNNAMED, parts)


def argument(shapes: Shapes, rows: np.ndarray) -> Any:
    """What the user's code is given: copies, since it may write to them."""
    parts = {name: part.copy()[()] for name, part in named(unpack(shapes, rows)).items()}
    return parts.get(UNNAMED, _Sample(parts))


def _numbers(value: Any, samples: int | None) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise WrongShape(f"The model must return real numbers, not {value!r:.200}.")
    if samples is None:
        return array[None]
    if isinstance(value, list | tuple) and array.ndim > 1:
        array = array.swapaxes(0, 1)
    if array.shape[:1] != (samples,):
        raise WrongShape(
            "With vectorized=True, the first axis of every input and output counts the samples. "
            f"For {samples} of them the model returned the shape {array.shape}."
        )
    return array


def pack(value: Any, expected: Shapes | None, samples: int | None = None) -> tuple[Shapes, Rows]:
    """What was returned for one sample or, along the first axis, for so many `samples`."""
    parts = {name: _numbers(part, samples) for name, part in named(value).items()}
    if not parts:
        raise WrongShape("The model returned an empty mapping.")
    found = tuple((name, part.shape[1:]) for name, part in parts.items())
    if expected is not None and dict(found) != dict(expected):
        raise wrong_shape(found, expected)
    shapes = expected or found
    columns = [parts[name].reshape(samples or 1, -1) for name, _ in shapes]
    return shapes, np.concatenate(columns, axis=1, dtype=float)
