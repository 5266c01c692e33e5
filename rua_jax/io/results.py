"""Writing a study's results as JSON and CSV."""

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
from rua_jax.io.inspection_tables import Inspection
from rua_jax.io.saving import save
from rua_jax.io.study import Study
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.result import Result
from rua_jax.variables.inputs import Inputs

FORMAT = 1
SAVED_RESULT = "result.nc"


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


def source_of(file: Path) -> dict[str, str]:
    return {"file": file.name, "sha256": hashlib.sha256(file.read_bytes()).hexdigest()}


def _record(outcome: Outcome, source: Callable[[Path], dict[str, str]]) -> dict[str, Any]:
    study, posterior = outcome.study, outcome.posterior
    record: dict[str, Any] = {"title": study.title, "ok": outcome.ok, "seed": study.seed}
    if study.calibration is not None and posterior is not None:
        record["data"] = source(study.calibration.table.file)
        record["calibration"] = records.verdict(posterior) | {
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
    whole = _json_ready({"format": FORMAT, "versions": versions, **record})
    text = json.dumps(whole, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")


def _write_distribution(result: FailureDistribution, folder: Path) -> list[str]:
    """Returns what its reader must know of the saved file."""
    if result._finished():
        write_columns(folder / "pf_samples.csv", {"pf": result._even_samples()})
    with warnings.catch_warnings(record=True, action="always", category=AnalysisWarning) as caught:
        try:
            save(result, folder / SAVED_RESULT)
        except InputError as error:
            return [f"{SAVED_RESULT} was not written. {error}"]
    return [str(w.message) for w in caught if w.category is AnalysisWarning]


def write_results(
    outcome: Outcome, folder: Path, source: Callable[[Path], dict[str, str]] = source_of
) -> list[str]:
    """Returns any notes on the files. `source` identifies the table of data."""
    write_summary(_record(outcome, source), folder)
    if outcome.posterior is not None and outcome.posterior._finished():
        write_columns(folder / "posterior_samples.csv", outcome.posterior._scalar_samples())
    if isinstance(found := outcome.analyses.get("design"), OptimalDesign) and found.ok:
        values = found.space.flat(found.design)[:, None]
        write_columns(folder / "design.csv", dict(zip(found.space.labels, values, strict=True)))
    if isinstance(outcome.failure, FailureDistribution) and outcome.failure._finished():
        return _write_distribution(outcome.failure, folder)
    return []


def write_update(
    result: FailureDistribution, earlier: Path, inspection: Inspection | None, folder: Path
) -> list[str]:
    """Returns any notes on the files. Even a failed update is saved, since refining may mend it."""
    source = source_of(earlier) | {"folder": earlier.resolve().parent.name}
    record = {"ok": result.ok, "earlier": source, "failure": records.record(result)}
    if inspection is not None:
        record["data"] = source_of(inspection.file) | {"unused_columns": inspection.unused_columns}
    write_summary(record, folder)
    return _write_distribution(result, folder)
