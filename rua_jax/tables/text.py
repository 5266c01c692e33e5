"""Reading a text file as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from rua_jax.errors import InputError, suggest


def require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file.")
    if not path.exists():
        alike = sorted(other.name for other in path.parent.glob(f"*{path.suffix}"))
        raise InputError(
            f"{path} does not exist. {suggest(path.name, alike) if alike else ''}".strip()
        )


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 with a byte-order mark, or else Windows-1252; with any line ends."""
    require_file(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        # A wrong code page cannot change a digit, and a garbled name is reported when looked up.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text, such as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
