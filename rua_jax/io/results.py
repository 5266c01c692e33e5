"""Writing a study's results as JSON, CSV and netCDF."""

import csv
import dataclasses
import hashlib
import json
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rua_jax.calibration.posterior import Posterior
from rua_jax.design.outcome import OptimalDesign
from rua_jax.errors import AnalysisWarning, InputError
from rua_jax.execution.versions import version_of
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.io import records
from rua_jax.io.saving import save, save_from_study
from rua_jax.io.study import Study
from rua_jax.io.study_data import DataSet
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.result import Result
from rua_jax.variables.inputs import Inputs

_FORMAT = 1
SAVED_RESULT = "result.nc"
_SAVED = {"calibration": "posterior.nc", "failure": SAVED_RESULT}

# Gives a file's name and its digest.
Source = Callable[[Path], dict[str, str]]


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`failure` is None without a limit state, or after a calibration that did not finish.

    `analyses` and `refusals` go by the names of the study's tables. `ranges` are the inputs over
    which bounds were taken.
    """

    study: Study
    posterior: Posterior | None
    failure: FailureProbability | FailureDistribution | FailureBounds | None
    analyses: dict[str, Result] = dataclasses.field(default_factory=dict)
    refusals: dict[str, str] = dataclasses.field(default_factory=dict)
    ranges: Inputs | None = None

    @property
    def later(self) -> dict[str, Result]:
        """Every result but the posterior."""
        return ({} if self.failure is None else {"failure": self.failure}) | self.analyses

    @property
    def by_interest(self) -> dict[str, Result]:
        """Every result, in the order in which a reader wants them."""
        every = self.later | ({} if self.posterior is None else {"calibration": self.posterior})
        return dict(sorted(every.items(), key=lambda item: item[0] != "design"))

    @property
    def ok(self) -> bool:
        results = (self.posterior, *self.later.values())
        return not self.refusals and all(result.ok for result in results if result is not None)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(tuple("=+-@")) else value
    return "" if value is None else value


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    lists = (
        map(_cell, c) if isinstance(c, list) else np.asarray(c).tolist() for c in columns.values()
    )
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows(zip(*lists, strict=True))


def _json_ready(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {key: _json_ready(part) for key, part in value.items()}
    if hasattr(value, "_asdict"):
        return _json_ready(value._asdict())
    if hasattr(value, "tolist"):
        return _json_ready(value.tolist())
    if isinstance(value, tuple | list):
        return [_json_ready(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _source(name: str, content: bytes) -> dict[str, str]:
    return {"file": name, "sha256": hashlib.sha256(content).hexdigest()}


def source_of(file: Path) -> dict[str, str]:
    return _source(file.name, file.read_bytes())


def study_record(study: Study, source: Source) -> dict[str, Any]:
    """Which study this is, and the files that it was read from."""
    own = _source(study.file.name, study.content)
    model = _source(study.model_file.path.name, study.model_file.source)
    record = {"title": study.title, "seed": study.seed, "study": own, "model": model}
    if study.calibration is None or (study.batch and study.batch.source.is_dir()):
        return record
    return record | {"data": source(study.calibration.table.file)}


def _passed_over(table: DataSet) -> dict[str, Any]:
    return {"unused_columns": table.unused_columns, "notes": table.notes}


def _record(outcome: Outcome, source: Source) -> dict[str, Any]:
    study, posterior = outcome.study, outcome.posterior
    record: dict[str, Any] = {"ok": outcome.ok} | study_record(study, source)
    if study.calibration is not None:
        table = study.calibration.table
        record["data"] = record["data"] | _passed_over(table)
    if posterior is not None:
        record["inference" if study.inference else "calibration"] = records.verdict(posterior) | {
            "log_evidence": posterior.log_evidence,
            "log_evidence_error": posterior.log_evidence_error,
            "unknowns": posterior.summary(0.95),
            "modes": [
                {"weight": weight, "unknowns": own.summary(0.95)} for weight, own in posterior.modes
            ],
        }
    record |= {section: records.record(result) for section, result in outcome.later.items()}
    for section, message in outcome.refusals.items():
        record[section] = {"ok": False, "status": "REFUSED", "message": message}
    return record


def write_summary(record: Mapping[str, Any], folder: Path) -> None:
    versions = {name: version_of(name) for name in ("rua_jax", "jax")}
    whole = _json_ready({"format": _FORMAT, "versions": versions, **record})
    text = json.dumps(whole, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _save(result: Any, path: Path, study: dict[str, Any] | None = None) -> list[str]:
    """Returns what its reader must know of the saved file."""
    if isinstance(result, FailureDistribution) and result._finished():
        write_columns(path.with_name("pf_samples.csv"), {"pf": result._even_samples()})
    with warnings.catch_warnings(record=True, action="always", category=AnalysisWarning) as caught:
        try:
            save(result, path) if study is None else save_from_study(result, path, study)
        except InputError as error:
            return [f"{path.name} was not written. {error}"]
    return [f"{path.name}: {w.message}" for w in caught if w.category is AnalysisWarning]


def write_results(outcome: Outcome, folder: Path, source: Source = source_of) -> list[str]:
    """Returns any notes on the files. `source` identifies the table of data."""
    write_summary(_record(outcome, source), folder)
    if outcome.posterior is not None and outcome.posterior._finished():
        write_columns(folder / "posterior_samples.csv", outcome.posterior._scalar_samples())
    if isinstance(found := outcome.analyses.get("design"), OptimalDesign) and found.ok:
        values = found.space.flat(found.design)[:, None]
        write_columns(folder / "design.csv", dict(zip(found.space.labels, values, strict=True)))
    study, notes = study_record(outcome.study, source) | {"ok": bool(outcome.ok)}, []
    for section, result in outcome.by_interest.items():
        if result._finished():
            notes += _save(result, folder / _SAVED.get(section, f"{section}.nc"), study)
    return notes


def write_update(
    result: FailureDistribution, earlier: Path, inspection: DataSet | None, folder: Path
) -> list[str]:
    """Returns any notes on the files. Even a failed update is saved, since refining may mend it."""
    source = source_of(earlier) | {"folder": earlier.resolve().parent.name}
    record = {"ok": result.ok, "earlier": source, "failure": records.record(result)}
    if inspection is not None:
        record["data"] = source_of(inspection.file) | _passed_over(inspection)
    write_summary(record, folder)
    return _save(result, folder / SAVED_RESULT)
