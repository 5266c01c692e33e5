"""A table as a model's variables, where a vector y has the columns y[0], y[1] and so on."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rua_jax.errors import InputError, warn
from rua_jax.tables.columns import Table, read_columns
from rua_jax.tables.grid import Weight, listing
from rua_jax.tables.layout import Layout
from rua_jax.tables.names import Wanted, element_names, plain, stem
from rua_jax.tables.objects import is_instance
from rua_jax.tables.options import Reading
from rua_jax.tables.reader import open_layout
from rua_jax.tables.units import split_unit

Shapes = Mapping[str, tuple[int, ...]]
Headers = Mapping[str, Sequence[str]]


def is_table(data: Any) -> bool:
    """Whether a verb's data go through the reader. A plain mapping does not."""
    records = isinstance(data, np.ndarray) and data.dtype.names is not None
    labelled = is_instance(data, "xarray", "Dataset", "DataArray")
    frame = is_instance(data, "pandas", "DataFrame")
    return isinstance(data, str | os.PathLike | Table) or records or labelled or frame


def assemble(source: str, table: Table, headers: Headers, shapes: Shapes) -> dict[str, np.ndarray]:
    """The variables that have any column. An element without one is NaN."""
    vectors = {plain(stem(own[0])): name for name, own in headers.items() if shapes[name] and own}
    for header in table.unused:
        element = (split_unit(header) or [header])[0]
        # Further elements mean a matrix on its side, or one of another model.
        if stem(element) != element and (name := vectors.get(plain(stem(element)))):
            raise InputError(
                f"{source} has {header!r}, but {name} has shape {shapes[name]}, counted from 0. "
                "A matrix needs one row a specimen."
            )
    gap = np.full(len(next(iter(table.values()))), np.nan)
    return {
        name: np.column_stack([table.get(h, gap) for h in own]).reshape(-1, *shapes[name])
        for name, own in headers.items()
        if any(header in table for header in own)
    }


def read_some(
    source: Any, shapes: Shapes, reading: Reading, inputs: bool
) -> tuple[dict[str, np.ndarray], Table, Layout]:
    """Whichever of the variables the table has. Only `inputs` may have gaps."""
    headers = {name: element_names(name, shape) for name, shape in shapes.items()}
    every = [header for own in headers.values() for header in own]
    if not every:
        raise InputError("No variable could be measured: the inputs have no random one.")
    layout = open_layout(
        source, Wanted(every, "an input" if inputs else "an output", inputs), reading
    )
    for own in () if inputs else headers.values():
        absent = [header for header in own if header not in layout.places]
        if 0 < len(absent) < len(own):
            raise InputError(f"{layout.grid.title} has no column {absent[0]!r}.")
    table = read_columns(layout, reading.decimal, gaps=inputs)
    return assemble(layout.grid.title, table, headers, shapes), table, layout


def read_for_verb(source: Any, shapes: Shapes, inputs: bool) -> dict[str, np.ndarray]:
    """A verb has nowhere to keep notes, so all that was passed over makes one warning."""
    try:
        data, table, layout = read_some(source, shapes, Reading(), inputs)
    except InputError as error:
        if "the option" not in str(error):
            raise
        raise InputError(
            f"{error} Options go to read_table, whose result serves as data."
        ) from None
    unused = [repr(name) for name in table.unused if name not in layout.grid.labels]
    said = [f"Columns not used: {listing(unused)}."] if unused else []
    if said := said + list(table._weighing(Weight.PASSED)):
        warn(f"{layout.grid.source}: {' '.join(said)}")
    return data
