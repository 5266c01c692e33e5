"""Bounds whose two ends are each an estimate of one failure probability."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from rua_jax.execution.driver import when
from rua_jax.imprecise.faults import NAN_REMEDY, NOTHING_VALID, counted_as_failed
from rua_jax.imprecise.outcome import FailureBounds
from rua_jax.reliability.counting import invalid_samples_problem
from rua_jax.reliability.estimate import Estimate, Method
from rua_jax.reliability.outcome import FEW_FAILURES, estimate_interval
from rua_jax.result import Status, first_fault, grave
from rua_jax.tracing import arrays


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
            remedy = NAN_REMEDY * ("fail" in self.inner._nan_rules)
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
            remarks.append(counted_as_failed(self.nan_count))
        if upper.trials and upper.failures < FEW_FAILURES:
            remarks.append(
                f"At the upper bound {upper.failures} of {upper.trials:,} samples failed, so use "
                f"its limit, not its estimate: pf < {self.interval()[1]:.3g} (95 %)."
            )
        return remarks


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
