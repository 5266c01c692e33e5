"""A study's outcome as text."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rua_jax.display import Table
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.io.batch_results import TABLE, BatchOutcome
from rua_jax.io.results import Outcome
from rua_jax.io.study import Study
from rua_jax.result import Result

_MOST_MEMBERS = 20
_TITLES = {
    "calibration": "Calibrated unknowns",
    "failure": "Failure probability",
    "sensitivity": "Sensitivity",
    "output_bounds": "Output p-boxes",
    "failure_modes": "Failure modes",
    "design": "Design",
}


def describe_table(
    file: Path, data: Mapping[str, Any], unused: list[str], notes: Sequence[str]
) -> str:
    rows = len(next(iter(data.values())))
    source = f"{rows} specimen{'s' * (rows != 1)} from {file}: {', '.join(data)}."
    source += f" Columns not used: {', '.join(unused)}." * bool(unused)
    return " ".join([source, *notes])


def describe_study(study: Study) -> str:
    if study.calibration is None:
        return study.title
    own, batch = study.calibration, study.batch
    if batch is not None:
        source = f"{len(batch.members)} data sets from {batch.source}: {', '.join(own.data)}."
        unused = dict.fromkeys(name for read in batch.readable for name in read.unused_columns)
        source += f" Columns not used: {', '.join(unused)}." * bool(unused)
        source += f" Not read: {', '.join(batch.skipped_files)}." * bool(batch.skipped_files)
        return f"{study.title}\n{source}"
    return f"{study.title}\n{describe_table(*own.table)}"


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


def describe_batch(outcome: BatchOutcome) -> str:
    columns, count = outcome.columns, len(outcome.posteriors)
    parts = [
        f"{_TITLES['calibration']}{': NOT OK' * (not outcome.posteriors.ok)}\n{outcome.posteriors}"
    ]
    if keys := [
        key for key in ("pf mean", "pf 5 %", "pf 95 %", "pf upper", "pf lower") if key in columns
    ]:
        known = [k for k in range(count) if columns[keys[0]][k] is not None]
        worst = sorted(known, key=lambda k: -columns[keys[0]][k])[:_MOST_MEMBERS]
        rows = [("data set", *keys, "")]
        for k in worst:
            figures = (f"{columns[key][k]:.3g}" for key in keys)
            rows.append((columns["name"][k], *figures, "" if columns["ok"][k] else "NOT OK"))
        parts.append(f"{_TITLES['failure']}, the highest first\n{Table(rows, headed=True)}")
    parts.append(f"{sum(columns['ok'])} of {count} data sets are ok. {TABLE} has a row for each.")
    return "\n\n".join(parts)


def describe_update(result: FailureDistribution) -> str:
    rows = [("", "mean pf", "5 %", "median", "95 %", "")]
    for label, ok, mean, low, median, high, *_ in result.history:
        figures = (f"{x:.3g}" if x == x else "-" for x in (mean, low, median, high))
        rows.append((label, *figures, "" if ok else "NOT OK"))  # type: ignore[arg-type]
    return f"{_section(_TITLES['failure'], result)}\n\nSo far\n{Table(rows, headed=True)}"
