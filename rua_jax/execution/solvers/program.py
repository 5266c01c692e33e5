"""`ExternalModel`: a program that reads input files and writes output files."""

import dataclasses
import functools
import hashlib
import math
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from rua_jax.errors import InputError, is_real, whole_number
from rua_jax.execution.solvers.dispatch import Job, Order, Outcome
from rua_jax.execution.solvers.flat_rows import Rows, WrongShape, argument, pack
from rua_jax.execution.solvers.halting import Stopped, lapsed
from rua_jax.execution.solvers.numpy_model import is_nan, reason_of
from rua_jax.execution.solvers.opaque import DEFAULT_STEP, Opaque, checked_folder
from rua_jax.execution.solvers.processes import ERRORS, OUTPUT, last_words, run_program
from rua_jax.execution.solvers.templates import fill, has_places, names_used

Place = str | os.PathLike

# A file changed this recently may change again with no change to its time.
_SETTLED_SECONDS = 3.0


@dataclasses.dataclass
class _Program(Job):
    command: list[str]
    templates: dict[str, str]
    parse: Callable[[Path], Any]
    files: list[Path]
    folder: Path | None
    timeout: float | None
    retries: int

    leased = True

    def __call__(self, order: Order, rows: Rows) -> Outcome:
        assert order.lease is not None
        x, attempts = argument(order.inputs, rows[0]), 0
        while True:
            if lapsed(order.lease):
                raise Stopped("The analysis was stopped.")
            if self.folder is not None:
                self.folder.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix="rua-run-", dir=self.folder))
            attempts, kept = attempts + 1, self.folder is not None
            try:
                self._prepare(folder, x)
                command = [self.command[0], *(fill(word, x) for word in self.command[1:])]
                reason = run_program(command, folder, self.timeout, order.lease)
                outcome = Outcome(reason=reason) if reason else self._read(folder, order)
                if outcome.rows is not None:
                    return outcome._replace(attempts=attempts)
                if attempts > self.retries:
                    kept, tries = True, f" That was the last of {attempts} tries." * (attempts > 1)
                    reason = f"{outcome.reason}{tries} Its files are in {folder}."
                    return Outcome(reason=reason + last_words(folder), attempts=attempts)
            finally:
                if not kept:
                    shutil.rmtree(folder, ignore_errors=True)

    def _prepare(self, folder: Path, x: Mapping[str, Any]) -> None:
        for file in self.files:
            (shutil.copytree if file.is_dir() else shutil.copy)(file, folder / file.name)
        for name, text in self.templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).unlink(missing_ok=True)
            (folder / name).write_bytes(fill(text, x).encode(errors="surrogateescape"))

    def _read(self, folder: Path, order: Order) -> Outcome:
        """Many solvers exit with 0 after an error, and leave their output missing or cut short."""
        try:
            value = self.parse(folder)
        except Exception as error:
            return Outcome(reason=f"parse raised {reason_of(error)}")
        if is_nan(value):
            return Outcome(reason="parse returned NaN.")
        try:
            return Outcome(*pack(value, order.outputs))
        except WrongShape as error:
            if order.guessed:
                raise
            return Outcome(reason=str(error))


def _command(command: Any) -> list[str]:
    listed = isinstance(command, list | tuple) and len(command) > 0
    if not listed or not all(isinstance(word, str | os.PathLike) for word in command):
        raise InputError(
            'command must be a list of words, as ["solver", "frame.in"], since no shell is there '
            f"to split or expand it; not {command!r}."
        )
    words = [os.fspath(word) for word in command]
    if (program := shutil.which(words[0])) is None:
        raise InputError(
            f"The program {words[0]!r} was not found, or may not be run. Give its path, or add its "
            "folder to PATH."
        )
    return [os.path.abspath(program), *words[1:]]


def _existing(what: str, place: Any) -> Path:
    if not isinstance(place, str | os.PathLike) or not os.path.exists(place):
        raise InputError(f"{what}: there is no file {place!r:.200}.")
    return Path(os.path.abspath(place))


def _templates(templates: Any) -> dict[str, str | Path]:
    if isinstance(templates, list | tuple):
        paths = [_existing("templates", place) for place in templates]
        _require_distinct([path.name for path in paths])
        templates = {path.name: path for path in paths}
    if not isinstance(templates, Mapping):
        raise InputError(
            "templates must list files, or map each input file's name to its text or to a Path; "
            f"not {templates!r}."
        )
    checked: dict[str, str | Path] = {}
    for name, source in templates.items():
        parts = PurePath(name).parts if isinstance(name, str) else ()
        if not parts or ".." in parts or PurePath(name).is_absolute():
            raise InputError(f"templates: {name!r} must be a name inside the run's folder.")
        if isinstance(source, str) and not has_places(source) and os.path.isfile(source):
            raise InputError(f"templates: a string is the text itself. Write Path({source!r}).")
        checked[name] = source if isinstance(source, str) else _existing("templates", source)
    return checked


def _require_distinct(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two files in a run's folder would both be named {name!r}.")


def _text(source: str | Path) -> str:
    """Line ends, and bytes of any encoding, pass through unchanged."""
    try:
        if isinstance(source, str):
            return source
        return source.read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise InputError(f"The template {source} cannot be read: {error.strerror}.") from None


@functools.lru_cache(maxsize=4096)
def _content(path: Path, *state: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "blake2b").digest()


def _file_digest(path: Path) -> Any:
    try:
        if path.is_dir():
            inside = sorted(entry for entry in path.iterdir() if entry.name != "__pycache__")
            return [(entry.name, _file_digest(entry)) for entry in inside]
        state = path.stat()
        if not os.access(path, os.R_OK):
            return state.st_size, state.st_mtime_ns
        fresh = time.time() < state.st_ctime + _SETTLED_SECONDS
        read = _content.__wrapped__ if fresh else _content
        return read(path, state.st_ino, state.st_size, state.st_ctime_ns)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


class ExternalModel(Opaque):
    """A program, started without a shell in a new folder for each sample.

    `templates` lists files, or maps names to text or to a `Path`. In them and in `command`,
    `{{name}}` stands for an input's value. `files` are copied in as they are. `parse(folder)`
    returns the outputs; the program's own are there as `stdout.txt` and `stderr.txt`.

    A run fails if it exits with a status other than 0, lasts `timeout` seconds, or cannot be
    parsed. After `retries` more tries it gives NaN. Runs are kept in `folder` if one is given;
    otherwise only failed ones are, in the system's temporary folder. The rest is as for
    `NumPyModel`.
    """

    def __init__(
        self,
        command: Sequence[Place],
        *,
        parse: Callable[[Path], Any],
        templates: Mapping[str, Place] | Sequence[Place] = (),
        files: Sequence[Place] = (),
        folder: Place | None = None,
        timeout: float | None = None,
        retries: int = 0,
        outputs: Any = None,
        executor: Any = None,
        cache: Place | None = None,
        step: float = DEFAULT_STEP,
    ) -> None:
        if os.name != "posix":
            raise InputError("ExternalModel needs process groups, as Linux, macOS and WSL have.")
        if not callable(parse):
            raise InputError(f"parse must be a function of a run's folder, not {parse!r}.")
        if timeout is not None and not (is_real(timeout) and 0 < timeout < math.inf):
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        if not isinstance(files, list | tuple):
            raise InputError(f"files must be a list of paths, not {files!r}.")
        self._sources = _templates(templates)
        self._job = _Program(
            command=_command(command),
            templates=self._texts(),
            parse=parse,
            files=[_existing("files", place) for place in files],
            folder=checked_folder("folder", folder),
            timeout=timeout,
            retries=whole_number("retries", retries, 0),
        )
        _require_distinct([*self._sources, *(f.name for f in self._job.files), OUTPUT, ERRORS])
        if not any(map(has_places, [*self._job.command[1:], *self._job.templates.values()])):
            raise InputError(
                "No template names an input, so every run would be the same. Write {{name}} where "
                "an input's value goes."
            )
        super().__init__(self._job, outputs, executor, cache, step, threading.RLock(), lasting=True)

    def _texts(self) -> dict[str, str]:
        return {name: _text(source) for name, source in self._sources.items()}

    def _begin(self) -> None:
        self._job.templates = self._texts()
        super()._begin()

    def _identifying(self) -> list[Any]:
        job = self._job
        # A file that the command names may be a script or a mesh. Only a log is surely neither.
        words = [Path(word) for word in job.command if os.path.isabs(word) and os.path.isfile(word)]
        read = [*(path for path in words if path.suffix != ".log"), *job.files]
        contents = [(path.name, _file_digest(path)) for path in read]
        return ["ExternalModel", job.command, self._texts(), contents, job.parse]

    def _needed(self, x: dict[str, Any]) -> dict[str, Any]:
        shapes = {name: np.shape(value) for name, value in x.items()}
        texts = {f"The template {name}": text for name, text in self._job.templates.items()}
        texts["The command"] = "\n".join(self._job.command[1:])
        used = set().union(*(names_used(text, shapes, where) for where, text in texts.items()))
        return {name: x[name] for name in used}

    def __repr__(self) -> str:
        return f"ExternalModel({self._job.command})"
