"""What all distributions share: parameters that may be unknown, checks, and the five functions."""

import abc
import copy
import functools
import itertools
import sys
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool

from rua_jax.errors import InputError
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.far_tails import score_from_tails
from rua_jax.kernels.special import Values
from rua_jax.tracing import concrete
from rua_jax.variables.parameters import (
    Conditional,
    Interval,
    Numbers,
    as_numbers,
    common_shape,
    show,
)

# A test that is true where a rule is broken, and the rule. NaN, for "not known", breaks none.
Fault = tuple[Any, str]
# A family's own parameters, computed once from those that the user gave.
Native = Any

_POSITIVE = ("std", "log_std", "scale", "shape", "rate", "df", "alpha", "beta")


def from_numpyro(what: str, value: Any) -> Any:
    """Our form of a NumPyro distribution; anything else as it is."""
    # Whoever holds one has imported NumPyro already, and nobody else should wait for that.
    if not isinstance(value, getattr(sys.modules.get("numpyro.distributions"), "Distribution", ())):
        return value
    from rua_jax.variables.numpyro_distributions import convert

    try:
        return convert(value)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def as_parameter(what: str, value: Any) -> Any:
    value = from_numpyro(what, value)
    if isinstance(value, Interval | Distribution | Conditional):
        return value
    return Conditional(value) if callable(value) else as_numbers(what, value)


def as_parameters(**given: Any) -> dict[str, Any]:
    return {key: as_parameter(key, value) for key, value in given.items()}


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    """The shape of a parameter or variable, leaving out what conditional parameters add."""
    if isinstance(value, Interval):
        return value._shape(name)
    if isinstance(value, Distribution):
        return common_shape(name, [shape_of(name, part) for part in value.parameters.values()])
    return () if isinstance(value, Conditional) else np.shape(value)


class Distribution(eqx.Module):
    """A parameter is a number, an array, an `Interval`, a prior, or a function of the sample.

    Parameters are checked when the distribution joins an `Inputs` or is first used, so that the
    error can name the variable.
    """

    parameters: dict[str, Any]

    # Whether `_from_uniform` exists, and spares an independent variable the normal transform.
    _direct: ClassVar[bool] = False
    # Whether it has no one distribution even given its parameters, so that it can only be bounded.
    _only_bounded: ClassVar[bool] = False
    # If its parameters only shift and stretch it, the native form of one member of the family.
    _standard: ClassVar[Native] = None

    def from_normal(self, u: Numbers) -> Values:
        """The value with the same tail probabilities as the standard normal value `u`."""
        return self._checked("quantile", u)

    def icdf(self, p: Numbers) -> Values:
        """The quantile function. For the far upper tail use `from_normal`."""
        return self.from_normal(ndtri(as_numbers("p", p)))

    def cdf(self, x: Numbers) -> Values:
        """P(X <= x)."""
        return jnp.exp(self._checked("log_cdf", x))

    def sf(self, x: Numbers) -> Values:
        """P(X > x), precise where it is small."""
        return jnp.exp(self._checked("log_sf", x))

    def log_prob(self, x: Numbers) -> Values:
        """The logarithm of the density."""
        return self._checked("log_density", x)

    @abc.abstractmethod
    def _native(self) -> Native: ...

    @abc.abstractmethod
    def _from_normal(self, u: Values, native: Native) -> Values: ...

    @abc.abstractmethod
    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        """log cdf and log sf, strictly inside the support."""

    @abc.abstractmethod
    def _log_density(self, x: Values, native: Native) -> Values:
        """Inside the support, its ends included."""

    def _from_uniform(self, p: Values, native: Native) -> Values:
        raise NotImplementedError

    def _to_normal(self, x: Values, native: Native) -> Values:
        """The inverse of `_from_normal`, element by element. Infinite outside the open support."""
        inside, below, above = self._inside(x, native)
        score = score_from_tails(*self._far_log_tails(inside, native))
        score = jnp.where(jnp.abs(score) > self._farthest_score(), jnp.nan, score)
        return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, score))

    def _far_log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        """`_log_tails`, finite even where a tail probability underflows."""
        return self._log_tails(x, native)

    def _farthest_score(self) -> float:
        """How far out the tails are precise enough to give a normal score."""
        return np.inf

    def _mixing(self) -> Any:
        """For a vector with dependent elements, the Cholesky factor of their correlations."""
        return None

    def _support(self, native: Native) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        faults = [(p[key] <= 0, f"{key} must be above 0") for key in _POSITIVE if key in p]
        if "low" in p and "high" in p:
            faults.append((p["low"] >= p["high"], "low must be below high"))
        return faults

    def _valid(self, native: Native) -> Bool[Array, "..."]:
        """Whether the rules hold, for values that could not be checked beforehand."""
        broken = [test for test, _ in self._faults(self.parameters)]
        broken += [~jnp.isfinite(value) for value in self.parameters.values()]
        return ~functools.reduce(jnp.logical_or, broken)

    def _with(self, parameters: Mapping[str, Any]) -> Self:
        changed = copy.copy(self)
        object.__setattr__(changed, "parameters", dict(parameters))
        return changed

    def _known(self) -> bool:
        return not any(isinstance(value, eqx.Module) for value in self.parameters.values())

    def _check(self, name: str) -> None:
        shape_of(name, self)
        choices = []
        for key, value in self.parameters.items():
            if isinstance(value, Distribution) and value._only_bounded:
                raise InputError(f"{name}: {key} can be an Interval or Fuzzy, but not {value}.")
            if isinstance(value, Interval | Distribution):
                value._check(f"{name}.{key}")
            if isinstance(value, Distribution | Conditional) or not concrete(value):
                choices.append([np.float64(np.nan)])
            elif isinstance(value, Interval):
                # The ends have no prior weight, so std=Interval(0, 1) is fine.
                ends = value.low, value.high
                choices.append([np.nextafter(*ends), np.nextafter(*ends[::-1])])
            elif np.isfinite(value).all():
                choices.append([value])
            else:
                raise InputError(f"{name}: {key} must be finite; got {self}.")
        for corner in itertools.product(*choices):
            with np.errstate(all="ignore"):
                faults = self._faults(dict(zip(self.parameters, corner, strict=True)))
            for broken, rule in faults:
                if np.any(broken):
                    raise InputError(f"{name}: {rule}; got {self}.")

    def _inside(self, x: Values, native: Native) -> tuple[Values, Array, Array]:
        """x with a harmless stand-in outside the open support, which keeps gradients finite."""
        low, high = self._support(native)
        below, above = x <= low, x >= high
        bounded = jnp.where(jnp.isfinite(low), low, jnp.minimum(high, 1.0) - 2)
        stand_in = jnp.where(jnp.isfinite(high), (bounded + high) / 2, bounded + 1)
        return jnp.where(below | above, stand_in, x), below, above

    def _log_tails_anywhere(self, x: Values, native: Native) -> tuple[Values, Values]:
        x, below, above = self._inside(x, native)
        log_cdf, log_sf = self._log_tails(x, native)
        return (
            jnp.where(below, -jnp.inf, jnp.where(above, 0.0, log_cdf)),
            jnp.where(above, -jnp.inf, jnp.where(below, 0.0, log_sf)),
        )

    def _log_density_anywhere(self, x: Values, native: Native) -> Values:
        low, high = self._support(native)
        outside = (x < low) | (x > high) | jnp.isinf(x)
        inside = jnp.where(outside, self._inside(x, native)[0], x)
        return jnp.where(outside, -jnp.inf, self._log_density(inside, native))

    def _checked(self, function: str, argument: Numbers) -> Values:
        name = type(self).__name__
        self._check(name)
        if not self._known():
            raise InputError(f"{self} has unknown or conditional parameters: use it in an Inputs.")
        return _evaluate(self, function, as_numbers(f"The argument of {name}", argument))

    def __repr__(self) -> str:
        listed = ", ".join(f"{key}={show(value)}" for key, value in self.parameters.items())
        return f"{type(self).__name__}({listed})"


@filter_jit
def _evaluate(distribution: Distribution, function: str, x: Values) -> Values:
    native = distribution._native()
    low, high = distribution._support(native)
    if function == "quantile":
        value = distribution._from_normal(jnp.where(jnp.isinf(x), 0.0, x), native)
        value = jnp.where(jnp.isinf(x), jnp.where(x > 0, high, low), value)
    elif function == "log_density":
        value = distribution._log_density_anywhere(x, native)
    else:
        value = distribution._log_tails_anywhere(x, native)[function == "log_sf"]
    return jnp.where(distribution._valid(native) & ~jnp.isnan(x), value, jnp.nan)


class Positive(Distribution):
    """A family on x > 0."""

    def _support(self, native: Native) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        mean = [(p["mean"] <= 0, "mean must be above 0")] if "mean" in p else []
        return super()._faults(p) + mean
