"""What the report of a study, a batch or an update holds."""

import datetime
import json
import platform
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from rua_jax.display import Blocks
from rua_jax.execution.versions import version_of
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.io.batch_results import TABLE, BatchOutcome
from rua_jax.io.results import Outcome, Source, source_of, study_record
from rua_jax.io.study import Study
from rua_jax.io.study_data import DataSet
from rua_jax.report.answers import answer, chance
from rua_jax.report.page import Page, Section
from rua_jax.report.plots import pictures, plots_of
from rua_jax.report.summary import (
    TITLES,
    batch_tally,
    history_table,
    ranges_note,
    skipped_note,
    table_notes,
    title_of,
    worst_members,
)
from rua_jax.result import Result

Rows = list[tuple[str, str]]
_MOST_FAULTS = 20


def _answer(title: str, result: Result) -> str:
    if not result._finished():
        return f"{title}: there is no answer."
    return answer(result) if result.ok else f"Not to be trusted: {answer(result)}"


def _section(title: str, result: Result) -> Section:
    # An unfinished analysis has no numbers worth showing.
    blocks: Blocks = result._blocks() if result._finished() else []
    return Section(title, result.ok, [*blocks, result._calls_and_status()])


def _warnings(results: Mapping[str, Result]) -> list[str]:
    """Faults come first."""
    parts = [(title, [] if own.ok else [own._problem()]) for title, own in results.items()]
    parts += [(title, own._warnings()) for title, own in results.items()]
    parts += [(title, own._remarks()) for title, own in results.items()]
    return [f"{title}: {text}" for title, texts in parts for text in texts]


def _table_notes(table: DataSet) -> list[str]:
    return [f"{table.file.name}: {text}" for text in table_notes(table)]


def _file_row(label: str, source: Mapping[str, str]) -> tuple[str, str]:
    return label, f"{source['file']}, SHA-256 {source['sha256']}"


def _in_words(value: Any) -> str:
    if not isinstance(value, dict):
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    name = value.get("method") or value.get("type")
    named = isinstance(name, str)
    own = {k: v for k, v in value.items() if v is not None and not (named and v is name)}
    options = ", ".join(f"{key} = {_in_words(part)}" for key, part in own.items())
    return f"{name}({options})" if named else options


def _settings(title: str, result: Any) -> Iterator[tuple[str, str]]:
    """An earlier result has a row of its own, and the updates have a table."""
    settings = result.provenance["settings"].items()
    if shown := [(k, v) for k, v in settings if v is not None and k not in ("earlier", "steps")]:
        yield title, "; ".join(f"{key}: {_in_words(value)}" for key, value in shown)


def _run_rows(seconds: float) -> Rows:
    now, devices = datetime.datetime.now(datetime.UTC), jax.devices()
    packages = (f"{name} {version_of(name)}" for name in ("rua_jax", "jax", "numpy", "scipy"))
    return [
        ("Run", f"{now:%Y-%m-%d %H:%M} UTC, in {seconds:.1f} s on {devices[0].device_kind}"),
        ("Software", ", ".join([*packages, f"Python {platform.python_version()}"])),
    ]


def _study_rows(study: Study, source: Source) -> Rows:
    record = study_record(study, source)
    labels = {"study": "Study", "model": "Model", "data": "Data"}
    files = [_file_row(label, record[key]) for key, label in labels.items() if key in record]
    return [*files, ("Seed", str(study.seed))]


def _texts(study: Study) -> dict[str, str]:
    model = study.model_file
    return {study.file.name: study.text, model.path.name: model.source.decode(errors="replace")}


def of_study(outcome: Outcome, source: Source, notes: list[str], seconds: float) -> Page:
    study = outcome.study
    results = {title_of(study, key): result for key, result in outcome.by_interest.items()}
    refusals = {TITLES[key]: text for key, text in outcome.refusals.items()}
    settings = [row for title, result in results.items() for row in _settings(title, result)]
    drawn, undrawn = pictures(plots_of(outcome), outcome.ok)
    return Page(
        study.title,
        outcome.ok,
        [*map(_answer, results, results.values()), *(f"{t}: it was refused." for t in refusals)],
        [
            *(f"{title}: {text}" for title, text in refusals.items()),
            *_warnings(results),
            *ranges_note(outcome),
            *(_table_notes(study.calibration.table) if study.calibration else []),
            *notes,
            *undrawn,
        ],
        [*map(_section, results, results.values())],
        drawn,
        [*_study_rows(study, source), *settings, *_run_rows(seconds)],
        _texts(study),
    )


def _batch_answers(columns: Mapping[str, list[Any]]) -> list[str]:
    ok = columns["ok"]
    answers = [batch_tally(ok)]
    for key, what in (("pf mean", "probability"), ("pf upper", "upper bound on the probability")):
        known = zip(columns.get(key, []), columns["name"], ok, strict=False)
        if ranked := [(pf, name) for pf, name, good in known if good and pf is not None]:
            pf, name = max(ranked)
            among = "Of those that are ok, " * (not all(ok))
            answers.insert(0, f"{among}{name} has the highest {what} of failure: {chance(pf)}.")
    return answers


def of_batch(study: Study, outcome: BatchOutcome, source: Source, seconds: float) -> Page:
    from rua_jax.calibration.batch.plot import plot_batch

    assert study.batch is not None
    columns, batch = outcome.columns, study.batch
    rows = sorted(zip(columns["ok"], columns["name"], columns["message"], strict=True))
    said = [
        f"{name}{' is NOT OK' * (not ok)}: {text}" for ok, name, text in rows if text != "Finished."
    ]
    said += dict.fromkeys(note for table in batch.readable for note in _table_notes(table))
    more = [f"And {len(said) - _MOST_FAULTS} more: see {TABLE}."] * (len(said) > _MOST_FAULTS)
    sections = [Section(TITLES["calibration"], outcome.posteriors.ok, outcome.posteriors._blocks())]
    if worst := worst_members(columns):
        sections.insert(0, Section(f"{TITLES['failure']}, the highest first", outcome.ok, [worst]))
    drawn, undrawn = pictures([{"batch": lambda: plot_batch(columns)}], outcome.ok)
    data = [("Data", f"{batch.source.name}: each member's summary.json has its SHA-256")]
    return Page(
        study.title,
        outcome.ok,
        _batch_answers(columns),
        [*said[:_MOST_FAULTS], *more, *skipped_note(batch), *outcome.notes, *undrawn],
        sections,
        drawn,
        [
            *_study_rows(study, source),
            *data * batch.source.is_dir(),
            *_settings(TITLES["calibration"], outcome.posteriors),
            *_run_rows(seconds),
        ],
        _texts(study),
    )


def of_update(
    result: FailureDistribution,
    earlier: Path,
    inspection: DataSet | None,
    notes: list[str],
    seconds: float,
) -> Page:
    title, made, stages = TITLES["failure"], result.provenance, result.history
    study = made.get("study") or {}
    answers = [_answer(title, result)]
    if inspection is not None and stages[-2].ok and stages[-2].mean == stages[-2].mean:
        answers.append(f"Before {inspection.file.name}, its mean was {chance(stages[-2].mean)}.")
    files = [_file_row("Earlier result", source_of(earlier))]
    files += [_file_row("Data", source_of(inspection.file))] if inspection else []
    files += [_file_row(key.title(), study[key]) for key in ("study", "model") if key in study]
    drawn, undrawn = pictures([result._plots()], result.ok)
    notes = [*notes, *undrawn]
    return Page(
        f"{study.get('title', title)} ({stages[-1].label})",
        result.ok,
        answers,
        [*_warnings({title: result}), *(_table_notes(inspection) if inspection else []), *notes],
        [_section(title, result), Section("So far", True, [history_table(result)])],
        drawn,
        [
            *files,
            ("Seed", str(study.get("seed", made["seed"]))),
            *_settings(title, result),
            *_run_rows(seconds),
        ],
        {},
    )
