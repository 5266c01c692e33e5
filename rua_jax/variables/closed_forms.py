"""Families that NumPyro has and the public interface does not, each precise in both tails."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Bool

from rua_jax.errors import InputError
from rua_jax.kernels.scores import lower_score
from rua_jax.kernels.special import (
    LOG_HALF,
    Values,
    log_complement,
    log_ndtr,
    ndtr,
    normal_log_pdf,
    polynomial,
)
from rua_jax.tracing import concrete
from rua_jax.variables.distribution import Distribution, Native, Positive, as_parameters
from rua_jax.variables.parameters import as_numbers, show


class _Symmetric(Distribution):
    """Defined by the lower half of its standard form."""

    def __init__(self, *, location: Any, scale: Any) -> None:
        self.parameters = as_parameters(location=location, scale=scale)

    @abc.abstractmethod
    def _lower_quantile(self, u: Values) -> Values: ...

    @abc.abstractmethod
    def _lower_log_cdf(self, y: Values) -> Values: ...

    @abc.abstractmethod
    def _standard_log_density(self, y: Values) -> Values: ...

    def _native(self) -> Native:
        return self.parameters["location"], self.parameters["scale"]

    def _from_normal(self, u: Values, native: Native) -> Values:
        location, scale = native
        side = jnp.where(u > 0, -1.0, 1.0)
        return location + scale * side * self._lower_quantile(side * u)

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        location, scale = native
        y = (x - location) / scale
        near = self._lower_log_cdf(jnp.where(y > 0, -y, y))
        far = log_complement(near)
        return jnp.where(y > 0, far, near), jnp.where(y > 0, near, far)

    def _log_density(self, x: Values, native: Native) -> Values:
        location, scale = native
        return self._standard_log_density((x - location) / scale) - jnp.log(scale)


class Cauchy(_Symmetric):
    def _lower_quantile(self, u: Values) -> Values:
        return -1 / jnp.tan(jnp.pi * ndtr(u))

    def _lower_log_cdf(self, y: Values) -> Values:
        return jnp.log(jnp.arctan2(1.0, -y) / jnp.pi)

    def _standard_log_density(self, y: Values) -> Values:
        return -jnp.log1p(y**2) - math.log(math.pi)


class Laplace(_Symmetric):
    def _lower_quantile(self, u: Values) -> Values:
        return log_ndtr(u) - LOG_HALF

    def _lower_log_cdf(self, y: Values) -> Values:
        return y + LOG_HALF

    def _standard_log_density(self, y: Values) -> Values:
        return LOG_HALF - jnp.abs(y)


class Logistic(_Symmetric):
    def _lower_quantile(self, u: Values) -> Values:
        return log_ndtr(u) - log_ndtr(-u)

    def _lower_log_cdf(self, y: Values) -> Values:
        return jax.nn.log_sigmoid(y)

    def _standard_log_density(self, y: Values) -> Values:
        return jax.nn.log_sigmoid(y) + jax.nn.log_sigmoid(-y)


class _Half(Positive):
    def __init__(self, *, scale: Any) -> None:
        self.parameters = as_parameters(scale=scale)

    def _native(self) -> Native:
        return self.parameters["scale"]


class HalfNormal(_Half):
    def _from_normal(self, u: Values, native: Native) -> Values:
        # Near zero the normal quantile of (1 + p) / 2 would lose p, so use its series.
        linear = math.sqrt(math.pi / 2) * ndtr(u)
        series = linear * polynomial((1, 1 / 6, 7 / 120, 127 / 5040), linear**2)
        return native * jnp.where(linear < 0.02, series, -lower_score(log_ndtr(-u) + LOG_HALF))

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        return jnp.log(erf(x / native / math.sqrt(2))), log_ndtr(-x / native) - LOG_HALF

    def _log_density(self, x: Values, native: Native) -> Values:
        return normal_log_pdf(x / native) - jnp.log(native / 2)


class HalfCauchy(_Half):
    def _from_normal(self, u: Values, native: Native) -> Values:
        return native * jnp.sin(jnp.pi / 2 * ndtr(u)) / jnp.sin(jnp.pi / 2 * ndtr(-u))

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        below, above = jnp.arctan2(x, native), jnp.arctan2(native, x)
        return jnp.log(below * 2 / jnp.pi), jnp.log(above * 2 / jnp.pi)

    def _log_density(self, x: Values, native: Native) -> Values:
        return -jnp.log1p((x / native) ** 2) - jnp.log(native * jnp.pi / 2)


class MultivariateNormal(Distribution):
    """A vector variable, from the Cholesky factor of its covariance."""

    factor: Any

    def __init__(self, *, mean: Any, factor: Any) -> None:
        self.parameters = as_parameters(mean=mean)
        self.factor = as_numbers("the covariance", factor)

    def _check(self, name: str) -> None:
        super()._check(name)
        if concrete(self.factor) and not np.isfinite(self.factor).all():
            raise InputError(f"{name}: the covariance must be positive definite.")

    def _valid(self, native: Native) -> Bool[Array, "..."]:
        return super()._valid(native) & jnp.isfinite(self.factor).all()

    def _native(self) -> Native:
        return self.parameters["mean"]

    def _mixing(self) -> Any:
        return self.factor / ((self.factor**2).sum(axis=-1, keepdims=True)) ** 0.5

    def _from_normal(self, u: Values, native: Native) -> Values:
        return native + (self.factor * (u + jnp.zeros_like(native))[..., None, :]).sum(axis=-1)

    def _to_normal(self, x: Values, native: Native) -> Values:
        """Each element's own score. These are correlated, unlike the u of `_from_normal`."""
        return (x - native) / ((self.factor**2).sum(axis=-1)) ** 0.5

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        raise InputError("A MultivariateNormal has no cdf or sf.")

    def _log_density(self, x: Values, native: Native) -> Values:
        raise InputError("For the density of a MultivariateNormal, ask NumPyro's own object.")

    def __repr__(self) -> str:
        mean = show(self.parameters["mean"])
        return f"MultivariateNormal(mean={mean}, factor={' '.join(show(self.factor).split())})"
