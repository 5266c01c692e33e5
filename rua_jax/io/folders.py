"""The folders that a command writes to: its results, and its checkpoint."""

import contextlib
import hashlib
import itertools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from rua_jax.errors import InputError

_UNFINISHED = "UNFINISHED.txt"
_RESULT_FILES = ("summary.*", "*_samples.csv", "design.csv", "*.nc", "*.png", "report.html")


def command_name(*arguments: Path | str | int | None) -> str:
    """The same for the same arguments, from any working folder."""
    words = [str(own.resolve()) if isinstance(own, Path) else own for own in arguments]
    return hashlib.blake2b(repr(words).encode(), digest_size=5).hexdigest()


def checkpoint_folder(study: Path, output: Path | None, command: str) -> Path:
    """Beside the results. Each command has its own, so that several can run at once."""
    homes = [study.parent] if output is None else [output.resolve().parent, study.parent]
    # The output may be all that a container is allowed to write beside its home.
    usable = (home for home in homes if not home.exists() or os.access(home, os.W_OK))
    return (next(usable, None) or Path.home() / ".cache" / "rua_jax") / f"checkpoint-{command}"


def _notice(command: str) -> bytes:
    return f"These results are incomplete. The same command replaces them. ({command})\n".encode()


def new_results_folder(beside: Path, chosen: Path | None, command: str = "") -> Path:
    """Makes an empty folder: `chosen`, or the first free of results, results-2 and so on.

    One that the same `command` left unfinished counts as free.
    """

    def free(folder: Path) -> bool:
        if (notice := folder / _UNFINISHED).is_file():
            return bool(command) and notice.read_bytes() == _notice(command)
        return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))

    if chosen is not None and not free(chosen):
        raise InputError(f"{chosen} is in use, and results are never overwritten. Choose another.")
    numbered = (beside / ("results" if n == 1 else f"results-{n}") for n in itertools.count(1))
    folder = chosen or next(filter(free, numbered))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextlib.contextmanager
def filling(folder: Path, command: str = "") -> Iterator[None]:
    """Marks the folder as unfinished until the block ends. If it fails, an empty one is removed."""
    notice = folder / _UNFINISHED
    if notice.exists():
        # This run may not write all that the last one did.
        shutil.rmtree(folder / "members", ignore_errors=True)
        for file in (file for pattern in _RESULT_FILES for file in folder.glob(pattern)):
            file.unlink()
    try:
        notice.write_bytes(_notice(command))
        yield
    except BaseException:
        if all(path == notice for path in folder.iterdir()):
            notice.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                folder.rmdir()
        raise
    notice.unlink()
