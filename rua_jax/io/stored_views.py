"""A result's figures and arrays under plain names, for xarray and ArviZ."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rua_jax.calibration.batch import PosteriorBatch
from rua_jax.calibration.comparison import ModelComparison
from rua_jax.calibration.posterior import Posterior
from rua_jax.design.outcome import OptimalDesign
from rua_jax.design.slopes import FailureGradient
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.imprecise.failure_modes import FailureModes
from rua_jax.imprecise.fuzzy import FuzzyBounds
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.imprecise.output_bounds import OutputBounds
from rua_jax.imprecise.sensitivity import PinchingIndices, SobolIndices
from rua_jax.io.archive import Group
from rua_jax.reliability.binomial import Counts
from rua_jax.reliability.form import FORM
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.result import Result, Status

Groups = dict[str, Group]
# The dimension that runs over the members of a batch.
MEMBER = "data_set"
_ENDS = "lower", "upper"


def views(result: Any) -> Groups:
    """A run that did not finish shows no figures, though a posterior shows its draws."""
    shows = not isinstance(result, Result) or result._finished()
    groups = _figures(result) if shows else {}
    if isinstance(result, Posterior) and result.status != Status.BAD_DATA:
        groups |= _for_arviz(result)
    return {name: group for name, group in groups.items() if group}


def _along(axes: tuple[str, ...], arrays: Mapping[str, Any]) -> Group:
    """Each array starts with these axes. Any others are named as ArviZ would."""
    return {
        name: ((*axes, *(f"{name}_dim_{k}" for k in range(np.ndim(v) - len(axes)))), np.asarray(v))
        for name, v in arrays.items()
    }


def _labels(**axes: Iterable[Any]) -> Group:
    return {axis: ((axis,), np.array([*map(str, names)], str)) for axis, names in axes.items()}


def _of(source: Any, names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names.split()}


def _table(axis: str, columns: Mapping[str, Mapping[Any, Any]]) -> Group:
    """Of mappings that have the same keys."""
    rows = next(iter(columns.values()))
    arrays = {name: [column[row] for row in rows] for name, column in columns.items()}
    return _labels(**{axis: rows}) | _along((axis,), arrays)


def _limits(result: Any, level: float = 0.95) -> dict[str, Any]:
    names = (f"{end}_{100 * level:.0f}" for end in ("low", "high"))
    return dict(zip(names, result.interval(level), strict=True))


@functools.singledispatch
def _figures(result: Any) -> Groups:
    raise NotImplementedError(type(result))


@_figures.register
def _probability(result: FailureProbability) -> Groups:
    figures = _of(result, "pf beta cov" + " log_evidence" * result.updated) | _limits(result)
    groups = {"figures": _along((), figures), "samples": _along(("sample",), result.samples)}
    if len(result.component_names) > 1:
        groups["components"] = _table("component", {"pf": result.components})
    if isinstance(result.method, FORM):
        groups["design_points"] = groups.pop("samples")
        groups["importance"] = _along((), result.design_point.importance)
    return groups


@_figures.register
def _counts(result: Counts) -> Groups:
    return {"figures": _along((), _of(result, "failures samples mean") | _limits(result))}


@_figures.register
def _posterior(result: Posterior) -> Groups:
    return {"figures": _along((), _of(result, "log_evidence log_evidence_error effective_samples"))}


def _for_arviz(result: Posterior) -> Groups:
    chains, axes = result._chains(), ("chain", "draw")
    counts = chains, len(result.log_likelihood) // chains
    numbering = {axis: ((axis,), np.arange(n)) for axis, n in zip(axes, counts, strict=True)}

    def by_chain(arrays: Mapping[str, Any]) -> Group:
        shaped = {n: np.asarray(v).reshape(*counts, *v.shape[1:]) for n, v in arrays.items()}
        # An unknown may itself be named "chain" or "draw".
        own = {n + "_" * (n in axes): variable for n, variable in _along(axes, shaped).items()}
        return numbering | own

    groups = {
        "posterior": by_chain(result.samples),
        "sample_stats": by_chain({"total_log_likelihood": result.log_likelihood}),
    }
    if (fit := result.fit) is not None:
        groups["observed_data"] = _observed(fit.columns, np.asarray(fit.observed))
    return groups


def _observed(columns: Any, observed: np.ndarray) -> Group:
    """A variable for each output, however many elements it has."""
    group: Group = {}
    labels = np.array(columns.labels)
    for name in columns.names:
        single = name in columns.labels
        own = labels == name if single else np.char.startswith(labels, f"{name}[")
        group |= _along(("specimen",), {name: observed[own][0] if single else observed[own].T})
    return group


@_figures.register
def _batch(result: PosteriorBatch) -> Groups:
    columns, names = result.summary(), _labels(**{MEMBER: result.names})
    figures = {key: column for key, column in columns.items() if key not in ("name", "message")}
    members: list[dict] = [member.samples if member._finished() else {} for member in result]
    blanks = {name: np.nan * np.asarray(v) for own in members for name, v in own.items()}
    draws = {name: np.stack([own.get(name, v) for own in members]) for name, v in blanks.items()}
    return {
        "figures": names | _along((MEMBER,), figures),
        "draws": _along((MEMBER, "draw"), draws) | names,
    }


@_figures.register
def _comparison(result: ModelComparison) -> Groups:
    names = "probability probability_error log_evidence log_evidence_error"
    return {"figures": _table("model", _of(result, names))}


@_figures.register
def _distribution(result: FailureDistribution) -> Groups:
    return {"figures": _along((), _of(result, "mean std error") | _limits(result, 0.9))}


@_figures.register
def _bounds(result: FailureBounds) -> Groups:
    figures = _of(result, "lower upper lower_error upper_error") | _limits(result)
    if (times := getattr(result, "times", None)) is not None:
        return {"figures": _along(("time",), {"time": times} | figures)}
    groups = {"figures": _along((), figures)}
    if isinstance(result, FuzzyBounds):
        cuts = {"alpha": result.alphas, "lower": result.lowers, "upper": result.uppers}
        groups["cuts"] = _along(("alpha",), cuts)
    return groups


def _by_output(result: Any, names: str) -> Group:
    """Of figures that map each of the result's `names` to a number."""
    each = [_of(result[output], names) for output in result]
    arrays = {name: [list(own[name].values()) for own in each] for name in names.split()}
    labels = _labels(output=result.outputs, factor=result.names)
    return labels | _along(("output", "factor"), arrays)


@_figures.register
def _sobol(result: SobolIndices) -> Groups:
    return {"figures": _by_output(result, "first first_error total total_error")}


@_figures.register
def _pinching(result: PinchingIndices) -> Groups:
    widths = _along(("output",), _of(result.numbers, "width width_error"))
    return {"figures": _by_output(result, "indices errors") | widths}


@_figures.register
def _output_bounds(result: OutputBounds) -> Groups:
    numbers, labels = result.numbers, _labels(output=result.outputs, end=_ENDS)
    figures = _along(("output", "end"), _of(numbers, "mean mean_error"))
    figures |= _along(("output",), _of(numbers, "area area_error"))
    figures |= _along(("output", "end", "rank"), {"edges": numbers.ranks})
    return {"figures": labels | figures}


@_figures.register
def _modes(result: FailureModes) -> Groups:
    ranges = {end: {n: pf[k] for n, pf in result.components.items()} for k, end in enumerate(_ENDS)}
    return {
        "figures": _along((), dict(zip(_ENDS, result.pf, strict=True))),
        "components": _table("component", ranges | _of(result, "severity severity_error")),
    }


@_figures.register
def _gradient(result: FailureGradient) -> Groups:
    groups = {name: _along((), own) for name, own in _of(result, "gradient error").items()}
    return {"figures": _along((), {"pf": result.pf})} | groups


@_figures.register
def _design(result: OptimalDesign) -> Groups:
    rows = {name: [getattr(row, name) for row in result.rows] for name in ("pf", "limit", "target")}
    figures = _along((), _of(result, "cost total_cost severity"))
    return {
        "figures": figures | _labels(requirement=result.names) | _along(("requirement",), rows),
        "design": _along((), result.design),
    }
