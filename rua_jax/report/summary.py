"""A study's outcome as text."""

from rua_jax.io.results import Outcome
from rua_jax.io.study import Study
from rua_jax.result import Result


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
    sections = {"Calibrated unknowns": outcome.posterior, "Failure probability": outcome.failure}
    return "\n\n".join(_section(title, r) for title, r in sections.items() if r is not None)
