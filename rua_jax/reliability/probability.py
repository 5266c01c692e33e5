"""`failure_probability` and its result."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from rua_jax.errors import InputError, fraction, one_of
from rua_jax.reliability import monte_carlo
from rua_jax.reliability.counting import (
    component_names,
    describe_draw,
    invalid_samples_problem,
    limit_state,
)
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.result import Result, Status, check_throw, conclude, first_fault, table
from rua_jax.tracing import Key, as_stream, concrete, tracing
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample

_FEW_FAILURES = 10


def credible_interval(failures: Any, samples: Any, level: float) -> tuple[Any, Any]:
    """Equal tails of Beta(failures + 1, samples - failures + 1), the posterior of a flat prior.

    With no failure, or no survivor, it is one-sided, since the density peaks at the end.
    """
    from scipy.special import betaincinv

    outside = 1 - level
    below = np.where(failures == 0, 0.0, np.where(failures == samples, outside, outside / 2))
    a, b = np.asarray(failures) + 1.0, np.asarray(samples) - failures + 1.0
    return betaincinv(a, b, below), betaincinv(a, b, 1 - (outside - below))


class FailureProbability(Result):
    """`failures` of `calls` samples had g <= 0, and `nan_count` others had no value."""

    failures: Any
    nan_count: Any
    component_failures: Any
    component_names: tuple[str, ...] = eqx.field(static=True)
    on_nan: str = eqx.field(static=True)
    nan_example: str = eqx.field(static=True)

    def _share(self, count: Any) -> Any:
        if not concrete(count):
            return count / self.calls
        with np.errstate(invalid="ignore"):
            share = np.divide(np.asarray(count), np.asarray(self.calls))
        return share if share.ndim else float(share)

    @property
    def pf(self) -> Any:
        """The share of samples that failed. One without a value is never counted as safe."""
        return self._share(self.failures + self.nan_count)

    @property
    def bounds(self) -> tuple[Any, Any]:
        """pf if every sample without a value was safe, and if every one failed."""
        return self._share(self.failures), self.pf

    @property
    def beta(self) -> Any:
        """The reliability index, -Phi^-1(pf)."""
        if not concrete(self.pf):
            return -ndtri(self.pf)
        from scipy import special

        return -special.ndtri(self.pf)

    @property
    def cov(self) -> Any:
        """The coefficient of variation of `pf`; infinite if nothing failed."""
        xp: Any = np if concrete(self.pf) else jnp
        with np.errstate(divide="ignore", invalid="ignore"):
            return xp.sqrt(xp.divide(1 - self.pf, self.failures + self.nan_count))

    @property
    def components(self) -> dict[str, Any]:
        """The failure probability of each component of a series system."""
        return {
            name: self._share(self.component_failures[..., k] + self.nan_count)
            for k, name in enumerate(self.component_names)
        }

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The credible interval of pf. It is computed on the host, so call it outside `jit`."""
        level = fraction("level", level)
        if not concrete(self.failures):
            raise InputError("interval cannot be traced: return the result, and call it outside.")
        most = np.asarray(self.failures + self.nan_count)
        least = most if self.on_nan == "fail" else np.asarray(self.failures)
        ends = (credible_interval(m, self.calls, level)[k] for k, m in enumerate((least, most)))
        low, high = (end if np.ndim(end) else float(end) for end in ends)
        return low, high

    def _problem(self) -> str:
        if self.status == Status.BAD_PARAMETERS:
            return (
                "A parameter or correlation is out of range: state the Inputs outside jit to see."
            )
        remedies = 'on_nan="fail" to count them as failed or on_nan="bound" for both bounds'
        return invalid_samples_problem(self.nan_count, self.calls, self.nan_example, remedies)

    def _remarks(self) -> list[str]:
        remarks = []
        if self.ok and self.nan_count:
            treated = "count as failed" if self.on_nan == "fail" else "widen the interval"
            remarks.append(f"{int(self.nan_count):,} samples were NaN, and {treated}.")
        if self.ok and (count := self.failures + self.nan_count) < _FEW_FAILURES:
            seen = f"Only {count} of the samples failed" if count else "No sample failed"
            bound = self.interval(0.95)[1]
            remarks.append(f"{seen}, so use the bound, not the estimate: pf < {bound:.3g} (95 %).")
        return remarks

    def _table(self) -> str:
        rows = [
            ("pf", f"{self.pf:.4g}"),
            ("95 % interval", "[{:.4g}, {:.4g}]".format(*self.interval(0.95))),
            ("beta", f"{self.beta:.4g}"),
            ("cov", f"{self.cov:.2g}"),
        ]
        if self.nan_count and self.on_nan != "fail":
            rows.append(("bounds", "[{:.4g}, {:.4g}]".format(*self.bounds)))
        if len(self.component_names) > 1:
            rows += [(f"pf of {name}", f"{pf:.4g}") for name, pf in self.components.items()]
        return table(rows)


def failure_probability(
    g: Callable[[Sample], Any],
    inputs: Inputs,
    method: MonteCarlo | None = None,
    *,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> FailureProbability:
    """P(g(x) <= 0). A `g` that returns a mapping or a vector is a series system.

    Where g is NaN, `on_nan` raises an `"error"`, counts the sample as a `"fail"`, or gives the
    `"bound"` for either reading. With `throw=False` an untrustworthy result is returned, not
    raised; that form works under `jit` and `vmap`.
    """
    inputs = current_inputs(inputs)
    inputs._require_known("failure_probability")
    method = MonteCarlo() if method is None else method
    if not isinstance(method, MonteCarlo):
        raise InputError(f"failure_probability takes rua.MonteCarlo(), not {method!r}.")
    one_of("on_nan", on_nan, ("error", "fail", "bound"))
    check_throw(throw)
    model, stream = limit_state(g, inputs), as_stream(key)
    problem = monte_carlo.pose(model, inputs, stream)
    drawn, tally = monte_carlo.run(method, problem, progress)
    example = ""
    if not tracing() and tally.invalid:
        example = describe_draw(inputs, {}, stream, tally.after_last_invalid - 1)
    result = FailureProbability(
        code=first_fault(
            (~problem.setting.valid, Status.BAD_PARAMETERS),
            ((tally.invalid > 0) & (on_nan == "error"), Status.NOT_A_NUMBER),
        ),
        calls=drawn,
        failures=tally.failed,
        nan_count=tally.invalid,
        component_failures=tally.by_component,
        component_names=component_names(model),
        on_nan=on_nan,
        nan_example=example,
    )
    return conclude(result, throw)
