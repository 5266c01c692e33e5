"""A study's outcome as text."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from rua_jax.display import Table
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.io.batch_results import TABLE, BatchOutcome
from rua_jax.io.results import Outcome
from rua_jax.io.study import Study
from rua_jax.io.study_data import Batch, DataSet
from rua_jax.result import Result

_MOST_MEMBERS = 20
TITLES = {
    "calibration": "Calibrated unknowns",
    "inference": "Inferred unknowns",
    "compare_models": "Model comparison",
    "failure": "Failure probability",
    "failure_gradient": "Gradient of the failure probability",
    "sensitivity": "Sensitivity",
    "output_bounds": "Output p-boxes",
    "failure_modes": "Failure modes",
    "design": "Design",
}


def title_of(study: Study, section: str) -> str:
    return TITLES["inference" if section == "calibration" and study.inference else section]


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _named(heading: str, names: Collection[str]) -> list[str]:
    return [f"{heading}: {', '.join(names)}."] if names else []


def table_notes(table: DataSet) -> list[str]:
    return [*_named("Columns not used", table.unused_columns), *table.notes]


def skipped_note(batch: Batch) -> list[str]:
    return _named("Not read", batch.skipped_files)


def batch_tally(ok: Sequence[bool]) -> str:
    return f"{sum(ok)} of {len(ok)} data sets are ok. {TABLE} has a row for each."


def describe_table(table: DataSet) -> str:
    rows = counted(len(next(iter(table.data.values()))), "specimen")
    return " ".join([*_named(f"{rows} from {table.file}", table.data), *table_notes(table)])


def describe_study(study: Study) -> str:
    own, batch = study.calibration, study.batch
    if own is None:
        return study.title
    if batch is None:
        return f"{study.title}\n{describe_table(own.table)}"
    unused = dict.fromkeys(name for read in batch.readable for name in read.unused_columns)
    notes = dict.fromkeys(note for read in batch.readable for note in read.notes)
    said = [
        *_named(f"{len(batch.members)} data sets from {batch.source}", own.data),
        *_named("Columns not used", unused),
        *skipped_note(batch),
        *list(notes)[:_MOST_MEMBERS],
    ]
    return f"{study.title}\n{' '.join(said)}"


def describe_plan(study: Study) -> str:
    """What a run would do, and by which methods."""
    parts: dict[str, Any] = {"inference": study.inference, "calibration": study.calibration}
    parts |= {"failure": study.failure, "design": study.design, **study.analyses}
    first = [section for section in ("inference", "calibration") if parts[section]]
    rows = []
    for section in [*first, *study.later_sections]:
        method = parts[section].options.get("method") if section in parts else None
        rows.append((f"  {TITLES[section]}", "" if method is None else type(method).__name__))
    inputs, unknowns = len(study.inputs.names), len(study.inputs.unknowns)
    counts = f"{counted(inputs, 'input')}, with {counted(unknowns, 'unknown')}"
    return f"{counts}. A run would find:\n{Table(rows)}"


def ranges_note(outcome: Outcome) -> list[str]:
    calibration = outcome.study.calibration
    if calibration is None or outcome.ranges is None:
        return []
    return [f"Ranges: the posterior reduced at alpha = {calibration.reduced:g}."]


def _section(title: str, result: Result) -> str:
    if result.ok:
        return f"{title}\n{result}"
    # An unfinished analysis has no numbers worth showing.
    return f"{title}: NOT OK\n{result if result._finished() else result.message}"


def describe_outcome(outcome: Outcome) -> str:
    results = {"calibration": outcome.posterior} | outcome.later
    parts = [
        _section(title_of(outcome.study, key), result)
        for key, result in results.items()
        if result is not None
    ]
    parts[1:1] = ranges_note(outcome)
    parts += [f"{TITLES[key]}: NOT OK\n{message}" for key, message in outcome.refusals.items()]
    return "\n\n".join(parts)


def worst_members(columns: Mapping[str, list[Any]]) -> Table | None:
    """Those of a batch with the highest pf; None if it has no pf."""
    keys = [
        key for key in ("pf mean", "pf 5 %", "pf 95 %", "pf upper", "pf lower") if key in columns
    ]
    if not keys:
        return None
    known = [k for k, pf in enumerate(columns[keys[0]]) if pf is not None]
    rows = [("data set", *keys, "")]
    for k in sorted(known, key=lambda k: -columns[keys[0]][k])[:_MOST_MEMBERS]:
        figures = (f"{columns[key][k]:.3g}" for key in keys)
        rows.append((columns["name"][k], *figures, "" if columns["ok"][k] else "NOT OK"))
    return Table(rows, headed=True)


def describe_batch(outcome: BatchOutcome) -> str:
    posteriors, ok = outcome.posteriors, outcome.columns["ok"]
    parts = [f"{TITLES['calibration']}{': NOT OK' * (not posteriors.ok)}\n{posteriors}"]
    if worst := worst_members(outcome.columns):
        parts.append(f"{TITLES['failure']}, the highest first\n{worst}")
    parts.append(batch_tally(ok))
    return "\n\n".join(parts)


def history_table(result: FailureDistribution) -> Table:
    rows: list[tuple[str, ...]] = [("", "mean pf", "5 %", "median", "95 %", "")]
    for label, ok, mean, low, median, high, *_ in result.history:
        figures = (f"{x:.3g}" if x == x else "-" for x in (mean, low, median, high))
        rows.append((label, *figures, "" if ok else "NOT OK"))
    return Table(rows, headed=True)


def describe_update(result: FailureDistribution) -> str:
    return f"{_section(TITLES['failure'], result)}\n\nSo far\n{history_table(result)}"
