"""Telling a table's format from its content, and opening it as grids."""

import os
import re
from pathlib import Path
from typing import Any

from rua_jax.errors import InputError
from rua_jax.tables.arrays import array_grid, file_grids
from rua_jax.tables.delimited import text_grids
from rua_jax.tables.grid import Grid, Note, Weight
from rua_jax.tables.limits import open_archive
from rua_jax.tables.matlab import read_matlab
from rua_jax.tables.names import Wanted
from rua_jax.tables.numpy_files import read_npy, read_npz
from rua_jax.tables.objects import object_grid
from rua_jax.tables.options import Reading
from rua_jax.tables.text import decode, read_bytes
from rua_jax.tables.workbook import workbook_grids

_SAVE_AS = "Save it as xlsx or CSV."
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": f"an old .xls workbook, or one with a password. {_SAVE_AS}",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file. Use xarray, or save it as CSV.",
    rb"PAR1.*\0|ARROW1\0": "a Parquet or Arrow file. Use pandas, or save it as CSV.",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf": "compressed. Unpack it first.",
    rb"%PDF-": f"a PDF document, not a table. {_SAVE_AS}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": f"a web page or XML. {_SAVE_AS}",
    rb"# Created by Octave": "in Octave's text format. Save it with save -v7.",
}


def _zipped(source: str, raw: bytes, wanted: Wanted, reading: Reading) -> list[Grid]:
    archive = open_archive(source, raw)
    members = archive.namelist()
    if "xl/workbook.xml" in members:
        return workbook_grids(source, raw, archive, reading)
    if any(name.endswith(".npy") for name in members):
        return file_grids(source, *read_npz(source, archive), wanted, reading)
    if {"content.xml", "xl/workbook.bin", "Index/Document.iwa"} & set(members):
        raise InputError(f"{source} is an .ods, .xlsb or Numbers workbook. {_SAVE_AS}")
    raise InputError(f"{source} is a zip archive, but not a workbook or an npz file. Unpack it.")


def _is_matlab(path: Path, raw: bytes) -> bool:
    # Version 4 has no signature, but starts with a small binary number.
    fourth = path.suffix.lower() == ".mat" and b"\0\0" in raw[:4] and b"\0\0" in raw[12:16]
    return raw[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") or fourth


def _file(path: Path, wanted: Wanted, reading: Reading) -> list[Grid]:
    source, raw = str(path), read_bytes(path)
    if raw.startswith((b"PK\3\4", b"PK\5\6")):
        return _zipped(source, raw, wanted, reading)
    if raw.startswith(b"\x93NUMPY"):
        return [array_grid(source, read_npy(source, raw), wanted, reading)]
    if _is_matlab(path, raw):
        loose, structs = read_matlab(source, raw)
        grids = file_grids(source, loose, structs, wanted, reading)
        # SciPy does not give an object's name, so no lookup would come upon it.
        objects = [own for _, own in loose if isinstance(own, str) and "object" in own]
        if objects and not any(grid.rows[1:] for grid in grids):
            raise InputError(f"{source} holds {objects[0]}.")
        return grids
    for signature, what in _UNREAD.items():
        if re.match(signature, raw[:200], re.S):
            raise InputError(f"{source} is {what}")
    text, guess = decode(source, raw, reading.encoding, wanted.names)
    note = (
        f"The text was taken to be in the code page {guess}; the option encoding can change that."
    )
    return text_grids(source, text, reading, [Note(note, Weight.FORM)] if guess else [])


def open_grids(source: Any, wanted: Wanted, reading: Reading) -> list[Grid]:
    """A grid for each sheet or struct that holds anything, or for each way to split text."""
    if not isinstance(source, str | os.PathLike):
        grids, name = [grid := object_grid(source, wanted, reading)], grid.source
    elif "\n" in (name := os.fsdecode(source)) or "\0" in name or not name:
        raise InputError(f"{name[:40]!r} is not a path. Give the table's file, not its text.")
    else:
        grids = _file(Path(name), wanted, reading)
    if not (grids := [grid for grid in grids if grid.rows]):
        raise InputError(f"{name} is empty.")
    return grids


def check_options(source: str, reading: Reading, taken: Any) -> None:
    """No option may be accepted and then ignored."""
    only = {
        "decimal": "numbers that are written as text",
        "delimiter": "text files",
        "encoding": "text files",
        "sheet": "workbooks, npz files and MATLAB files",
        "header": "text, workbooks and arrays of text",
        "names": "tables whose format does not name the columns",
    }
    for name in reading.given:
        if name not in taken:
            raise InputError(f"{source}: the option {name} is only for {only[name]}. Leave it out.")
