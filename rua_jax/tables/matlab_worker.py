"""The program that `matlab` runs. It imports nothing of the package.

Each line of input names a folder that holds data.mat. The variables are left there as npy files,
with answer.json to list them or to say what is wrong.
"""

import contextlib
import faulthandler
import json
import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

_OBJECT = (
    "a MATLAB object, such as a table, which only MATLAB can read. Save it with writetable, or "
    "save table2struct(T, 'ToScalar', true)"
)
_OTHER = "not an array of numbers"
_NUMERIC = ("double", "single", "int", "uint")
_MOST_MEMORY = 3 * 2**30

# A struct is a dict, and text says what something unreadable is.
Value = np.ndarray | dict | str


class _TooLarge(Exception):
    pass


def _single(value: Value) -> Any:
    """The content of one cell of a cell array."""
    if not isinstance(value, np.ndarray) or value.size > 1 or value.dtype.kind not in "iufU":
        return "<not a number>"
    return value.item() if value.size else ""


def _cell_array(values: list[Value], shape: tuple[int, ...]) -> np.ndarray:
    return np.array([_single(value) for value in values], object).reshape(shape)


def _field(values: list[Value]) -> Value:
    """One field of an array of structs, with a row for each struct."""
    arrays = [v.squeeze() for v in values if isinstance(v, np.ndarray) and v.dtype.kind in "iuf"]
    if len(arrays) == len(values) and len({array.shape for array in arrays}) == 1:
        return np.stack(arrays)
    return _cell_array(values, (len(values),))


def _classic(value: Any) -> Value:
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabObject):
        return _OBJECT
    if type(value) is not np.ndarray:
        return _OTHER
    if names := value.dtype.names:
        fields = {name: [_classic(own) for own in value[name].ravel("F")] for name in names}
        return {name: own[0] if value.size == 1 else _field(own) for name, own in fields.items()}
    if value.dtype.kind == "O":
        return _cell_array([_classic(own) for own in value.flat], value.shape)
    return value


def _read_classic(path: Path, request: dict[str, Any]) -> dict[str, Value]:
    # SciPy cannot list a file that holds an object.
    with contextlib.suppress(TypeError):
        if 8 * sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)) > request["bytes"]:
            raise _TooLarge
    # Only mat_dtype tells logicals from numbers, but it drops imaginary parts.
    try:
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            found = scipy.io.loadmat(path, mat_dtype=True)
    except np.exceptions.ComplexWarning:
        found = scipy.io.loadmat(path)
    return {name: _classic(value) for name, value in found.items() if not name.startswith("__")}


class _Hdf5:
    """Version 7.3, which stores every array with its axes reversed."""

    def __init__(self, file: h5py.File, most_bytes: int) -> None:
        self.file, self.room = file, most_bytes

    def members(self, group: h5py.Group) -> dict[str, Any]:
        names = [n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)]
        return {name: group[name] for name in names if not name.startswith("#")}

    def value(self, node: Any) -> Value:
        kind = node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_object_decode" in node.attrs or kind in ("table", "timetable"):
            return _OBJECT
        if isinstance(node, h5py.Group):
            own = self.members(node) if kind == "struct" else None
            return _OTHER if own is None else {name: self.value(n) for name, n in own.items()}
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        if node.external or node.is_virtual:
            return _OTHER
        self.room -= node.size * 8
        if self.room < 0:
            raise _TooLarge
        array = np.asarray(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            cells = kind == "cell"
            values = [self.value(self.file[own]) for own in array.ravel("C" if cells else "F")]
            return _cell_array(values, array.shape) if cells else _field(values)
        if kind == "char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
        if kind == "logical":
            return array.astype(bool)
        return array if kind.startswith(_NUMERIC) and array.dtype.kind in "iuf" else _OTHER


def _read(path: Path, request: dict[str, Any]) -> dict[str, Value]:
    if scipy.io.matlab.matfile_version(path)[0] < 2:
        return _read_classic(path, request)
    with h5py.File(path, "r") as file:
        reader = _Hdf5(file, request["bytes"])
        return {name: reader.value(node) for name, node in reader.members(file).items()}


def _flattened(struct: str, fields: dict[str, Value]) -> Iterator[tuple[str, str, Any]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(f"{struct}.{name}" if struct else name, value)
        else:
            yield struct, name, value


def _entries(folder: Path, request: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for k, (struct, name, value) in enumerate(_flattened("", _read(folder / "data.mat", request))):
        entry: dict[str, Any] = {"struct": struct, "name": name}
        if isinstance(value, str):
            yield entry | {"is": value}
        elif value.dtype.kind == "O":
            yield entry | {"cells": value.ravel().tolist(), "shape": value.shape}
        else:
            np.save(folder / f"{k}.npy", value, allow_pickle=False)
            yield entry | {"file": f"{k}.npy"}


def _answer(request: dict[str, Any]) -> None:
    # This watchdog needs no interpreter lock, so it also ends a loop in compiled code.
    faulthandler.dump_traceback_later(request["seconds"], exit=True)
    if sys.platform == "linux":
        import resource

        with contextlib.suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY, _MOST_MEMORY))
    folder = Path(request["folder"])
    try:
        answer = json.dumps(list(_entries(folder, request)))
    except (_TooLarge, MemoryError):
        answer = json.dumps(
            f"unpacks to more than the limit of {request['bytes'] / 1e6:.0f} MB, or is damaged. "
            "Save only the variables that are needed."
        )
    except Exception as error:
        cause = " ".join(str(error).split())[:100].rstrip(".") or type(error).__name__
        answer = json.dumps(f"is damaged, or is not a MATLAB file ({cause}). Save it again.")
    (folder / "answer.part").write_text(answer)
    (folder / "answer.part").rename(folder / "answer.json")


def main() -> None:
    print(flush=True)
    for line in sys.stdin:
        # Each file gets a process of its own, so that one cannot corrupt the reading of the next.
        if not hasattr(os, "fork"):
            return _answer(json.loads(line))
        if not (child := os.fork()):
            try:
                _answer(json.loads(line))
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        print(flush=True)


if __name__ == "__main__":
    main()
