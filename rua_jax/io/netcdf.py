"""Groups of arrays as the bytes of a netCDF-4 file."""

import io
from collections.abc import Mapping
from typing import Any

import h5netcdf
import h5py
import numpy as np

Variables = Mapping[str, tuple[list[str], np.ndarray]]

# Below this many bytes, the index of a compressed array takes more room than is saved.
_COMPRESSED_FROM = 16_000


def netcdf_bytes(attributes: Mapping[str, Any], groups: Mapping[str, Variables]) -> bytes:
    """The names must be ones that netCDF allows. A group's may be a path, as "updates/1"."""
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes)
        for path in sorted(groups, key=lambda path: path.count("/")):
            _write_group(file.create_group(path), groups[path])
    return buffer.getvalue()


def _write_group(group: Any, variables: Variables) -> None:
    for axes, values in variables.values():
        for axis, size in zip(axes, values.shape, strict=True):
            if axis not in group.dimensions:
                group.dimensions[axis] = size
    for name, (axes, values) in variables.items():
        if values.dtype.kind == "U":
            group.create_variable(name, axes, h5py.string_dtype(), values.astype(object))
        elif values.dtype == bool:
            # netCDF has no truth values, and this is how xarray marks them.
            group.create_variable(name, axes, data=values.astype(np.int8)).attrs["dtype"] = "bool"
        elif values.nbytes < _COMPRESSED_FROM:
            group.create_variable(name, axes, data=values)
        else:
            packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
            group.create_variable(name, axes, data=values, **packing)
