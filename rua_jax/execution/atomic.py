"""Writing a file so that it is either there in full or not changed at all."""

import contextlib
import os
import re
import secrets
import shutil
from pathlib import Path

from rua_jax.errors import InputError

# The name of a file that was being written when its process was killed.
LEFTOVER = re.compile(r"\.rua-[0-9a-f]{16}\.tmp")


def write_atomically(path: Path, content: bytes, overwrite: bool = False) -> None:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written: there is no folder {path.parent}.")
        # Replacing a symbolic link itself would leave the file that it names out of date.
        _write(Path(os.path.realpath(path)) if overwrite else path, content, overwrite)
    except FileExistsError:
        raise InputError(
            f"{path} exists already. Choose another name, or pass overwrite=True to replace it."
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None


def replace_atomically(path: Path, content: bytes) -> None:
    """For a caller that words its own errors: it raises `OSError`."""
    _write(path, content, overwrite=True)


def _write(path: Path, content: bytes, overwrite: bool) -> None:
    # The tempfile module would make a file that only its owner can read.
    temporary = path.with_name(f".rua-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            os.replace(temporary, path)
        else:
            _claim(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _claim(temporary: Path, path: Path) -> None:
    """Fails if the name is taken, even by a writer that came a moment earlier."""
    try:
        os.link(temporary, path)
    except FileExistsError:
        raise
    except OSError:
        # Memory sticks and some shared drives have no hard links.
        path.touch(exist_ok=False)
        try:
            os.replace(temporary, path)
        except OSError:
            path.unlink()
            raise


def _sync_folder(folder: Path) -> None:
    """Makes the new name survive a power cut, on systems that allow it."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
