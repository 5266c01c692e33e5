"""The [data] table of a study file, and the measurements that it names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rua_jax.errors import InputError, one_of, suggest
from rua_jax.execution.model import UNNAMED, Model, element_names
from rua_jax.io.schema import check_keys, located, typed
from rua_jax.tables.columns import DECIMAL_MARKS, Table, read_table
from rua_jax.tables.fleets import read_folder, read_groups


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
    with located(f"{path}: [data]"):
        table = typed("it", stated, dict)
        check_keys(
            table, ["file", "columns", "decimal", "group"], [] if chosen.get("file") else ["file"]
        )
        file = chosen.get("file") or path.parent / typed("file", table["file"], str)
        if (decimal := chosen.get("decimal") or table.get("decimal")) is not None:
            one_of("decimal", decimal, DECIMAL_MARKS)
        if (group := chosen.get("group") or table.get("group")) is not None:
            typed("group", group, str)
            if file.is_dir():
                raise InputError(f"group applies to one table, but {file} is a folder of them.")
        headers = _headers(table.get("columns"), model)
    shapes, wanted = dict(model.outputs), [h for own in headers.values() for h in own]

    def data_set(file: Path, table: Table) -> DataSet:
        data = {
            name: np.column_stack([table.columns[h] for h in own]).reshape(-1, *shapes[name])
            for name, own in headers.items()
        }
        return DataSet(file, data, table.unused)

    if file.is_dir():
        fleet = read_folder(file, wanted, decimal)
    elif group is not None:
        fleet = read_groups(file, group, wanted, decimal)
    else:
        return data_set(file, read_table(file, wanted, decimal))
    members = {
        name: data_set(fleet.files[name], own) if isinstance(own, Table) else own
        for name, own in fleet.members.items()
    }
    if not (batch := Batch(file, members, fleet.skipped)).readable:
        raise InputError(f"No data set can be read. {next(iter(members.values()))}")
    return batch
