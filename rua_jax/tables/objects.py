"""pandas and xarray objects, arrays and mappings as grids."""

import dataclasses
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from rua_jax.errors import InputError
from rua_jax.tables.arrays import array_grid, named_grid
from rua_jax.tables.grid import Grid, Note, listing
from rua_jax.tables.names import Wanted
from rua_jax.tables.options import Reading
from rua_jax.tables.units import is_unit


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Without importing the module: if it is not loaded, none of its objects exist."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def _array(values: Any) -> np.ndarray | str:
    # As objects, the numbers of a list that also holds text or booleans stay as they are.
    try:
        listed = isinstance(values, list | tuple)
        array = np.array(values, object) if listed else np.asanyarray(values)
    except (TypeError, ValueError):
        return "not an array of numbers"
    if array.dtype.kind != "O" or array.ndim != 1:
        return array
    shapes = {np.shape(cell) for cell in array if isinstance(cell, np.ndarray)}
    shapes |= {(len(cell),) for cell in array if isinstance(cell, list | tuple)}
    if len(shapes) != 1:
        return array
    # A vector in each cell. A lone None or NaN stands for a whole one.
    stacked = np.empty((len(array), *shapes.pop()), object)
    for k, cell in enumerate(array):
        if isinstance(cell, numbers.Real) and not np.isnan(float(cell)):
            return "a mixture of vectors and single numbers"
        stacked[k] = cell
    return stacked


def _label(label: Any) -> str:
    """Of two levels, the second is an index or a unit."""
    if not isinstance(label, tuple) or not label:
        return str(label).strip()
    name, *rest = (part for part in label if part != "" or part is label[0])
    if rest and all(isinstance(part, numbers.Integral) for part in rest):
        return f"{name}[{','.join(map(str, rest))}]"
    return " ".join([str(name), *(f"({str(part).strip('()[]')})" for part in rest)])


def _frame(source: str, frame: Any, wanted: Wanted, reading: Reading) -> Grid:
    numbered = frame.shape[1] and list(frame.columns) == list(range(frame.shape[1]))
    if numbered and not any(wanted.meant(str(label)) for label in frame.columns):
        return array_grid(source, frame.to_numpy(), wanted, reading)
    arrays = [(_label(label), _array(column.to_numpy())) for label, column in frame.items()]
    levels = {
        str(name): _array(frame.index.get_level_values(k).to_numpy())
        for k, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    }
    return named_grid(source, [*levels.items(), *arrays], wanted, list(levels))


def _dataset(source: str, dataset: Any, wanted: Wanted) -> Grid:
    def is_read(name: Any) -> bool:
        return not wanted.names or bool(wanted.meant(str(name))) or wanted.has_elements(str(name))

    read = {n: v for n, v in dataset.data_vars.items() if v.dims and is_read(n)}
    shared = [d for d in next((v.dims for v in read.values()), ()) if _all_have(read, d)]
    if read and not shared and wanted.names:
        dims = listing(f"{name!r} along {own.dims[0]!r}" for name, own in read.items())
        raise InputError(f"{source} has no dimension for the specimens: it has {dims}.")
    if shared:
        dataset = dataset.transpose(shared[0], ...)
    headers = {name: _header(name, own) for name, own in dataset.variables.items()}
    arrays = [
        (headers[name], _array(own.values) if is_read(name) else "not read")
        for name, own in dataset.variables.items()
        if name in dataset.data_vars or not shared or own.dims[:1] == (shared[0],)
    ]
    grid = named_grid(source, arrays, wanted, [headers[name] for name in dataset.coords])
    # A unit that is only a scale, such as "1e-3", cannot stand in a header.
    scales = {n: own.attrs.get("units") for n, own in read.items() if headers[n] == str(n)}
    stated = [f"{n} in {unit}" for n, unit in scales.items() if str(unit) not in ("None", "", "1")]
    notes = [Note(f"Units were not converted: {listing(stated)}.")] if stated else []
    return dataclasses.replace(grid, notes=[*grid.notes, *notes])


def _header(name: Any, variable: Any) -> str:
    unit = f"[{variable.attrs.get('units', '')}]"
    return f"{name} {unit}" if is_unit(unit) else str(name)


def _all_have(variables: Mapping[Any, Any], dimension: Any) -> bool:
    return all(dimension in own.dims for own in variables.values())


def _data_array(source: str, array: Any, wanted: Wanted, reading: Reading) -> Grid:
    if reading.names:
        return array_grid(source, array.values, wanted, reading)
    name = "" if array.name is None else str(array.name)
    labelled = [d for d in array.dims if array[d].dtype.kind in "OSUT"]
    if array.ndim == 2 and labelled and not wanted.has_elements(name):
        across = max(
            reversed(labelled), key=lambda d: any(wanted.meant(str(n)) for n in array[d].values)
        )
        columns = zip(
            map(str, array[across].values), array.transpose(across, ...).values, strict=True
        )
        return named_grid(source, list(columns), wanted)
    if not name:
        return array_grid(source, array.values, wanted, reading)
    return _dataset(source, array.drop_vars(name, errors="ignore").to_dataset(), wanted)


def object_grid(value: Any, wanted: Wanted, reading: Reading) -> Grid:
    source = f"The {'array' if isinstance(value, np.ndarray) else type(value).__name__}"
    if is_instance(value, "pandas", "Series"):
        return _frame(
            source, value.to_frame(0) if reading.names else value.to_frame(), wanted, reading
        )
    if is_instance(value, "pandas", "DataFrame"):
        return _frame(source, value, wanted, reading)
    if is_instance(value, "xarray", "Dataset"):
        return _dataset(source, value, wanted)
    if is_instance(value, "xarray", "DataArray"):
        return _data_array(source, value, wanted, reading)
    if isinstance(value, Mapping):
        return named_grid(source, [(str(n), _array(own)) for n, own in value.items()], wanted)
    if hasattr(value, "__array__") and not isinstance(array := _array(value), str):
        return array_grid(source, array, wanted, reading)
    raise InputError(
        "A table must be a path, a pandas or xarray object, an array or a mapping of arrays, not "
        f"{type(value).__name__}."
    )
