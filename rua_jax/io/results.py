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
from rua_jax.io.study import Study
from rua_jax.reliability.form import FORM
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.result import Result

FORMAT = 1


@dataclasses.dataclass(frozen=True)
class Outcome:
    """`failure` is None without a limit state, or after a calibration that did not finish."""

    study: Study
    posterior: Posterior | None
    failure: FailureProbability | FailureDistribution | None

    @property
    def ok(self) -> bool:
        return all(result.ok for result in (self.posterior, self.failure) if result is not None)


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


def _common(result: Result) -> dict[str, Any]:
    return {
        "ok": result.ok,
        "status": result.status.name,
        "message": result.message,
        "calls": result.calls,
    }


def _failure_record(result: FailureProbability | FailureDistribution) -> dict[str, Any]:
    if isinstance(result, FailureProbability):
        numbers = {
            "method": type(result.method).__name__,
            "pf": result.pf,
            "beta": result.beta,
            "cov": result.cov,
            "components": result.components,
        }
        if result.updated:
            numbers["log_evidence"] = result.log_evidence
        if isinstance(result.method, FORM) and result._finished():
            numbers["design_points"] = [point._asdict() for point in result.design_points]
    else:
        numbers = {"mean": result.mean, "std": result.std, "interval_90": result.interval(0.9)}
    return _common(result) | numbers | {"interval_95": result.interval(0.95)}


def _json_ready(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Mapping):
        return {key: _json_ready(part) for key, part in value.items()}
    if isinstance(value, np.ndarray):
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
        record["calibration"] = _common(posterior) | {
            "log_evidence": posterior.log_evidence,
            "log_evidence_error": posterior.log_evidence_error,
            "unknowns": posterior.summary(0.95),
            "modes": [
                {"weight": weight, "unknowns": own.summary(0.95)} for weight, own in posterior.modes
            ],
        }
    if outcome.failure is not None:
        record["failure"] = _failure_record(outcome.failure)
    return _json_ready(record)


def write_results(outcome: Outcome, folder: Path) -> None:
    text = json.dumps(_record(outcome), indent=2, ensure_ascii=False, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
    if outcome.posterior is not None and outcome.posterior._finished():
        write_columns(folder / "posterior_samples.csv", outcome.posterior._scalar_samples())
    if isinstance(outcome.failure, FailureDistribution) and outcome.failure._finished():
        write_columns(folder / "pf_samples.csv", {"pf": outcome.failure.samples})
