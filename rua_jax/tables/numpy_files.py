"""npy and npz files. Nothing in them is ever unpickled."""

import io
import math
import zipfile

import numpy as np

from rua_jax.errors import InputError
from rua_jax.tables.arrays import Arrays, fields_of
from rua_jax.tables.limits import refusing_damage

_PICKLED = "pickled Python objects, which are not safe to load. Save it as an array of numbers"


def _array(raw: bytes) -> np.ndarray | str:
    file, formats = io.BytesIO(raw), np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        return _PICKLED
    # NumPy would allocate whatever the header claims, and ignore a second array after the first.
    if not dtype.itemsize or math.prod(shape) * dtype.itemsize != len(raw) - file.tell():
        raise ValueError("its size is not that of one array of its stated shape")
    return np.load(io.BytesIO(raw), allow_pickle=False)


def read_npy(source: str, raw: bytes) -> np.ndarray:
    with refusing_damage(source, "an npy file"):
        array = _array(raw)
    if isinstance(array, str):
        raise InputError(f"{source} holds {array}.")
    return array


def read_npz(source: str, archive: zipfile.ZipFile) -> tuple[Arrays, dict[str, Arrays]]:
    """The plain arrays, and the fields of each structured one."""
    loose, structs = [], {}
    with refusing_damage(source, "an npz file"):
        for member in archive.infolist():
            name, is_array = member.filename.removesuffix(".npy"), member.filename.endswith(".npy")
            array = _array(archive.read(member)) if is_array else "not an array"
            if isinstance(array, str) or not array.dtype.names:
                loose.append((name, array))
            else:
                structs[name] = fields_of(array)
    return loose, structs
