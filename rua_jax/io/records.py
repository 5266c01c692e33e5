"""The figures of each kind of result, for `summary.json`."""

from typing import Any

from rua_jax.calibration.comparison import ModelComparison
from rua_jax.design.outcome import OptimalDesign
from rua_jax.design.slopes import FailureGradient
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.imprecise.failure_modes import FailureModes
from rua_jax.imprecise.fuzzy import FuzzyBounds
from rua_jax.imprecise.moment_lp import MomentBounds
from rua_jax.imprecise.niss import NISSBounds
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.imprecise.output_bounds import OutputBounds
from rua_jax.imprecise.sensitivity import PinchingIndices, SobolIndices
from rua_jax.reliability.form import FORM
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.result import Result

_PLAIN: dict[type, tuple[str, ...]] = {
    OptimalDesign: ("design", "cost", "total_cost", "pf", "pf_limit", "severity", "constraints"),
    FailureGradient: ("pf", "gradient", "error", "log_gradient", "log_error"),
    ModelComparison: ("best", "decisive", "probability", "probability_error", "log_evidence"),
}
_PER_OUTPUT: dict[type, tuple[str, ...]] = {
    SobolIndices: ("first", "first_error", "total", "total_error"),
    PinchingIndices: ("indices", "errors", "best", "width", "width_error"),
    OutputBounds: ("mean", "mean_error", "area", "area_error"),
}


def _fields(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def verdict(result: Result) -> dict[str, Any]:
    return {"ok": result.ok, "status": result.status.name} | _fields(result, "message", "calls")


def _probability(result: FailureProbability) -> dict[str, Any]:
    numbers = {"method": type(result.method).__name__}
    numbers |= _fields(result, "pf", "beta", "cov", "components")
    if result.updated:
        numbers["log_evidence"] = result.log_evidence
    if isinstance(result.method, FORM) and result._finished():
        numbers |= _fields(result, "design_points")
    return numbers


def _distribution(result: FailureDistribution) -> dict[str, Any]:
    figures = ("label", "ok", "mean", "low", "median", "high")
    return _fields(result, "mean", "std", "error") | {
        "interval_90": result.interval(0.9),
        "history": [_fields(stage, *figures) for stage in result.history],
    }


def _bounds(result: FailureBounds) -> dict[str, Any]:
    numbers = _fields(result, "lower", "upper", "lower_error", "upper_error", "enclosing")
    if hasattr(result, "at_lower"):
        numbers |= _fields(result, "at_lower", "at_upper")
    if isinstance(result, FuzzyBounds):
        numbers |= _fields(result, "alphas", "lowers", "uppers")
    if isinstance(result, MomentBounds):
        numbers |= _fields(result, "lower_grid_error", "upper_grid_error", "support", "times")
    if isinstance(result, NISSBounds):
        numbers["indices"] = [
            {"unknowns": names, "index": index, "error": error}
            for names, (index, error) in result.indices.items()
        ]
    return numbers


def _modes(result: FailureModes) -> dict[str, Any]:
    numbers = _fields(result, "pf", "components", "severity", "severity_error", "trials")
    counts = [{"failed": names, "count": count} for names, count in result.counts.items()]
    return numbers | {"counts": counts, "near_failure": result.near_failure}


def record(result: Any) -> dict[str, Any]:
    if isinstance(result, FailureProbability):
        numbers = _probability(result)
    elif not result._finished():
        return verdict(result)
    elif type(result) in _PLAIN:
        return verdict(result) | _fields(result, *_PLAIN[type(result)])
    elif isinstance(result, FailureDistribution):
        numbers = _distribution(result)
    elif isinstance(result, FailureBounds):
        numbers = _bounds(result)
    elif isinstance(result, FailureModes):
        numbers = _modes(result)
    else:
        names = _PER_OUTPUT[type(result)]
        return verdict(result) | {"outputs": {o: _fields(result[o], *names) for o in result}}
    return verdict(result) | numbers | {"interval_95": result.interval(0.95)}
