"""Reading and checking a study: a TOML file that names a model, its inputs and the data."""

import contextlib
import dataclasses
import runpy
import sys
import tomllib
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from rua_jax.calibration import options as calibration_options
from rua_jax.errors import InputError, fraction, suggest, true_or_false, whole_number
from rua_jax.execution.model import Model
from rua_jax.imprecise.distribution import Sampling
from rua_jax.imprecise.moment_lp import ConditionalFailure
from rua_jax.io.schema import check_keys, located, typed
from rua_jax.io.study_analyses import VERBS, Analysis, read_analysis
from rua_jax.io.study_calibration import read_features, read_likelihood
from rua_jax.io.study_data import Batch, DataSet, read_data
from rua_jax.io.study_design import Designing, at_start, read_design
from rua_jax.io.study_failure import Failure, method_options, read_failure
from rua_jax.io.study_inputs import read_inputs
from rua_jax.reliability.given import Measured, check_given
from rua_jax.tables.text import read_text, require_file
from rua_jax.variables.inputs import Inputs

FORMAT = 1

_FUNCTIONS = {"outputs": "the model", "limit_state": "the limit state"}
_OBSERVATIONS: dict[str, Callable] = {"given": lambda event: event, "log_likelihood": Measured}
_SECTIONS = ("model", "data", "inputs", "copula", "correlation", "calibration", "failure", "design")
_DEFAULT_REDUCED = 0.5


@dataclasses.dataclass(frozen=True)
class Calibration:
    model: Callable
    table: DataSet
    options: dict[str, Any]
    # The alpha at which the posterior is cut to ranges.
    reduced: float

    @property
    def data(self) -> dict[str, np.ndarray]:
        return self.table.data


@dataclasses.dataclass(frozen=True)
class Study:
    title: str
    seed: int
    inputs: Inputs
    calibration: Calibration | None
    failure: Failure | None
    analyses: dict[str, Analysis]
    design: Designing | None = None
    # If there is one, the calibration's own data are only its first set.
    batch: Batch | None = None

    def with_data(self, own: DataSet) -> "Study":
        """For one member of the batch."""
        assert self.calibration is not None
        calibration = dataclasses.replace(self.calibration, table=own)
        return dataclasses.replace(self, calibration=calibration, batch=None)

    @property
    def uses_ranges(self) -> bool:
        parts = self.failure, self.design
        return bool(self.analyses) or any(part.bounding for part in parts if part)


def _parse(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


@contextlib.contextmanager
def _user_code(file: Path) -> Iterator[None]:
    """Turns a fault in the study's own Python into one line that says where it is."""
    try:
        yield
    except InputError:
        raise
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}.") from error
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == file]
        if not frames:
            raise
        place = f"{frames[-1].filename}, line {frames[-1].lineno}"
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error


def _load_models(
    folder: Path, table: Mapping[str, Any], needed: list[str], inputs: Inputs
) -> tuple[dict[str, Model], Any, list[Any], Callable[[str], Any]]:
    """The models, the limit state or what stands for it, what is given, and a way to the rest.

    Each function is traced now, so that a fault in one does not wait for the end of a run.
    """
    check_keys(table, ["file", *_FUNCTIONS, *_OBSERVATIONS], ["file", *needed])
    path = folder / typed("file", table["file"], str)
    require_file(path)
    # As for a script, so that the model can import the modules beside it.
    if str(path.parent.resolve()) not in sys.path:
        sys.path.append(str(path.parent.resolve()))
    with _user_code(path):
        found = runpy.run_path(str(path)).items()
        defined = {k: v for k, v in found if callable(v) or isinstance(v, ConditionalFailure)}

        def named(name: str) -> Any:
            if name not in defined:
                raise InputError(f"{path} has no function {name!r}. {suggest(name, defined)}")
            return defined[name]

        def function(key: str) -> Any:
            return named(typed(key, table[key], str))

        shapes, traced = inputs.layout.shapes, [key for key in _FUNCTIONS if key in table]
        g = function("limit_state") if "limit_state" in table else None
        if isinstance(g, ConditionalFailure):
            traced.remove("limit_state")
            Model(eqx.Partial(type(g)._chances, g), shapes, f"the {type(g).__name__}")
        models = {key: Model.of(function(key), inputs, _FUNCTIONS[key]) for key in traced}
        given = [wrap(function(key)) for key, wrap in _OBSERVATIONS.items() if key in table]
        check_given(given, inputs)
    return models, g, given, named


def _calibration_options(path: Path, study: Mapping[str, Any]) -> tuple[dict[str, Any], float]:
    with located(f"{path}: [calibration]"):
        table = typed("it", study.get("calibration", {}), dict)
        methods, nan_rules = calibration_options.METHODS, calibration_options.NAN_RULES
        others = ("likelihood", "features", "split_modes", "reduced")
        options = method_options(table, methods, nan_rules, others)
        reduced = fraction("reduced", table.get("reduced", _DEFAULT_REDUCED), ends=True)
        options["split_modes"] = true_or_false("split_modes", table.get("split_modes", True))
    for key, read in (("likelihood", read_likelihood), ("features", read_features)):
        with located(f"{path}: [calibration.{key}]"):
            options[key] = read(typed("it", table[key], dict)) if key in table else None
    return options, reduced


def read_study(
    path: Path, data_file: Path | None = None, decimal: str | None = None, group: str | None = None
) -> Study:
    """Runs the study's Python model. The other arguments replace those under [data]."""
    study = _parse(path)
    calibrating = data_file is not None or "data" in study
    with located(str(path)):
        if (version := whole_number("format", study.get("format", 1), 1)) > FORMAT:
            raise InputError(f"format {version} needs a newer rua_jax; this one reads {FORMAT}.")
        check_keys(study, ["format", "title", "seed", *_SECTIONS, *VERBS], ["model", "inputs"])
        title = typed("title", study.get("title", path.stem), str)
        seed = whole_number("seed", study.get("seed", 0), 0)
        inputs = read_inputs(study)
        if not calibrating and ("calibration" in study or decimal or group):
            raise InputError("there are no data to calibrate with: add [data], or pass --data.")
        if designing := "design" in study:
            with located("[design]"):
                inputs = at_start(typed("it", study["design"], dict), inputs)
        with located("[model]"):
            needed = ["outputs"] if calibrating else []
            asked = calibrating or any(section in study for section in VERBS)
            needed += ["limit_state"] if "failure" in study or designing or not asked else []
            models, g, given, named = _load_models(
                path.parent, typed("it", study["model"], dict), needed, inputs
            )
        if given and (inputs.unknowns or calibrating):
            raise InputError("[model]: given and log_likelihood need inputs with nothing unknown.")
        failure, analyses, design = None, {}, None
        if designing:
            with located("[design]"), _user_code(path.parent / study["model"]["file"]):
                if given or isinstance(g, ConditionalFailure):
                    raise InputError("it needs a plain limit_state, with nothing given.")
                failing = typed("[failure]", study.get("failure", {}), dict)
                inherited = {"cut_sets": failing.get("cut_sets", "series")}
                design = read_design(inherited | study["design"], g, named)
        if g is not None and (not designing or any(s in study for s in ("failure", *VERBS))):
            with located("[failure]"):
                table = typed("it", study.get("failure", {}), dict)
                failure = read_failure(table, g, given, inputs, calibrating)
        functions = {key: model.function for key, model in models.items()}
        for section in (section for section in VERBS if section in study):
            with located(f"[{section}]"):
                if given:
                    raise InputError("it takes no given or log_likelihood.")
                table, system = typed("it", study[section], dict), failure and failure.limit_state
                analyses[section] = read_analysis(section, table, functions, system)
    read = Study(title, seed, inputs, None, failure, analyses, design)
    if not calibrating:
        return read
    options, reduced = _calibration_options(path, study)
    chosen = {"file": data_file, "decimal": decimal, "group": group}
    found = read_data(path, study.get("data", {}), models["outputs"], chosen)
    batch, first = (found, found.readable[0]) if isinstance(found, Batch) else (None, found)
    calibration = Calibration(models["outputs"].function, first, options, reduced)
    with located(str(path)):
        if "reduced" in study.get("calibration", {}) and not read.uses_ranges:
            raise InputError("[calibration]: reduced applies to bounds, and none are asked for.")
        particles = calibration.options["method"].samples
        method = failure and failure.options["method"]
        if isinstance(method, Sampling) and (method.draws or 0) > particles:
            raise InputError(f"[failure]: draws must be at most the {particles} of [calibration].")
    return dataclasses.replace(read, calibration=calibration, batch=batch)
