"""The Python file that a study names under [model]."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx

from rua_jax.errors import InputError, suggest
from rua_jax.execution.model import Model
from rua_jax.imprecise.moment_lp import ConditionalFailure
from rua_jax.io.schema import check_keys, typed
from rua_jax.reliability.given import Measured, check_given
from rua_jax.tables.text import require_file
from rua_jax.variables.inputs import Inputs

_FUNCTIONS = {"outputs": "the model", "limit_state": "the limit state"}
_OBSERVATIONS: dict[str, Callable] = {"given": lambda event: event, "log_likelihood": Measured}


@contextlib.contextmanager
def user_code(file: Path) -> Iterator[None]:
    """Turns a fault in the study's own Python into one line that says where it is."""
    try:
        yield
    except InputError:
        raise
    except SyntaxError as error:
        where = f"{error.filename or file}" + f", line {error.lineno}" * bool(error.lineno)
        raise InputError(f"{where}: {error.msg}.") from error
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == file]
        if not frames:
            raise
        place = f"{frames[-1].filename}, line {frames[-1].lineno}"
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error


class ModelFile:
    """Making one runs the file."""

    def __init__(self, path: Path) -> None:
        require_file(path)
        if path.suffix.lower() != ".py":
            raise InputError(f"{path} is not a Python file: its name must end in .py.")
        # As for a script, so that the model can import the modules beside it.
        if str(path.parent.resolve()) not in sys.path:
            sys.path.append(str(path.parent.resolve()))
        # Read now, since the file may be edited while the study runs.
        self.path, self.source = path, path.read_bytes()
        if b"\0" in self.source:
            raise InputError(f"{path} is not UTF-8 text, as Python needs. Save it as that.")
        with user_code(path):
            found = runpy.run_path(str(path)).items()
        self._defined = {k: v for k, v in found if callable(v) or isinstance(v, ConditionalFailure)}

    def function(self, name: str) -> Any:
        if name not in self._defined:
            raise InputError(
                f"{self.path} has no function {name!r}. {suggest(name, self._defined)}"
            )
        return self._defined[name]


class Functions(NamedTuple):
    """`g` is the limit state, or what stands for it."""

    file: ModelFile
    models: dict[str, Model]
    g: Any
    given: list[Any]


def read_functions(
    folder: Path, table: Mapping[str, Any], needed: list[str], inputs: Inputs
) -> Functions:
    """Each is traced now, so that a fault in one does not wait for the end of a run."""
    check_keys(table, ["file", *_FUNCTIONS, *_OBSERVATIONS], ["file", *needed])
    file = ModelFile(folder / typed("file", table["file"], str))

    def function(key: str) -> Any:
        return file.function(typed(key, table[key], str))

    with user_code(file.path):
        shapes, traced = inputs.layout.shapes, [key for key in _FUNCTIONS if key in table]
        g = function("limit_state") if "limit_state" in table else None
        if isinstance(g, ConditionalFailure):
            traced.remove("limit_state")
            Model(eqx.Partial(type(g)._chances, g), shapes, f"the {type(g).__name__}")
        models = {key: Model.of(function(key), inputs, _FUNCTIONS[key]) for key in traced}
        given = [wrap(function(key)) for key, wrap in _OBSERVATIONS.items() if key in table]
        check_given(given, inputs)
    return Functions(file, models, g, given)
