"""The options that settle how a table is read. Each is found from the file if it is not given."""

import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Reading:
    """Each is a keyword of `read_table`, a key under [data] and a flag of the command."""

    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    # A workbook's sheet, or the array of an npz or MATLAB file.
    sheet: str | None = None
    # The line or row that holds the columns' names, counted from 1.
    header: int | None = None
    # Lines or rows to leave out.
    skip: Sequence[int] | None = None
    # For a table that has no header.
    names: Sequence[str] | None = None
