"""The container of a saved result: a netCDF-4 file with a JSON record and groups of arrays.

netCDF and xarray restrict names, so the root attribute `contents` lists each array under its own
name and dimensions, with the name that it has in the file. HDF5 is imported on demand.
"""

import hashlib
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rua_jax.errors import InputError, one_of
from rua_jax.execution.atomic import write_atomically
from rua_jax.execution.versions import version_of
from rua_jax.tables.text import require_file

FORMAT = 1

Group = dict[str, tuple[tuple[str, ...], np.ndarray]]

_TYPES = ("float64", "float32", "int64", "int32", "uint64", "uint32", "bool", "text")
_DIGESTED = ("rua_jax_format", "kind", "record", "contents")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The HDF5 library can hang or crash on a damaged file. So this mark and a digest of the bytes
# before it end the file, where HDF5 does not look, and are checked first.
_SEAL = b"\nrua_jax sha256 "
_SEAL_LENGTH = len(_SEAL) + 64
# netCDF allows 256 bytes, and a character takes up to four.
_LONGEST_NAME = 60


class Archive(NamedTuple):
    """`groups` may nest, as "updates/1". Each maps a name to its dimensions' names and values."""

    kind: str
    record: dict[str, Any]
    groups: dict[str, Group]


def write_archive(
    path: Path, archive: Archive, overwrite: bool = False, notes: Mapping[str, str] | None = None
) -> None:
    """Writes the whole file or nothing, and only what has been seen to read back.

    `notes` become root attributes, which are not read back.
    """
    path = Path(path)
    content = _encode(archive, notes or {})
    try:
        _decode(content, path)
    except InputError as error:
        raise InputError(f"{path} was not written, because it would not read back.") from error
    write_atomically(path, content + _seal(content), overwrite)


def read_archive(path: Path) -> Archive:
    path = Path(path)
    try:
        require_file(path)
        with path.open("rb") as file:
            start = file.read(len(_HDF5_SIGNATURE))
            content = start + file.read() if start == _HDF5_SIGNATURE else b""
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not start:
        raise InputError(f"{path} is empty.")
    if not content:
        raise _foreign(path)
    body, ending = content[:-_SEAL_LENGTH], content[-_SEAL_LENGTH:]
    # A tool that repacks the file drops the seal. The digest of the contents still guards it.
    if ending.startswith(_SEAL) and ending != _seal(body):
        raise _damaged(path, "its bytes do not match their checksum")
    return _decode(content, path)


def _foreign(path: Path) -> InputError:
    return InputError(f"{path} is not a result saved by rua_jax.")


def _damaged(path: Path, sign: str) -> InputError:
    return InputError(f"{path} is damaged or was changed after saving: {sign}. Use another copy.")


def _seal(content: bytes) -> bytes:
    return _SEAL + hashlib.sha256(content).hexdigest().encode()


def _digest(attributes: Mapping[str, Any], groups: Mapping[str, Group]) -> str:
    """Of the texts as stored and the arrays' values, whichever way HDF5 lays them out."""
    digest = hashlib.sha256()
    for key in _DIGESTED:
        digest.update(f"{attributes[key]}\0".encode())
    for group in groups.values():
        for _, values in group.values():
            digest.update(f"{','.join(map(str, values.shape))}\0".encode())
            if _type(values) == "text":
                digest.update(json.dumps(values.tolist()).encode())
            else:
                digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def _type(values: np.ndarray) -> str:
    return "text" if values.dtype.kind == "U" else values.dtype.name


def _writable(text: str) -> str:
    """HDF5 takes neither a null nor half of a surrogate pair."""
    return text.replace("\0", " ").encode(errors="replace").decode()


def _free_name(name: str, taken: Collection[str] = ()) -> str:
    """The nearest name that netCDF allows and that is not `taken`."""
    printable = "".join(c if c.isprintable() and c != "/" else "_" for c in name)
    shortened = unicodedata.normalize("NFC", printable)[:_LONGEST_NAME]
    stem = re.sub(r"^[\W_]+|\s+$", "", shortened) or "unnamed"
    numbered = (f"{stem}_{n}" for n in itertools.count(2))
    return next(free for free in itertools.chain([stem], numbered) if free not in taken)


def _checked_group(group_name: str, group: Group) -> Group:
    if any(_free_name(part) != part for part in group_name.split("/")):
        raise InputError(f"{group_name!r} cannot name a group of a netCDF file.")
    checked = {name: (tuple(axes), np.asarray(values)) for name, (axes, values) in group.items()}
    for name, (axes, values) in checked.items():
        if _type(values) not in _TYPES:
            raise InputError(f"{name!r} in {group_name} holds {values.dtype}, not one of {_TYPES}.")
        if len(axes) != values.ndim:
            raise InputError(f"{name!r} in {group_name} has shape {values.shape}, but axes {axes}.")
        if _type(values) == "text":
            texts = np.array([*map(_writable, values.flat)], str)
            checked[name] = axes, texts.reshape(values.shape)
    return checked


def _stored_axes(
    axes: tuple[str, ...], shape: tuple[int, ...], sizes: dict[str, int], taken: Collection[str]
) -> list[str]:
    """A dimension has one size, which is noted in `sizes`, and may not recur in an array."""
    stored: list[str] = []
    for axis, size in zip(axes, shape, strict=True):
        other_sizes = [name for name in sizes if sizes[name] != size]
        stored.append(_free_name(axis, {*taken, *stored, *other_sizes}))
        sizes[stored[-1]] = size
    return stored


def _lay_out(groups: Mapping[str, Group]) -> tuple[dict[str, dict], list[dict[str, Any]]]:
    """Each group's variables with their dimensions, and the list that gives their names back."""
    folders = {part for name in groups for part in name.split("/")}
    # A group sees the dimensions of those above it, so each branch of the tree has one set.
    branches: dict[str, dict[str, int]] = {}
    sizes = {name: branches.setdefault(name.split("/")[0], {}) for name in groups}
    stored_axes = {
        (group_name, name): _stored_axes(axes, values.shape, sizes[group_name], folders)
        for group_name, group in groups.items()
        for name, (axes, values) in group.items()
    }
    datasets: dict[str, dict] = {name: {} for name in groups}
    contents = []
    for group_name, group in groups.items():
        taken, entries = {*folders, *sizes[group_name]}, []
        for name, (axes, values) in group.items():
            own_axes = stored_axes[group_name, name]
            # A variable that is named as its one dimension labels it.
            labels = axes == (name,) and own_axes[0] not in datasets[group_name]
            taken.add(stored := own_axes[0] if labels else _free_name(name, taken))
            datasets[group_name][stored] = own_axes, values
            entries.append(
                {"name": name, "stored": stored, "dimensions": axes, "type": _type(values)}
            )
        contents.append({"group": group_name, "variables": entries})
    return datasets, contents


def _require_text_keys(value: Any) -> None:
    """JSON would turn any other key into text without a word."""
    if isinstance(value, dict):
        if others := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"the key {others[0]!r} is not text")
        value = list(value.values())
    if isinstance(value, list | tuple):
        for part in value:
            _require_text_keys(part)


def _encode(archive: Archive, notes: Mapping[str, str]) -> bytes:
    from rua_jax.io.netcdf import netcdf_bytes

    try:
        record = json.dumps(archive.record)
        _require_text_keys(archive.record)
    except (TypeError, ValueError) as error:
        raise InputError(f"The record cannot be saved as JSON: {error}.") from None
    groups = {name: _checked_group(name, group) for name, group in archive.groups.items()}
    datasets, contents = _lay_out(groups)
    attributes = {
        "rua_jax_format": FORMAT,
        "kind": archive.kind,
        **{f"{package}_version": version_of(package) for package in ("rua_jax", "jax", "numpy")},
        "record": record,
        "contents": json.dumps(contents),
    }
    attributes["sha256"] = _digest(attributes, groups)
    return netcdf_bytes(
        {key: _writable(text) for key, text in notes.items()} | attributes, datasets
    )


def _decode(content: bytes, path: Path) -> Archive:
    # Imported here so that a missing package is not taken for a damaged file.
    import h5py

    try:
        with h5py.File(io.BytesIO(content)) as file:
            _require_known_format(file.attrs.get("rua_jax_format"), path)
            attributes = {key: _attribute(file.attrs[key]) for key in (*_DIGESTED, "sha256")}
            groups = {
                listed["group"]: _read_group(file[listed["group"]], listed["variables"])
                for listed in json.loads(attributes["contents"])
            }
        if _digest(attributes, groups) != attributes["sha256"]:
            raise _damaged(path, "its contents do not match their checksum")
        return Archive(str(attributes["kind"]), json.loads(attributes["record"]), groups)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 has errors of many kinds
        raise _damaged(path, "it is cut short, or parts of it cannot be read") from error


def _require_known_format(stated: Any, path: Path) -> None:
    if stated is None:
        raise _foreign(path)
    if (version := np.asarray(stated).item()) > FORMAT:
        raise InputError(
            f"{path} has format {version}, which needs a newer rua_jax; this one reads {FORMAT}."
        )


def _attribute(stored: Any) -> Any:
    """A tool that repacks the file may store it as an array of one, or as bytes."""
    value = stored if isinstance(stored, str) else np.asarray(stored).item()
    return value.decode() if isinstance(value, bytes) else value


def _read_group(group: Any, entries: list[dict[str, Any]]) -> Group:
    def values(variable: Any, kind: str) -> np.ndarray:
        if one_of("type", kind, _TYPES) == "text":
            return np.array(variable.asstr()[()], str)
        return np.array(variable[()], kind)

    return {
        entry["name"]: (
            tuple(entry["dimensions"]),
            values(group[entry["stored"]], entry["type"]),
        )
        for entry in entries
    }
