"""Reading a table in which some of the inputs were measured, and others not."""

from pathlib import Path

import numpy as np

from rua_jax.io.schema import located
from rua_jax.io.study_data import DataSet
from rua_jax.tables.options import Reading
from rua_jax.tables.variables import read_some
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.measurements import measurable, read_measurements


def read_inspection(path: Path, inputs: Inputs, reading: Reading) -> DataSet:
    """The columns named after random inputs. An empty cell was not measured."""
    data, table, _ = read_some(path, measurable(inputs), reading, inputs=True)
    measured = {name: values for name, values in data.items() if not np.isnan(values).all()}
    with located(str(path)):
        checked = read_measurements(inputs, measured or data)
    return DataSet(path, checked, table.unused, table.notes)
