"""Keeping compiled code between runs, in JAX's own persistent cache."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 10**9
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def _processor() -> str:
    """Machines may share a home folder, and code for one processor can crash another."""
    described = platform.machine() + platform.processor()
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        described += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.blake2b(described.encode(), digest_size=5).hexdigest()


def _private_folder() -> Path | None:
    """None if there is none to use. Whoever can write to it can run code as the user."""
    home = os.environ.get("RUA_CACHE_DIR") or platformdirs.user_cache_path("rua_jax")
    folder = Path(home).expanduser().absolute() / f"compiled-{_processor()}"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except OSError as error:
        warnings.warn(f"Compiled code is not kept: {folder}: {error.strerror}.", stacklevel=1)
        return None
    if os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        warnings.warn(f"Compiled code is not kept: others can write to {folder}.", stacklevel=1)
        return None
    return folder


def _prune(folder: Path) -> None:
    """The oldest go first. JAX's own limit would scan the folder at every write."""
    with contextlib.suppress(OSError):
        entries = [(file.stat(), file) for file in folder.glob("*-cache")]
        kept = 0
        for found, file in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (kept := kept + found.st_size) > _MOST_BYTES:
                file.unlink(missing_ok=True)


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """JAX compiles again past a damaged entry, but would leave it there and warn on every run."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def mend_or_show(message: Any, *rest: Any, **named: Any) -> None:
            if not (fault := _FAULT.match(str(message))):
                return show(message, *rest, **named)
            with contextlib.suppress(OSError):
                for file in folder.glob("*-cache"):
                    if file.name.startswith(f"{fault[2]}-"):
                        file.unlink(missing_ok=True)

        warnings.filterwarnings("always", _FAULT.pattern)
        warnings.showwarning = mend_or_show
        yield


@contextlib.contextmanager
def keeping_compiled_code(wanted: bool) -> Iterator[None]:
    """A cache that the user has set up through JAX is left as it is."""
    theirs = jax.config.values["jax_compilation_cache_dir"]
    if not wanted or theirs or not (folder := _private_folder()):
        yield
        return
    _prune(folder)
    # A run compiles dozens of small programs, which by default JAX would not keep.
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: jax.config.values[name] for name in settings}

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(settings)
    try:
        with _mending(folder):
            yield
    finally:
        apply(before)
