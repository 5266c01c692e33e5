"""A study's outcome as text."""

from rua_jax.io.results import Outcome
from rua_jax.io.study import Study
from rua_jax.result import Result

_TITLES = {
    "calibration": "Calibrated unknowns",
    "failure": "Failure probability",
    "sensitivity": "Sensitivity",
    "output_bounds": "Output p-boxes",
    "failure_modes": "Failure modes",
}


def describe_study(study: Study) -> str:
    if study.calibration is None:
        return study.title
    data, unused = study.calibration.data, study.calibration.unused_columns
    specimens = len(next(iter(data.values())))
    source = f"{specimens} specimens from {study.calibration.data_file}: {', '.join(data)}."
    return f"{study.title}\n{source}" + (
        f" Columns not used: {', '.join(unused)}." if unused else ""
    )


def _section(title: str, result: Result) -> str:
    if result.ok:
        return f"{title}\n{result}"
    # An unfinished analysis has no numbers worth showing.
    return f"{title}: NOT OK\n{result if result._finished() else result.message}"


def describe_outcome(outcome: Outcome) -> str:
    results = {"calibration": outcome.posterior} | outcome.later
    parts = [
        _section(_TITLES[key], result) for key, result in results.items() if result is not None
    ]
    calibration = outcome.study.calibration
    if calibration is not None and outcome.ranges is not None:
        parts.insert(1, f"Ranges: the posterior reduced at alpha = {calibration.reduced:g}.")
    parts += [f"{_TITLES[key]}: NOT OK\n{message}" for key, message in outcome.refusals.items()]
    return "\n\n".join(parts)
