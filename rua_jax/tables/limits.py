"""How large a table may be. Each limit is checked before the work that it guards."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator

from rua_jax.errors import InputError

MOST_BYTES = 100_000_000
MOST_UNPACKED_BYTES = 200_000_000
_MOST_CELLS = 5_000_000
# A workbook's cells take over ten times as long to read as those of text.
MOST_WORKBOOK_CELLS = 1_000_000


def check_cells(source: str, count: int, most: int = _MOST_CELLS) -> None:
    if count > most:
        raise InputError(
            f"{source} has about {count:,} cells, and the limit is {most:,}. Keep only the rows "
            "and columns that are needed."
        )


@contextlib.contextmanager
def refusing_damage(source: str, kind: str) -> Iterator[None]:
    """Parsers of binary formats raise nearly every type of error on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100].rstrip(".") or type(error).__name__
        raise InputError(
            f"{source} is damaged, or is not {kind} ({cause}). Save it again."
        ) from None


def open_archive(source: str, raw: bytes) -> zipfile.ZipFile:
    """`zipfile` unpacks no more than a member declares, so the declared sizes can be trusted."""
    with refusing_damage(source, "a workbook or an npz file"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
    if (size := sum(member.file_size for member in archive.infolist())) > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{source} unpacks to {size / 1e6:,.0f} MB, and the limit is "
            f"{MOST_UNPACKED_BYTES / 1e6:.0f} MB. Keep only the data that are needed."
        )
    return archive
