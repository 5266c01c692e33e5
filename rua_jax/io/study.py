"""Reading a study: a TOML file that names a model, its inputs and the data."""

import dataclasses
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rua_jax.calibration import options as calibration_options
from rua_jax.errors import InputError, fraction, true_or_false, whole_number
from rua_jax.imprecise.distribution import Sampling
from rua_jax.imprecise.moment_lp import ConditionalFailure
from rua_jax.io import study_limits
from rua_jax.io.schema import check_keys, located, typed
from rua_jax.io.study_analyses import VERBS, Analysis, read_analysis
from rua_jax.io.study_calibration import read_features, read_likelihood
from rua_jax.io.study_data import Batch, DataSet, read_data
from rua_jax.io.study_design import Designing, at_start, read_design
from rua_jax.io.study_failure import Failure, method_options, read_failure
from rua_jax.io.study_inputs import read_inputs
from rua_jax.io.study_model import Functions, ModelFile, read_functions, user_code
from rua_jax.io.study_rivals import Rival, read_rivals
from rua_jax.tables.text import decode
from rua_jax.variables.inputs import Inputs

_FORMAT = 1

_IN_ANY_STUDY = ("format", "title", "seed", "model", "inputs", "copula", "correlation")
_SECTIONS = ("data", "calibration", "compare_models", "inference", "failure", "design", *VERBS)
_DEFAULT_REDUCED = 0.5


@dataclasses.dataclass(frozen=True)
class Calibration:
    model: Callable
    table: DataSet
    options: dict[str, Any]
    # The alpha at which the posterior is cut to ranges.
    reduced: float
    rivals: dict[str, Rival]

    @property
    def data(self) -> dict[str, np.ndarray]:
        return self.table.data


@dataclasses.dataclass(frozen=True)
class Study:
    file: Path
    content: bytes
    text: str
    model_file: ModelFile
    title: str
    seed: int
    inputs: Inputs
    calibration: Calibration | None = None
    failure: Failure | None = None
    analyses: dict[str, Analysis] = dataclasses.field(default_factory=dict)
    design: Designing | None = None
    # A log likelihood of the user's own. Nothing else goes with it.
    inference: Analysis | None = None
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

    @property
    def later_sections(self) -> list[str]:
        """What runs after any calibration, in its order."""
        rivals = self.calibration is not None and bool(self.calibration.rivals)
        first = ["compare_models"] * rivals + ["failure"] * bool(self.failure)
        return [*first, *self.analyses, *["design"] * bool(self.design)]


def _parse(text: str) -> dict[str, Any]:
    try:
        study = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        curly = " Use straight quotes." * any(mark in text for mark in "\u201c\u201d")
        slash = " In a path, write / for a backslash." * ("\\" in text)
        raise InputError(f"this is not valid TOML: {cause}.{curly}{slash}") from None
    study_limits.check_size(study)
    if (version := whole_number("format", study.get("format", 1), 1)) > _FORMAT:
        raise InputError(f"format {version} needs a newer rua_jax; this one reads {_FORMAT}.")
    check_keys(study, [*_IN_ANY_STUDY, *_SECTIONS], ["model", "inputs"])
    return study


def _sampler_options(table: Mapping[str, Any], *others: str) -> dict[str, Any]:
    methods, nan_rules = calibration_options.METHODS, calibration_options.NAN_RULES
    return method_options(table, methods, nan_rules, others)


def _calibration_options(study: Mapping[str, Any]) -> tuple[dict[str, Any], float]:
    with located("[calibration]"):
        table = typed("it", study.get("calibration", {}), dict)
        options = _sampler_options(table, "likelihood", "features", "split_modes", "reduced")
        reduced = fraction("reduced", table.get("reduced", _DEFAULT_REDUCED), ends=True)
        options["split_modes"] = true_or_false("split_modes", table.get("split_modes", True))
    for key, read in (("likelihood", read_likelihood), ("features", read_features)):
        with located(f"[calibration.{key}]"):
            options[key] = read(typed("it", table[key], dict)) if key in table else None
    return options, reduced


def _inference(study: Mapping[str, Any], file: ModelFile, with_data: bool) -> Analysis:
    others = [f"[{key}]" for key in _SECTIONS if key in study and key != "inference"]
    others += [f"{key} under [model]" for key in study["model"] if key != "file"]
    if others := others + ["--data"] * with_data:
        raise InputError(
            f"it fixes every variable and reads its own data, so {others[0]} cannot go with it. "
            "To go on to a failure probability, calibrate with [data]."
        )
    table = typed("it", study["inference"], dict)
    options = _sampler_options(table, "log_likelihood")
    check_keys(table, table, ["log_likelihood"])
    return Analysis(file.function(typed("log_likelihood", table["log_likelihood"], str)), options)


def _design(study: Mapping[str, Any], found: Functions) -> Designing:
    if found.given or isinstance(found.g, ConditionalFailure):
        raise InputError("it needs a plain limit_state, with nothing given.")
    failing = typed("[failure]", study.get("failure", {}), dict)
    inherited = {"cut_sets": failing.get("cut_sets", "series")}
    return read_design(inherited | study["design"], found.g, found.file.function)


def _analyses(
    study: Mapping[str, Any], found: Functions, inputs: Inputs, calibrating: bool
) -> dict[str, Any]:
    """The fields of a `Study` for all that follows any calibration."""
    if found.given and (inputs.unknowns or calibrating):
        raise InputError("[model]: given and log_likelihood need inputs with nothing unknown.")
    failure, analyses, design = None, {}, None
    if "design" in study:
        with located("[design]"):
            design = _design(study, found)
    if found.g is not None and (not design or any(s in study for s in ("failure", *VERBS))):
        with located("[failure]"):
            table = typed("it", study.get("failure", {}), dict)
            failure = read_failure(table, found.g, found.given, inputs, calibrating)
    functions = {key: model.function for key, model in found.models.items()}
    for section in (section for section in VERBS if section in study):
        with located(f"[{section}]"):
            if found.given:
                raise InputError("it takes no given or log_likelihood.")
            table, system = typed("it", study[section], dict), failure and failure.limit_state
            analyses[section] = read_analysis(section, table, functions, system)
    return {"failure": failure, "analyses": analyses, "design": design}


def _with_calibration(
    read: Study, study: Mapping[str, Any], found: Functions, chosen: Mapping[str, Any]
) -> Study:
    with located(str(read.file)):
        options, reduced = _calibration_options(study)
        if "reduced" in study.get("calibration", {}) and not read.uses_ranges:
            raise InputError("[calibration]: reduced applies to bounds, and none are asked for.")
        particles, method = (
            options["method"].samples,
            read.failure and read.failure.options["method"],
        )
        if isinstance(method, Sampling) and (method.draws or 0) > particles:
            raise InputError(f"[failure]: draws must be at most the {particles} of [calibration].")
        with located("[compare_models]"):
            rivals = read_rivals(study, found.file) if "compare_models" in study else {}
    model = found.models["outputs"]
    data = read_data(read.file, study.get("data", {}), model, chosen)
    batch, first = (data, data.readable[0]) if isinstance(data, Batch) else (None, data)
    calibration = Calibration(model.function, first, options, reduced, rivals)
    return dataclasses.replace(read, calibration=calibration, batch=batch)


def read_study(path: Path, data_file: Path | None = None, **chosen: Any) -> Study:
    """Runs the study's Python model. The other arguments replace those under [data]."""
    try:
        return _read(path, data_file, chosen)
    except OSError as error:
        raise InputError(f"{error.filename or path} cannot be read: {error.strerror}.") from None


def _read(path: Path, data_file: Path | None, chosen: dict[str, Any]) -> Study:
    # Read once, so that the digest in the results is of the very text that was run.
    content = study_limits.read_within_limit(path)
    text, _ = decode(str(path), content)
    with located(str(path)):
        study = _parse(text)
        calibrating = data_file is not None or "data" in study
        title = typed("title", study.get("title", path.stem), str)
        seed = whole_number("seed", study.get("seed", 0), 0)
        inputs = read_inputs(study)
        wants_data = "calibration" in study or "compare_models" in study
        if not calibrating and (wants_data or any(v is not None for v in chosen.values())):
            raise InputError("there are no data to calibrate with: add [data], or pass --data.")
        if "design" in study:
            with located("[design]"):
                inputs = at_start(typed("it", study["design"], dict), inputs)
        with located("[model]"):
            asked = calibrating or any(section in study for section in ("inference", *VERBS))
            needed = ["outputs"] * (calibrating and "inference" not in study)
            needed += ["limit_state"] * ("failure" in study or "design" in study or not asked)
            found = read_functions(path.parent, typed("it", study["model"], dict), needed, inputs)
        read = Study(path, content, text, found.file, title, seed, inputs)
        if "inference" in study:
            with located("[inference]"):
                return dataclasses.replace(
                    read, inference=_inference(study, found.file, calibrating)
                )
        with user_code(found.file.path):
            read = dataclasses.replace(read, **_analyses(study, found, inputs, calibrating))
    if not calibrating:
        return read
    return _with_calibration(read, study, found, chosen | {"file": data_file})
