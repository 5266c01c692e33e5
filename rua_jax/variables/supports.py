"""The values that a variable can take for some theta. Worked out on the host."""

from typing import Any, NamedTuple

import numpy as np

from rua_jax.variables.closed_forms import HalfCauchy, HalfNormal
from rua_jax.variables.distribution import Distribution, Positive
from rua_jax.variables.elementary import Exponential, Triangular
from rua_jax.variables.gamma_beta import Beta
from rua_jax.variables.monotone import Monotone
from rua_jax.variables.parameters import Conditional, Interval
from rua_jax.variables.truncated import Truncated


class Support(NamedTuple):
    """An end is open if the density there is zero or infinite, so that no measurement can be."""

    low: Any = -np.inf
    high: Any = np.inf
    open_low: Any = True
    open_high: Any = True

    def excludes(self, x: np.ndarray) -> np.ndarray:
        at_open_end = (x == self.low) & self.open_low | (x == self.high) & self.open_high
        return (x < self.low) | (x > self.high) | at_open_end


def _cut(base: Support, low: Any, high: Any) -> Support:
    return Support(
        np.maximum(base.low, low),
        np.minimum(base.high, high),
        base.open_low & (low <= base.low),
        base.open_high & (high >= base.high),
    )


def _mapped(variable: Monotone) -> Support:
    inner, own = variable._split(variable.parameters)
    if any(isinstance(value, Interval | Distribution | Conditional) for value in own.values()):
        return Support()
    base, falls = widest_support(inner), variable._falls(own)
    with np.errstate(all="ignore"):
        ends = [np.asarray(variable._forward(np.asarray(end), own)) for end in base[:2]]  # type: ignore[arg-type]
    return Support(
        np.minimum(*ends),
        np.maximum(*ends),
        np.where(falls, base.open_high, base.open_low),
        np.where(falls, base.open_low, base.open_high),
    )


def widest_support(value: Any) -> Support:
    """Of a variable or a parameter. It may be too wide, but is never too narrow."""
    if isinstance(value, Conditional):
        return Support()
    if isinstance(value, Interval):
        return Support(np.asarray(value.low), np.asarray(value.high), False, False)
    if not isinstance(value, Distribution):
        return Support(np.asarray(value), np.asarray(value), False, False)
    if isinstance(value, Monotone):
        return _mapped(value)
    p = value.parameters
    low = widest_support(p["low"]).low if "low" in p else -np.inf
    high = widest_support(p["high"]).high if "high" in p else np.inf
    if isinstance(value, Truncated):
        return _cut(widest_support(value._base(p)), low, high)
    if isinstance(value, Triangular):
        mode = widest_support(p["mode"])
        return Support(low, high, mode.low > low, mode.high < high)
    if "low" in p:
        return Support(low, high, isinstance(value, Beta), isinstance(value, Beta))
    dense_at_zero = isinstance(value, Exponential | HalfNormal | HalfCauchy)
    # The remaining families have ends that none of their parameters moves.
    low, high = map(np.asarray, value._support(()))
    vanishing = isinstance(value, Positive) and not dense_at_zero
    return Support(low, high, vanishing | np.isinf(low), np.isinf(high))
