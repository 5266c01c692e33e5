"""A distribution cut to a range."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from rua_jax.errors import InputError
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.special import Values, log_complement, log_ndtr
from rua_jax.kernels.tails import normal_from_log_tails
from rua_jax.tracing import concrete
from rua_jax.variables.distribution import Distribution, Fault, Native, as_parameters, from_numpyro
from rua_jax.variables.parameters import show
from rua_jax.variables.staircase import Staircase

Tails = tuple[Any, Any]

_ENDS = {"low": -np.inf, "high": np.inf}


def _log_mass(start: Tails, end: Tails) -> Values:
    """The log probability between two points, from their log tails on the thinner side."""
    lower = end[0] < start[1]
    outer, inner = jnp.where(lower, end[0], start[1]), jnp.where(lower, start[0], end[1])
    return outer + log_complement(jnp.minimum(jnp.maximum(inner, outer - 800) - outer, 0.0))


def _within(here: Tails, start: Tails, end: Tails) -> Tails:
    """The log tails at a point, given that the variable lies between two others."""
    total = _log_mass(start, end)
    return _log_mass(start, here) - total, _log_mass(here, end) - total


class Truncated(Distribution):
    """`distribution` given low <= x <= high. Its parameters are those before the cut."""

    # The family alone. Its parameters are kept with the limits, so that any may be unknown.
    family: Distribution

    def __init__(self, distribution: Distribution, *, low: Any = None, high: Any = None) -> None:
        distribution = from_numpyro("Truncated", distribution)
        if not isinstance(distribution, Distribution):
            raise InputError(f"Truncated needs a distribution to cut, not {distribution!r}.")
        if isinstance(distribution, Staircase) or distribution._only_bounded:
            kind = type(distribution).__name__
            raise InputError(f"A {kind} cannot be truncated: give it a narrower low and high.")
        if distribution._mixing() is not None:
            raise InputError("A vector with dependent elements cannot be truncated.")
        ends = {
            key: value
            for key, value in {"low": low, "high": high}.items()
            if value is not None and not (isinstance(value, float) and value == _ENDS[key])
        }
        inner = {
            f"base.{key}" if key.endswith(tuple(_ENDS)) else key: value
            for key, value in distribution.parameters.items()
        }
        self.parameters = inner | as_parameters(**ends)
        self.family = distribution._with({})

    def _base(self, p: Mapping[str, Any]) -> Distribution:
        return self.family._with(
            {key.removeprefix("base."): value for key, value in p.items() if key not in _ENDS}
        )

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        ends = {key: p[key] for key in _ENDS if key in p}
        return self.family._faults(self._base(p).parameters) + super()._faults(ends)

    def _check(self, name: str) -> None:
        super()._check(name)
        self._base(self.parameters)._check(name)
        if self._known() and concrete(self):
            with jax.core.eval_context():
                if not np.all(_has_mass(self)):
                    raise InputError(f"{name}: no probability lies in the range of {self}.")

    def _valid(self, native: Native) -> Bool[Array, "..."]:
        base = self._base(self.parameters)._valid(native[0])
        return super()._valid(native) & base & jnp.isfinite(_log_mass(native[1], native[2]))

    def _native(self) -> Native:
        p = self.parameters
        inner = self._base(p)._native()
        start: Tails = (-np.inf, 0.0)
        end: Tails = (0.0, -np.inf)
        low, high = self.family._support(inner)
        if "low" in p:
            start, low = (
                self.family._log_tails_anywhere(p["low"], inner),
                jnp.maximum(low, p["low"]),
            )
        if "high" in p:
            end, high = (
                self.family._log_tails_anywhere(p["high"], inner),
                jnp.minimum(high, p["high"]),
            )
        return inner, start, end, low, high

    def _support(self, native: Native) -> tuple[Any, Any]:
        return native[3:]

    def _from_normal(self, u: Values, native: Native) -> Values:
        inner, start, end, low, high = native
        # Each tail is a weighted mean of its values at the two ends, so nothing cancels.
        below, above = log_ndtr(u), log_ndtr(-u)
        score = normal_from_log_tails(
            jnp.logaddexp(start[0] + above, end[0] + below),
            jnp.logaddexp(start[1] + above, end[1] + below),
        )
        return jnp.clip(self.family._from_normal(score, inner), low, high)

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        return _within(self.family._log_tails(x, native[0]), *native[1:3])

    def _far_log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        return _within(self.family._far_log_tails(x, native[0]), *native[1:3])

    def _farthest_score(self) -> float:
        return self.family._farthest_score()

    def _log_density(self, x: Values, native: Native) -> Values:
        inner, start, end, _, _ = native
        return self.family._log_density(x, inner) - _log_mass(start, end)

    def __repr__(self) -> str:
        p = self.parameters
        ends = "".join(f", {key}={show(p[key])}" for key in _ENDS if key in p)
        return f"Truncated({self._base(p)}{ends})"


@filter_jit
def _has_mass(distribution: Truncated) -> Bool[Array, "..."]:
    return distribution._valid(distribution._native())
