"""The [data] table of a study file, and the measurements that it names."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rua_jax.errors import InputError, suggest
from rua_jax.execution.model import UNNAMED, Model, element_names
from rua_jax.io.schema import check_keys, located, typed
from rua_jax.tables.columns import Table, read_columns
from rua_jax.tables.fleets import read_folder, read_groups
from rua_jax.tables.names import Wanted
from rua_jax.tables.options import OPTIONS, Reading
from rua_jax.tables.reader import open_layout
from rua_jax.tables.variables import assemble


class DataSet(NamedTuple):
    file: Path
    data: dict[str, np.ndarray]
    unused_columns: list[str]
    # How the file was read, and what in it was passed over.
    notes: tuple[str, ...] = ()


class Batch(NamedTuple):
    """Many data sets from a folder or a file. One that could not be read is its error."""

    source: Path
    members: dict[str, DataSet | InputError]
    skipped_files: list[str]

    @property
    def readable(self) -> list[DataSet]:
        return [own for own in self.members.values() if isinstance(own, DataSet)]


def _headers(columns: Any, model: Model) -> dict[str, list[str]]:
    """For each measured output, the table's header for each of its elements."""
    shapes = dict(model.outputs)
    if UNNAMED in shapes:
        raise InputError('the model must return named outputs, as {"y": ...}.')
    if not isinstance(columns, list | dict | None) or columns in ([], {}):
        raise InputError("columns must list the measured outputs, or map each to its header.")
    headers = {}
    for name in shapes if columns is None else columns:
        if typed("each column", name, str) not in shapes:
            raise InputError(f"the model has no output {name!r}. {suggest(name, shapes)}")
        header = typed(name, columns[name], str) if isinstance(columns, dict) else name
        headers[name] = element_names(header, shapes[name])
    return headers


def read_data(path: Path, stated: Any, model: Model, chosen: Mapping[str, Any]) -> DataSet | Batch:
    """`stated` is the table in the study at `path`. What is `chosen` replaces its entries."""
    given = {key: value for key, value in chosen.items() if value is not None}
    # A fault in a flag is not one of the study file.
    Reading(**{name: given[name] for name in OPTIONS if name in given})
    with located(f"{path}: [data]"):
        entries = typed("it", stated, dict)
        check_keys(
            entries, ["file", "columns", "group", *OPTIONS], [] if "file" in given else ["file"]
        )
        file = Path(given.get("file") or path.parent / typed("file", entries["file"], str))
        entries = entries | given
        reading = Reading(**{name: entries.get(name) for name in OPTIONS})
        folder = os.path.isdir(file)
        if (group := entries.get("group")) is not None:
            typed("group", group, str)
            if folder:
                raise InputError(f"group applies to one table, but {file} is a folder of them.")
        headers = _headers(entries.get("columns"), model)
    shapes, wanted = dict(model.outputs), [h for own in headers.values() for h in own]

    def data_set(file: Path, table: Table) -> DataSet:
        return DataSet(file, assemble(str(file), table, headers, shapes), table.unused, table.notes)

    def member(file: Path, own: Table | InputError) -> DataSet | InputError:
        try:
            return own if isinstance(own, InputError) else data_set(file, own)
        except InputError as error:
            return error

    if folder:
        fleet = read_folder(file, wanted, reading)
    elif group is not None:
        fleet = read_groups(file, group, wanted, reading)
    else:
        layout = open_layout(file, Wanted(wanted), reading)
        return data_set(file, read_columns(layout, reading.decimal))
    members = {name: member(fleet.files[name], own) for name, own in fleet.members.items()}
    if not (batch := Batch(file, members, fleet.skipped)).readable:
        raise InputError(f"No data set can be read. {next(iter(members.values()))}")
    return batch
