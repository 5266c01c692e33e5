"""The extreme value distributions. Each is a function of the standard Gumbel variable."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, xlogy

from rua_jax.kernels.roots import concave_root
from rua_jax.kernels.special import Values, log, log_complement, log_log_ndtr, polynomial
from rua_jax.variables.distribution import Distribution, Native, Positive, as_parameters

_GUMBEL_STD = math.pi / math.sqrt(6)
_ZETA = {2: math.pi**2 / 6, 3: 1.2020569031595942, 4: math.pi**4 / 90, 5: 1.03692775514337}
_SPREAD_SERIES = tuple((-1) ** n * zeta * (2**n - 2) / n for n, zeta in _ZETA.items())


def _gumbel_log_tails(y: Values) -> tuple[Values, Values]:
    far = y > 40
    return -jnp.exp(-y), jnp.where(far, -y, log_complement(-jnp.exp(-jnp.where(far, 0.0, y))))


def _log_spread(power: Values) -> Values:
    """log log(1 + cov^2) of a standard exponential variable raised to `power`."""
    small = jnp.abs(power) < 2e-3  # here the two log gammas cancel
    series = power**2 * polynomial(_SPREAD_SERIES, power)
    return jnp.log(jnp.where(small, series, gammaln(1 + 2 * power) - 2 * gammaln(1 + power)))


class Gumbel(Distribution):
    """The distribution of largest values, type I."""

    _direct: ClassVar[bool] = True
    _standard: ClassVar[Native] = (0.0, 1.0)

    def __init__(self, *, mean: Any, std: Any) -> None:
        self.parameters = as_parameters(mean=mean, std=std)

    @classmethod
    def from_location_scale(cls, *, location: Any, scale: Any) -> Self:
        """cdf(x) = exp(-exp(-(x - location) / scale))."""
        return cls(mean=0, std=1)._with(as_parameters(location=location, scale=scale))

    def _native(self) -> Native:
        p = self.parameters
        if "scale" in p:
            return p["location"], p["scale"]
        scale = p["std"] / _GUMBEL_STD
        return p["mean"] - np.euler_gamma * scale, scale

    def _from_normal(self, u: Values, native: Native) -> Values:
        location, scale = native
        return location - scale * log_log_ndtr(u)

    def _from_uniform(self, p: Values, native: Native) -> Values:
        location, scale = native
        return location - scale * log(-log(p))

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        location, scale = native
        return _gumbel_log_tails((x - location) / scale)

    def _log_density(self, x: Values, native: Native) -> Values:
        location, scale = native
        y = (x - location) / scale
        return -y - jnp.exp(-y) - log(scale)


class _PowerOfExponential(Positive):
    """x = scale * E^power for a standard exponential E, with power = +-1 / shape."""

    _direct: ClassVar[bool] = True
    _sign: ClassVar[int]

    def __init__(self, *, mean: Any, std: Any) -> None:
        self.parameters = as_parameters(mean=mean, std=std)

    @classmethod
    def from_shape_scale(cls, *, shape: Any, scale: Any) -> Self:
        """From the native parameters, as in the CDF that the class states."""
        return cls(mean=1, std=1)._with(as_parameters(shape=shape, scale=scale))

    def _power(self, y: Values) -> Values:
        """Maps the real line onto the powers that have a variance."""
        return jnp.exp(y) if self._sign > 0 else -0.5 * jax.nn.sigmoid(y)

    def _native(self) -> Native:
        p = self.parameters
        if "shape" in p:
            return self._sign / p["shape"], p["scale"]
        target = jnp.log(jnp.log1p((p["std"] / p["mean"]) ** 2))
        start = lax.stop_gradient(target / 2 - 0.5)
        power = self._power(concave_root(lambda y: _log_spread(self._power(y)) - target, start))
        return power, p["mean"] * jnp.exp(-gammaln(1 + power))

    def _from_normal(self, u: Values, native: Native) -> Values:
        power, scale = native
        return scale * jnp.exp(power * log_log_ndtr(-self._sign * u))

    def _from_uniform(self, p: Values, native: Native) -> Values:
        power, scale = native
        return scale * jnp.exp(power * log(-log(1 - p if self._sign > 0 else p)))

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        power, scale = native
        first, second = _gumbel_log_tails(-log(x / scale) / power)
        return (second, first) if self._sign > 0 else (first, second)

    def _log_density(self, x: Values, native: Native) -> Values:
        power, scale = native
        exponential = jnp.exp(log(x / scale) / power)
        value = xlogy(1 / power - 1, x / scale) - exponential - log(scale * jnp.abs(power))
        return jnp.where(jnp.isinf(exponential), -jnp.inf, value)


class Weibull(_PowerOfExponential):
    """The distribution of smallest values on x > 0: sf(x) = exp(-(x / scale)^shape)."""

    _sign: ClassVar[int] = 1


class Frechet(_PowerOfExponential):
    """The distribution of largest values, type II: cdf(x) = exp(-(x / scale)^-shape)."""

    _sign: ClassVar[int] = -1
