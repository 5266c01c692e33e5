"""The ordinary case: fixed unknowns, seen through independent normal measurement errors."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array

from rua_jax.calibration.fixed import as_sample
from rua_jax.calibration.observations import Outputs, Real, only_real
from rua_jax.calibration.simulation import stack_rows
from rua_jax.errors import InputError, suggest
from rua_jax.execution.model import Model
from rua_jax.kernels import random
from rua_jax.tracing import arrays, concrete
from rua_jax.variables.distribution import Distribution, as_parameter, shape_of
from rua_jax.variables.elementary import LogNormal
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Conditional, Interval
from rua_jax.variables.unknowns import Theta

# The default prior of an error: a hundredth of the data's size, give or take a factor of 50.
_TYPICAL_SHARE, _LOG_STD = 0.01, 4.0


def error_name(output: str) -> str:
    return f"std({output})"


class GaussianError(eqx.Module):
    """Each measurement is the model's output plus an independent normal error.

    `std` is a number, an `Interval`, a prior, or a mapping from output to one of them. Where it is
    not given it is inferred, for each output, as the unknown `std(name)`.
    """

    std: Any

    def __init__(self, std: Any = None) -> None:
        if isinstance(std, Mapping):
            self.std = {name: _checked(error_name(name), value) for name, value in std.items()}
        else:
            self.std = None if std is None else _checked("std", std)

    def _stated(self, data: Mapping[str, Any]) -> dict[str, Any]:
        return self.std if isinstance(self.std, dict) else dict.fromkeys(data, self.std)

    def _check(self, data: Mapping[str, Any]) -> None:
        stated = self._stated(data)
        for name in stated:
            if name not in data:
                raise InputError(f"std: {name!r} is not a measured output. {suggest(name, data)}")
        for name, values in data.items():
            silent = values.size < 3 or (concrete(values) and not values.any())
            if silent and stated.get(name) is None:
                raise InputError(
                    f"The data for {name!r} are too few to show their own error. State it, as "
                    "likelihood=rua.GaussianError(std=...)."
                )

    def _with_errors(self, inputs: Inputs, data: Mapping[str, Any], real: Real) -> Inputs:
        """The inputs, and each output's error among them. The data's last axis is the specimen."""
        stated = self._stated(data)
        errors = {}
        for name, values in data.items():
            std = _default_prior(values, real) if stated.get(name) is None else stated[name]
            if error_name(name) in inputs.names:
                raise InputError(f"{error_name(name)!r} names both an input and an error.")
            if shape_of("std", std) not in ((), values.shape[:-1]):
                raise InputError(
                    f"std must be single, or have the shape {values.shape[:-1]} of {name!r}."
                )
            errors[error_name(name)] = std
        correlation = dict(inputs.correlation._items())
        return Inputs(dict(inputs.items()) | errors, correlation=correlation, copula=inputs.copula)


def _checked(name: str, value: Any) -> Any:
    std = as_parameter(name, value)
    if isinstance(std, Conditional):
        raise InputError(f"{name} must be a number, an Interval or a prior, not a function.")
    if isinstance(std, Interval | Distribution):
        std._check(name)
    if isinstance(std, Distribution) or not concrete(std):
        return std
    low, high = (std.low, std.high) if isinstance(std, Interval) else (std, std)
    if not np.all((low >= 0) & (high > 0) & (high < np.inf)):
        raise InputError(f"{name} must be finite and above 0, not {value!r}.")
    return std


def _default_prior(values: Any, real: Real) -> LogNormal:
    size = arrays().sqrt((values**2).mean(where=True if real is None else real))
    return LogNormal.from_log(log_mean=arrays().log(_TYPICAL_SHARE * size), log_std=_LOG_STD)


class Measurements(eqx.Module):
    """The first `used` specimens are already in the posterior that an update starts from."""

    model: Model
    observed: Outputs
    real: Real
    names: tuple[str, ...] = eqx.field(static=True)
    used: int = eqx.field(static=True)

    def expected(self, prior: Inputs, values: Theta) -> tuple[Outputs, Outputs]:
        """The outputs and their errors, as single columns."""
        x = as_sample(prior, values)
        errors = {name: x[error_name(name)] for name in self.names}
        y = self.model({name: x[name] for name in prior if name not in map(error_name, errors)})
        return (
            stack_rows({name: y[name][None] for name in self.names}, self.names),
            stack_rows(
                {n: jnp.broadcast_to(e, y[n].shape)[None] for n, e in errors.items()}, self.names
            ),
        )

    def __call__(self, prior: Inputs, values: Theta) -> tuple[Array, Any]:
        y, std = self.expected(prior, values)
        terms = only_real(norm.logpdf(self.observed, y, std).sum(axis=0), self.real)
        terms = jnp.where((std > 0).all(), terms, -jnp.inf)
        terms = jnp.where(jnp.isfinite(y).all(), terms, jnp.nan)
        return terms[self.used :].sum(), terms[: self.used].sum() if self.used else None

    def replicate(self, prior: Inputs, stream: random.Stream, row: Any) -> tuple[Outputs, Array]:
        """A new data set."""
        values, number = row
        y, std = self.expected(prior, values)
        noise = random.normal(random.substream(stream, number), self.observed.shape)
        return y + std * noise, ~jnp.isfinite(y).all()
