"""The normal, lognormal, uniform, exponential and triangular distributions."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp

from rua_jax.kernels.special import (
    Values,
    log,
    log1p,
    log_complement,
    log_ndtr,
    ndtr,
    normal_log_pdf,
)
from rua_jax.variables.distribution import Distribution, Fault, Native, Positive, as_parameters


class Normal(Distribution):
    """The normal distribution, by its `mean` and standard deviation `std`."""

    _standard: ClassVar[Native] = (0.0, 1.0)

    def __init__(self, *, mean: Any, std: Any) -> None:
        self.parameters = as_parameters(mean=mean, std=std)

    def _native(self) -> Native:
        return self.parameters["mean"], self.parameters["std"]

    def _from_normal(self, u: Values, native: Native) -> Values:
        mean, std = native
        return mean + std * u

    def _to_normal(self, x: Values, native: Native) -> Values:
        mean, std = native
        return (x - mean) / std

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        mean, std = native
        return log_ndtr((x - mean) / std), log_ndtr((mean - x) / std)

    def _log_density(self, x: Values, native: Native) -> Values:
        mean, std = native
        return normal_log_pdf((x - mean) / std) - jnp.log(std)


class LogNormal(Positive):
    """`mean` and `std` are those of the variable itself, not of its logarithm."""

    def __init__(self, *, mean: Any, std: Any) -> None:
        self.parameters = as_parameters(mean=mean, std=std)

    @classmethod
    def from_log(cls, *, log_mean: Any, log_std: Any) -> Self:
        """From the mean and standard deviation of log(x)."""
        return cls(mean=1, std=1)._with(as_parameters(log_mean=log_mean, log_std=log_std))

    def _native(self) -> Native:
        """log(x / scale) is normal. The median as scale would cost a conditional one a root."""
        p = self.parameters
        if "log_mean" in p:
            return jnp.exp(p["log_mean"]), p["log_std"], jnp.zeros_like(p["log_std"])
        log_variance = log1p((p["std"] / p["mean"]) ** 2)
        return p["mean"], jnp.sqrt(log_variance), -log_variance / 2

    def _from_normal(self, u: Values, native: Native) -> Values:
        scale, log_std, centre = native
        return scale * jnp.exp(centre + log_std * u)

    def _to_normal(self, x: Values, native: Native) -> Values:
        scale, log_std, centre = native
        return (log(jnp.maximum(x, 0.0) / scale) - centre) / log_std

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        u = self._to_normal(x, native)
        return log_ndtr(u), log_ndtr(-u)

    def _log_density(self, x: Values, native: Native) -> Values:
        value = normal_log_pdf(self._to_normal(x, native)) - log(x * native[1])
        return jnp.where(x > 0, value, -jnp.inf)


def uniform_from_normal(u: Values, low: Any, high: Any) -> Values:
    """Measured from the nearer end, so that an end at zero is approached with full precision."""
    tail = (high - low) * ndtr(jnp.where(u > 0, -u, u))
    return jnp.where(u > 0, high - tail, low + tail)


class Uniform(Distribution):
    """Equally likely anywhere from `low` to `high`. For a range alone, use `Interval`."""

    _direct: ClassVar[bool] = True
    _standard: ClassVar[Native] = (0.0, 1.0)

    def __init__(self, *, low: Any, high: Any) -> None:
        self.parameters = as_parameters(low=low, high=high)

    def _native(self) -> Native:
        return self.parameters["low"], self.parameters["high"]

    def _support(self, native: Native) -> tuple[Any, Any]:
        return native

    def _from_normal(self, u: Values, native: Native) -> Values:
        return uniform_from_normal(u, *native)

    def _from_uniform(self, p: Values, native: Native) -> Values:
        low, high = native
        return low + (high - low) * p

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        low, high = native
        return log((x - low) / (high - low)), log((high - x) / (high - low))

    def _log_density(self, x: Values, native: Native) -> Values:
        low, high = native
        return jnp.zeros_like(x) - log(high - low)


class Exponential(Positive):
    """On the positive numbers, with mean 1 / `rate`."""

    _direct: ClassVar[bool] = True
    _standard: ClassVar[Native] = 1.0

    def __init__(self, *, rate: Any) -> None:
        self.parameters = as_parameters(rate=rate)

    def _native(self) -> Native:
        return self.parameters["rate"]

    def _from_normal(self, u: Values, native: Native) -> Values:
        return -log_ndtr(-u) / native

    def _from_uniform(self, p: Values, native: Native) -> Values:
        return -log(1 - p) / native

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        return log_complement(-native * x), -native * x

    def _log_density(self, x: Values, native: Native) -> Values:
        return log(native) - native * x


class Triangular(Distribution):
    """A density that rises in a line from `low` to `mode`, and falls to `high`."""

    def __init__(self, *, low: Any, mode: Any, high: Any) -> None:
        self.parameters = as_parameters(low=low, mode=mode, high=high)

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        outside = (p["mode"] < p["low"]) | (p["mode"] > p["high"])
        return [*super()._faults(p), (outside, "mode must lie in [low, high]")]

    def _native(self) -> Native:
        return self.parameters["low"], self.parameters["mode"], self.parameters["high"]

    def _support(self, native: Native) -> tuple[Any, Any]:
        return native[0], native[2]

    def _from_normal(self, u: Values, native: Native) -> Values:
        low, mode, high = native
        width, upper = high - low, u > 0
        tail = ndtr(jnp.where(upper, -u, u))
        near = jnp.where(upper, high - mode, mode - low) / width
        before_mode = tail < near
        root = jnp.sqrt(jnp.where(before_mode, tail * near, (1 - tail) * (1 - near)))
        # The second form is 1 - root, arranged so that nothing cancels.
        distance = width * jnp.where(before_mode, root, (tail + near - tail * near) / (1 + root))
        return jnp.where(upper, high - distance, low + distance)

    def _side(self, x: Values, native: Native) -> tuple[Values, Values, Values]:
        """Whether x is on the rising side, its distance from that side's end, and its length."""
        low, mode, high = native
        rising = (x < mode) | (mode == high)
        return (
            rising,
            jnp.where(rising, x - low, high - x),
            jnp.where(rising, mode - low, high - mode),
        )

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        low, mode, high = native
        rising, distance, length = self._side(x, native)
        own = log(distance / length * distance / (high - low))
        beyond = jnp.where(rising, high - mode, mode - low)
        between = jnp.where(rising, mode - x, x - mode) * (1 + distance / length)
        other = log((beyond + between) / (high - low))
        return jnp.where(rising, own, other), jnp.where(rising, other, own)

    def _log_density(self, x: Values, native: Native) -> Values:
        _, distance, length = self._side(x, native)
        return log(2 * distance / length / (native[2] - native[0]))
