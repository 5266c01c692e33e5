"""Running a study: calibrate if it has data, then find the failure probability, and ask why."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax

from rua_jax.calibration.calibrate import calibrate
from rua_jax.calibration.posterior import Posterior
from rua_jax.errors import AnalysisWarning, InputError
from rua_jax.imprecise.bounds import failure_bounds
from rua_jax.imprecise.distribution import failure_distribution
from rua_jax.io.results import Outcome
from rua_jax.io.study import Study
from rua_jax.io.study_analyses import VERBS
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
    if not study.inputs.unknowns:
        return failure_probability(g, study.inputs, **common, **failure.options)
    source = study.inputs if posterior is None else posterior
    return failure_distribution(g, source, **common, **failure.options)


def run_study(study: Study, progress: bool) -> Outcome:
    """Neither raises nor warns of an untrustworthy result: its status and message say it all."""
    first, second = jax.random.split(jax.random.key(study.seed))
    calibration, posterior = study.calibration, None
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
        analysis = study.analyses[section]
        return VERBS[section](analysis.model, ranges(), **common, **analysis.options)

    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        if calibration is not None:
            options = common | calibration.options | {"key": first}
            posterior = calibrate(calibration.model, study.inputs, calibration.data, **options)
            if not posterior._finished():
                return Outcome(study, posterior, None)
        for section in ["failure"] * bool(study.failure) + list(study.analyses):
            try:
                results[section] = step(section)
            except InputError as error:
                # A fault that only shows now must not cost the work that is done.
                if posterior is None and not results:
                    raise
                refusals[section] = str(error)
    bounded = ranges() if results and study.uses_ranges and not refusals else None
    return Outcome(study, posterior, results.pop("failure", None), results, refusals, bounded)
