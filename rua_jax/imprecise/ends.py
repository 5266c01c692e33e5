"""Bounds whose two ends are each an estimate of one failure probability."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from rua_jax.execution.driver import when
from rua_jax.imprecise.box import random_sets
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.reliability.counting import invalid_samples_problem
from rua_jax.reliability.estimate import Estimate, Method, NanLog, Run
from rua_jax.reliability.outcome import FEW_FAILURES, estimate_interval
from rua_jax.reliability.probability import nan_example
from rua_jax.reliability.problem import Problem
from rua_jax.result import Status, first_fault, grave
from rua_jax.tracing import arrays
from rua_jax.variables.parameters import show_sample

NOTHING_VALID = (
    "No value tried for the unknowns gave valid distributions. Check that the ranges of "
    "parameters, moments and correlations can hold together."
)


class EstimatedBounds(FailureBounds):
    ends: tuple[Estimate, Estimate]
    nan_count: Any
    inner: Method = eqx.field(static=True)
    nan_example: str = eqx.field(static=True)

    def _interval(self, level: float) -> tuple[Any, Any]:
        lower, upper = (estimate_interval(end, level, "fail") for end in self.ends)
        return lower[0], upper[1]

    def _problem(self) -> str:
        if self.status == Status.BAD_PARAMETERS:
            return NOTHING_VALID
        if self.status == Status.NOT_A_NUMBER:
            remedy = 'on_nan="fail" to count them as failed' * ("fail" in self.inner._nan_rules)
            return invalid_samples_problem(self.nan_count, self.calls, self.nan_example, remedy)
        side = "upper" if self.ends[1].code == self.code else "lower"
        return f"At the {side} bound: {self.inner._advice[self.status]}"

    def _remarks(self) -> list[str]:
        remarks, upper = super()._remarks(), self.ends[1]
        if not self._finished():
            return remarks
        if self.ends[0].bound_only:
            remarks.append("At the lower bound no failure was reached, so it is given as 0.")
        if self.nan_count:
            remarks.append(f"{int(self.nan_count):,} samples were NaN, and count as failed.")
        if upper.trials and upper.failures < FEW_FAILURES:
            remarks.append(
                f"At the upper bound {upper.failures} of {upper.trials:,} samples failed, so use "
                f"its limit, not its estimate: pf < {self.interval()[1]:.3g} (95 %)."
            )
        return remarks


def describe_nan(problem: Problem, nans: NanLog, run: Run) -> str:
    """The sample, with the unknown parameters that it does not show."""
    if not (sample := nan_example(problem, nans, run)):
        return ""
    shown = {*problem.inputs, *(f"{name}.position" for name in random_sets(problem.inputs))}
    hidden = {name: value for name, value in problem.setting.theta.items() if name not in shown}
    return f"{sample}, with {show_sample(hidden)}" if hidden else sample


def swap_if(condition: Any, pair: tuple[Any, Any]) -> tuple[Any, Any]:
    return when(condition, lambda: pair[::-1], pair)


def settle(lower: Estimate, upper: Estimate) -> tuple[Estimate, Estimate]:
    """Without their samples. A lower end that never reached failure is a sound bound: zero."""
    xp, unreached = arrays(), lower.bound_only
    lower = lower._replace(
        pf=xp.where(unreached, 0.0, lower.pf), code=xp.where(unreached, 0, lower.code)
    )
    ends = (end._replace(kept=None) for end in (lower, upper))  # type: ignore[arg-type]
    return jax.tree.map(xp.asarray, tuple(ends))


def fields(ends: tuple[Estimate, Estimate], *faults: tuple[Any, Any]) -> dict[str, Any]:
    """What the two ends fix of a result. `faults` come before their own."""
    xp, (lower, upper) = arrays(), ends
    worst = [(grave(e.code), e.code) for e in (upper, lower)]
    lower_error, upper_error = (xp.where(e.pf > 0, e.pf * e.cov, np.float64(0)) for e in ends)
    return {
        "code": first_fault(*faults, *worst, (True, xp.maximum(lower.code, upper.code))),
        "lower": lower.pf,
        "upper": upper.pf,
        "lower_error": lower_error,
        "upper_error": upper_error,
        "ends": ends,
    }
