"""Writing a study's results as JSON and CSV."""

import csv
import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from rua_jax.calibration.posterior import Posterior
from rua_jax.errors import InputError
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.io import records
from rua_jax.io.study import Study
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.result import Result
from rua_jax.variables.inputs import Inputs

FORMAT = 1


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


def new_results_folder(beside: Path, chosen: Path | None) -> Path:
    """Makes an empty folder: `chosen`, or the first free of results, results-2 and so on."""

    def free(folder: Path) -> bool:
        return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))

    if chosen is not None and not free(chosen):
        raise InputError(f"{chosen} is in use, and results are never overwritten. Choose another.")
    numbered = (beside / ("results" if n == 1 else f"results-{n}") for n in itertools.count(1))
    folder = chosen or next(filter(free, numbered))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow(f"'{n}" if n.lstrip().startswith(tuple("=+-@")) else n for n in columns)
        writer.writerows(zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True))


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


def _record(outcome: Outcome) -> dict[str, Any]:
    study, posterior = outcome.study, outcome.posterior
    record = {
        "format": FORMAT,
        "title": study.title,
        "ok": outcome.ok,
        "seed": study.seed,
        "versions": {name: metadata.version(name) for name in ("rua_jax", "jax")},
    }
    if study.calibration is not None and posterior is not None:
        source = study.calibration.data_file
        record["data"] = {
            "file": source.name,
            "sha256": hashlib.sha256(source.read_bytes()).hexdigest(),
        }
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
    return _json_ready(record)


def write_results(outcome: Outcome, folder: Path) -> None:
    text = json.dumps(_record(outcome), indent=2, ensure_ascii=False, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
    if outcome.posterior is not None and outcome.posterior._finished():
        write_columns(folder / "posterior_samples.csv", outcome.posterior._scalar_samples())
    if isinstance(outcome.failure, FailureDistribution) and outcome.failure._finished():
        write_columns(folder / "pf_samples.csv", {"pf": outcome.failure.samples})
