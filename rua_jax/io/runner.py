"""Running a study: calibrate if it has data, then find the failure probability."""

import warnings

import jax

from rua_jax.calibration.calibrate import calibrate
from rua_jax.errors import AnalysisWarning
from rua_jax.imprecise.distribution import failure_distribution
from rua_jax.io.results import Outcome
from rua_jax.io.study import Study
from rua_jax.reliability.probability import failure_probability


def run_study(study: Study, progress: bool) -> Outcome:
    """Neither raises nor warns of an untrustworthy result: its status and message say it all."""
    first, second = jax.random.split(jax.random.key(study.seed))
    calibration, failure, posterior = study.calibration, study.failure, None
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        if calibration is not None:
            posterior = calibrate(
                calibration.model,
                study.inputs,
                calibration.data,
                key=first,
                throw=False,
                progress=progress,
                **calibration.options,
            )
        if failure is None or (posterior is not None and not posterior._finished()):
            return Outcome(study, posterior, None)
        options = {"key": second, "throw": False, "progress": progress, **failure.options}
        if not study.inputs.unknowns:
            return Outcome(
                study, None, failure_probability(failure.limit_state, study.inputs, **options)
            )
        source = study.inputs if posterior is None else posterior
        return Outcome(
            study, posterior, failure_distribution(failure.limit_state, source, **options)
        )
