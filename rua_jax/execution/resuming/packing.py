"""A method's state as bytes, and back, exactly. Reading runs no code that the bytes choose."""

import dataclasses
import enum
import json
import math
import sys
from typing import Any

import equinox as eqx
import jax
import numpy as np

_LENGTH_BYTES = 8


def pack(tree: Any) -> bytes:
    """Of arrays, plain values and bytes, in containers and in this package's own records."""
    blobs: list[bytes] = []
    outline = json.dumps(_outline(tree, blobs), separators=(",", ":")).encode()
    return b"".join([len(outline).to_bytes(_LENGTH_BYTES, "little"), outline, *blobs])


def unpack(content: bytes) -> Any:
    end = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
    return _Reader(memoryview(content)[end:]).build(json.loads(content[_LENGTH_BYTES:end]))


def _outline(value: Any, blobs: list[bytes]) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is bytes:
        blobs.append(value)
        return ["bytes", len(value)]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _array_outline(value, blobs)
    if kind in (list, tuple):
        return [kind.__name__, *(_outline(part, blobs) for part in value)]
    if kind is dict:
        return ["dict", *(_outline(item, blobs) for item in value.items())]
    if kind.__module__.startswith("rua_jax."):
        name = kind.__module__, kind.__qualname__
        if isinstance(value, enum.IntEnum):
            return ["record", *name, int(value)]
        if isinstance(value, tuple):
            return ["record", *name, _outline(tuple(value), blobs)]
        if isinstance(value, eqx.Module):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return ["record", *name, _outline(fields, blobs)]
    raise TypeError(f"A checkpoint cannot hold a {kind.__name__}.")


def _array_outline(value: Any, blobs: list[bytes]) -> list:
    array = np.asarray(value)
    if array.dtype.hasobject or array.dtype.kind == "V":
        raise TypeError(f"A checkpoint cannot hold an array of {array.dtype}.")
    # NumPy sums in the order of memory, so the order of the axes there is part of the state.
    axes = sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
    stored = array.transpose(axes)
    blobs.append(stored.tobytes())
    kind = "jax" if isinstance(value, jax.Array) else "array"
    kind = "scalar" if isinstance(value, np.generic) else kind
    return [kind, array.dtype.str, stored.shape, axes]


class _Reader:
    def __init__(self, blobs: memoryview) -> None:
        self.blobs = blobs

    def take(self, size: int) -> memoryview:
        taken, self.blobs = self.blobs[:size], self.blobs[size:]
        return taken

    def build(self, outline: Any) -> Any:
        if not isinstance(outline, list):
            return outline
        kind, *parts = outline
        if kind == "bytes":
            return bytes(self.take(*parts))
        if kind in ("list", "tuple", "dict"):
            return {"list": list, "tuple": tuple, "dict": dict}[kind](map(self.build, parts))
        if kind == "record":
            return _record(parts[0], parts[1], self.build(parts[2]))
        dtype, shape, axes = np.dtype(parts[0]), *parts[1:]
        flat = np.frombuffer(self.take(dtype.itemsize * math.prod(shape)), dtype).copy()
        array = flat.reshape(shape).transpose([axes.index(axis) for axis in range(len(axes))])
        return jax.device_put(array) if kind == "jax" else array[()] if kind == "scalar" else array


def _record(module: str, name: str, contents: Any) -> Any:
    kind: Any = getattr(sys.modules.get(module), name, None)
    if isinstance(kind, type) and kind.__module__.startswith("rua_jax."):
        if issubclass(kind, enum.IntEnum):
            return kind(contents)
        if issubclass(kind, tuple):
            return tuple.__new__(kind, contents)
        if issubclass(kind, eqx.Module):
            record = object.__new__(kind)
            for field, value in zip(dataclasses.fields(kind), contents, strict=True):
                object.__setattr__(record, field.name, value)
            return record
    raise ValueError(f"{module}.{name} is not a record of this package")
