"""Reading a text file as editors and spreadsheets save it."""

import codecs
import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

from rua_jax.errors import InputError, suggest
from rua_jax.tables.limits import MOST_BYTES

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
_SAMPLE_BYTES = 65_536


def require_file(path: Path) -> None:
    """Refuse a folder, or a missing file with the nearest name beside it."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        if path.exists():
            return
        others = path.parent.iterdir() if path.parent.is_dir() else ()
        alike = sorted(other.name for other in others if other.name.endswith(path.suffix))
    except OSError as error:
        raise InputError(f"{str(path)[:200]} cannot be read: {error.strerror}.") from None
    raise InputError(f"{path} does not exist. {suggest(path.name, alike) if alike else ''}".strip())


def read_bytes(path: Path, most_bytes: int = MOST_BYTES) -> bytes:
    require_file(path)
    try:
        with path.open("rb") as file:
            # A pipe has no size, so the reading is bounded as well.
            raw = None if path.stat().st_size > most_bytes else file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if raw is None or len(raw) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes / 1e6:g} MB.")
    return raw


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark: digits and delimiters then come with zero bytes."""
    if b"\0" not in (sample := raw[:4096]):
        return None
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = sample.decode(encoding, errors="replace")
        if "\0" not in text and 3 * sum(map(str.isascii, text)) > len(text):
            return encoding
    return None


def _code_page(raw: bytes, expected: Iterable[str]) -> str:
    """The one that spells most of the `expected` names, or else the likeliest."""
    sample = b"\n".join(line for line in raw[:_SAMPLE_BYTES].splitlines() if not line.isascii())
    words = {word for name in expected for word in re.split(r"[\s_-]+", name.casefold())}
    foreign = [word for word in words if not word.isascii()]
    texts = {page: sample.decode(page, errors="replace") for page in _CODE_PAGES}
    spelt = {page: sum(word in text.casefold() for word in foreign) for page, text in texts.items()}
    if any(spelt.values()):
        return max(spelt, key=spelt.__getitem__)
    # Lone signs and accents, as in "µm" or "Prüfung", are too little for a detector to go on.
    if not re.search(
        rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[a-z][\x9c\x9f\xb3\xb9][a-z]", sample
    ):
        return _CODE_PAGES[0]
    from charset_normalizer import from_bytes

    found = from_bytes(sample, cp_isolation=[*_CODE_PAGES, "gbk"]).best()
    return found.encoding if found else _CODE_PAGES[0]


def decode(
    source: str, raw: bytes, encoding: str | None = None, expected: Iterable[str] = ()
) -> tuple[str, str | None]:
    """The text with plain line ends, and its code page if that had to be guessed."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if marked and encoding:
        stated = codecs.lookup(encoding).name.removesuffix("-sig")
        if not marked.startswith(stated):
            raise InputError(f"{source} is marked as {marked}. Leave the option encoding out.")
    text, guess = None, None
    if known := marked or encoding or _wide_encoding(raw):
        try:
            text = raw.decode(known)
        except ValueError as error:
            place = f" at byte {error.start + 1}" if isinstance(error, UnicodeDecodeError) else ""
            remedy = "Save it again" if marked else "Set the option encoding to the right one"
            raise InputError(f"{source} is not valid {known}{place}. {remedy}.") from None
    elif b"\0" not in raw:
        with contextlib.suppress(UnicodeDecodeError):
            text = raw.decode()
        if text is None:
            # A wrong code page cannot change a digit, and a garbled name is not found.
            text = raw.decode(guess := _code_page(raw, expected), errors="replace")
    # DOS ends a file with Ctrl-Z, and files that were joined keep their marks.
    if text is None or _CONTROL.search(text := text.rstrip("\x1a").replace("\ufeff", "")):
        raise InputError(f"{source} is not a text file. Save it as UTF-8 text, such as CSV.")
    for end in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029"):
        text = text.replace(end, "\n")
    return text, guess
