"""What each kind of result says, in plain words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rua_jax.calibration.comparison import ModelComparison
from rua_jax.calibration.posterior import Posterior
from rua_jax.design.outcome import OptimalDesign
from rua_jax.design.slopes import FailureGradient
from rua_jax.imprecise.distribution import FailureDistribution
from rua_jax.imprecise.failure_modes import FailureModes
from rua_jax.imprecise.moment_lp import MomentBounds
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.imprecise.output_bounds import OutputBounds
from rua_jax.imprecise.sensitivity import PinchingIndices, SobolIndices
from rua_jax.reliability.form import FORM
from rua_jax.reliability.outcome import FEW_FAILURES, FailureProbability
from rua_jax.report.summary import counted
from rua_jax.result import Result

_MOST_NAMED = 3
_SHAPES = (".variance", ".skewness", ".kurtosis", ".low", ".high")
_INNER = " Other cases may lie outside, so the true range may be wider."


def chance(pf: float) -> str:
    if not 1e-12 < pf < 0.4:
        return f"{pf:.3g}"
    return f"{pf:.3g} (about 1 in {float(f'{1 / pf:.2g}'):,.{int(pf > 0.1)}f})".replace(".0)", ")")


def _probability(result: FailureProbability) -> str:
    subject = "Given what was seen, the" if result.updated else "The"
    subject += " probability of failure is"
    if isinstance(result.method, FORM):
        figure = f"roughly {chance(result.pf)}" if result.pf > 0 else "too small to write down"
        return (
            f"{subject} {figure}, for a reliability index of {result.beta:.3g}. This method is an "
            "approximation, and does not say how far out it is."
        )
    low, high = result.interval(0.95)
    if result.estimate.trials and result.estimate.failures < FEW_FAILURES:
        return f"{subject} under {chance(high)}, with 95 % confidence. Too few failed to say more."
    if result.nan_count and result.on_nan == "bound":
        return f"{subject} between {low:.3g} and {chance(high)}: some samples had no value."
    answer = f"{subject} {chance(result.pf)}, for a reliability index of {result.beta:.3g}."
    return answer + f" Its 95 % interval is {low:.3g} to {high:.3g}." * bool(low < high)


def _distribution(result: FailureDistribution) -> str:
    now = result.history[-1]
    reach = f"With 90 % probability it lies between {now.low:.3g} and {chance(now.high)}."
    if math.isnan(now.mean):
        return f"The probability of failure is too small to resolve. {reach}"
    mean = f"The probability of failure is {chance(now.mean)}, averaged over what is not known."
    return f"{mean} {reach}"


def _scope(result: FailureBounds) -> str:
    """What the bounds are taken over."""
    scope = "Over all that the inputs allow" if result.enclosing else "Over the cases searched"
    for own in [result, *getattr(result, "cuts", ())[:1]]:
        if isinstance(own, MomentBounds) and (assumed := own.assumed):
            spans = ("{} stays within [{:.4g}, {:.4g}]".format(n, *own.support[n]) for n in assumed)
            scope = f"If {' and '.join(spans)}, which was assumed"
    alpha = getattr(result, "alphas", (0,))[0]
    return scope + f", at a membership of {alpha:g}" * (alpha > 0)


def _bounds(result: FailureBounds) -> str:
    ends = result.lower, result.upper, result.interval()[1]
    lower, upper, limit = (float(np.ravel(end)[-1]) for end in ends)
    times = getattr(result, "times", None)
    when = "" if times is None else f" by time {times[-1]:g}"
    if upper == 0 < limit:
        text = f"no failure was found{when}: pf is under {limit:.3g}, with 95 % confidence."
    else:
        text = f"the probability of failure{when} is between {lower:.3g} and {chance(upper)}."
        error = (
            f" Allowing for error, the upper bound is at most {limit:.3g}, with 95 % confidence."
        )
        text += error * (float(f"{limit:.3g}") > float(f"{upper:.3g}"))
    return f"{_scope(result)}, {text}" + _INNER * (not result.enclosing)


def _posterior(result: Posterior) -> str:
    summary = result.summary(0.95)
    count = f"{len(summary)} unknown{'s were' if len(summary) != 1 else ' was'} estimated"
    if result.fit is not None:
        count += f" from {counted(np.shape(result.fit.observed)[1], 'specimen')}"
    if len(result.modes) > 1:
        return f"{count}, which {len(result.modes)} separate solutions explain."
    names = [name for name in summary if not name.endswith(_SHAPES)] or list(summary)
    rows = {row[0]: row for row in summary._table().rows}
    figures = [f"{n} is between {rows[n][3]} and {rows[n][5]}" for n in names[:_MOST_NAMED]]
    return f"{count}. With 95 % probability{' each' * (len(names) > 1)}, {'; '.join(figures)}."


def _comparison(result: ModelComparison) -> str:
    share = result.probability[result.best]
    odds = "over 99 %" if share > 0.99 else f"{100 * share:.0f} %"
    close = " Its lead is within the sampling error." * (not result.decisive)
    models = f"Of the {len(result.probability)} models"
    return f"{models}, {result.best!r} is the likeliest, at {odds}.{close}"


def _design(result: OptimalDesign) -> str:
    if not result.ok:
        return "The search did not end at a design that can be relied on."
    space, cost = result.space, f" costs {result.cost:.5g}" if result.priced else " is ready"
    values = [
        f"{n} = {v:.4g}" for n, v in zip(space.labels, space.flat(result.design), strict=True)
    ]
    design = f" ({', '.join(values)})" * (len(values) <= 2 * _MOST_NAMED)
    checks = [
        f"{name}: " * result.by_name
        + f"{result.meaning} has a 95 % limit of {row.limit:.3g}"
        + f", against a target of {row.target:.3g}" * (not math.isnan(row.target))
        for name, row in zip(result.names, result.rows, strict=True)
    ]
    inner = any(not getattr(row.check, "enclosing", True) for row in result.rows)
    checked = f"By an independent check, {'; '.join(checks)}."
    checked += " The worst case comes from a search, so there may be a worse one." * inner
    return f"The best design found{design}{cost}. {checked}"


def _gradient(result: FailureGradient) -> str:
    label, value, _, _, slope, _ = (column[0] for column in result._ranked())
    if not value * slope:
        return "No parameter was seen to change pf in proportion to its size. See the table."
    way, change = "raises" if slope > 0 else "lowers", abs(value * slope)
    return (
        f"For its size, {label} matters most: raising it by {abs(value) / 100:.3g}, or 1 %, {way} "
        f"pf by about {change:.2g} %."
    )


def _modes(result: FailureModes) -> str:
    low, high = result.pf
    text = f"The system's pf is under {result.interval(0.95)[1]:.3g}, with 95 % confidence."
    if len(result.names) > 1 and result.failures[:-1].max() >= FEW_FAILURES:
        name = max(result.components, key=lambda name: result.components[name][1])
        text += f" The component that fails most often is {name}."
    return text + _INNER * (low < high or high == 0)


def _leader(indices: Mapping[str, Any]) -> tuple[str, float]:
    name = max(indices, key=lambda name: np.nan_to_num(indices[name]))
    return name, 100 * np.nan_to_num(indices[name])


def _of_one_output(own: Any, output: str) -> str:
    if isinstance(own, OutputBounds):
        low, high = own.quantile(0.05)[0], own.quantile(0.95)[1]
        return f"The 5 % and 95 % quantiles of {output} stay within {low:.4g} to {high:.4g}."
    name, share = _leader(own.total if isinstance(own, SobolIndices) else own.indices)
    if share == 0:
        return f"Nothing was seen to change {output}."
    if isinstance(own, SobolIndices):
        return f"For {output}, {name} matters most: it has a part in {share:.0f} % of the variance."
    return (
        f"For {output}, knowing {name} better would narrow the bounds most, by up to {share:.0f} %."
    )


def answer(result: Result) -> str:
    """For a result that finished."""
    match result:
        case FailureProbability():
            return _probability(result)
        case FailureDistribution():
            return _distribution(result)
        case FailureBounds():
            return _bounds(result)
        case Posterior():
            return _posterior(result)
        case ModelComparison():
            return _comparison(result)
        case OptimalDesign():
            return _design(result)
        case FailureGradient():
            return _gradient(result)
        case FailureModes():
            return _modes(result)
        case OutputBounds() | SobolIndices() | PinchingIndices():
            return " ".join(_of_one_output(result[o], o) for o in result.outputs[:_MOST_NAMED])
    raise TypeError(f"There are no words for a {type(result).__name__}.")
