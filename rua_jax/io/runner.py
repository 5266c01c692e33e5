"""Running a study: calibrate if it has data, find the failure probability, ask why, and design."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

from rua_jax.calibration.batch import PosteriorBatch, calibrate_batch
from rua_jax.calibration.calibrate import calibrate
from rua_jax.calibration.posterior import Posterior
from rua_jax.design.verb import optimize_design
from rua_jax.errors import AnalysisWarning, InputError
from rua_jax.execution.resuming.checkpoint_files import CheckpointError
from rua_jax.imprecise.bounds import failure_bounds
from rua_jax.imprecise.distribution import failure_distribution
from rua_jax.io.results import Outcome
from rua_jax.io.study import Study
from rua_jax.io.study_analyses import VERBS
from rua_jax.io.study_data import DataSet
from rua_jax.io.study_failure import Failure
from rua_jax.reliability.probability import failure_probability
from rua_jax.result import Result
from rua_jax.variables.inputs import Inputs


def _failure(
    failure: Failure, study: Study, posterior: Posterior | None, ranges: Callable, **common: Any
) -> Result:
    g: Any = failure.limit_state
    if failure.bounding:
        return failure_bounds(g, ranges(), **common, **failure.options)
    if failure.known:
        return failure_probability(g, study.inputs, **common, **failure.options)
    source = study.inputs if posterior is None else posterior
    return failure_distribution(g, source, **common, **failure.options)


@contextlib.contextmanager
def _without_repeats() -> Iterator[None]:
    """A result's message repeats each of its warnings, but not one about a damaged checkpoint."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!The checkpoint )", AnalysisWarning)
        yield


def _keys(study: Study) -> Any:
    """For the calibration, and for what follows it."""
    return jax.random.split(jax.random.key(study.seed))


def calibrate_members(study: Study, progress: bool, client: Any = None) -> PosteriorBatch:
    assert study.batch is not None and study.calibration is not None
    members, calibration = study.batch.members.items(), study.calibration
    datasets: Any = {name: own.data if isinstance(own, DataSet) else own for name, own in members}
    options: dict[str, Any] = {"key": _keys(study)[0], "progress": progress, "client": client}
    options |= calibration.options
    with _without_repeats():
        return calibrate_batch(calibration.model, study.inputs, datasets, **options)


def run_study(study: Study, progress: bool, posterior: Posterior | None = None) -> Outcome:
    """Neither raises nor warns of an untrustworthy result: its status and message say it all.

    A member of a batch brings its `posterior`.
    """
    (first, second), calibration = _keys(study), study.calibration
    common: dict[str, Any] = {"key": second, "throw": False, "progress": progress}
    results: dict[str, Any] = {}
    refusals: dict[str, str] = {}

    @functools.cache
    def ranges() -> Inputs:
        if posterior is None or calibration is None:
            return study.inputs
        return posterior.reduced(calibration.reduced)

    def step(section: str) -> Result:
        if section == "failure" and study.failure:
            return _failure(study.failure, study, posterior, ranges, **common)
        if section == "design" and study.design:
            source = ranges() if study.design.bounding or posterior is None else posterior
            return optimize_design(inputs=source, **common, **study.design.options)
        analysis = study.analyses[section]
        return VERBS[section](analysis.model, ranges(), **common, **analysis.options)

    with _without_repeats():
        if calibration is not None and posterior is None:
            options = common | calibration.options | {"key": first}
            posterior = calibrate(calibration.model, study.inputs, calibration.data, **options)
        if posterior is not None and not posterior._finished():
            return Outcome(study, posterior, None)
        sections = ["failure"] * bool(study.failure) + list(study.analyses)
        for section in sections + ["design"] * bool(study.design):
            try:
                results[section] = step(section)
            except InputError as error:
                # A fault that only shows now must not cost the work that is done.
                if (posterior is None and not results) or isinstance(error, CheckpointError):
                    raise
                refusals[section] = str(error)
    bounded = ranges() if results and study.uses_ranges and not refusals else None
    return Outcome(study, posterior, results.pop("failure", None), results, refusals, bounded)
