"""The gamma, beta and Student's t distributions, whose quantiles need a root search."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy

from rua_jax.errors import InputError
from rua_jax.kernels import tails
from rua_jax.kernels.far_tails import mend_beta_tails, mend_gamma_tails
from rua_jax.kernels.special import Values
from rua_jax.variables.distribution import Distribution, Fault, Native, Positive, as_parameters

# JAX's incomplete beta function stops before it converges beyond this, and the incomplete gamma
# function loses its digits.
_LARGEST_BETA_SHAPE = 1e6
_LARGEST_GAMMA_SHAPE = 1e8


def _too_narrow(shape: Any, name: str, limit: float) -> Fault:
    return shape > limit, f"{name} must be at most {limit:g} (a Normal serves beyond that)"


class Gamma(Positive):
    """The gamma distribution, by the `mean` and `std` of the variable itself."""

    def __init__(self, *, mean: Any, std: Any) -> None:
        self.parameters = as_parameters(mean=mean, std=std)

    @classmethod
    def from_shape_scale(cls, *, shape: Any, scale: Any) -> Self:
        """The mean is shape * scale."""
        return cls(mean=1, std=1)._with(as_parameters(shape=shape, scale=scale))

    @staticmethod
    def _shape_scale(p: Mapping[str, Any]) -> Native:
        if "shape" in p:
            return p["shape"], p["scale"]
        return (p["mean"] / p["std"]) ** 2, p["std"] ** 2 / p["mean"]

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        shape, _ = self._shape_scale(p)
        return [*super()._faults(p), _too_narrow(shape, "(mean / std)^2", _LARGEST_GAMMA_SHAPE)]

    def _native(self) -> Native:
        return self._shape_scale(self.parameters)

    def _from_normal(self, u: Values, native: Native) -> Values:
        shape, scale = native
        return scale * jnp.exp(tails.gamma_log_quantile(shape, u))

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        shape, scale = native
        log_x = jnp.log(x / scale)
        return tails.gamma_log_tail(shape, log_x, False), tails.gamma_log_tail(shape, log_x, True)

    def _far_log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        shape, scale = native
        return mend_gamma_tails(shape, x / scale, self._log_tails(x, native))

    def _log_density(self, x: Values, native: Native) -> Values:
        shape, scale = native
        return xlogy(shape - 1, x / scale) - x / scale - gammaln(shape) - jnp.log(scale)


class Beta(Distribution):
    """On [low, high], from either `alpha` and `beta` or `mean` and `std`."""

    def __init__(
        self,
        *,
        alpha: Any = None,
        beta: Any = None,
        mean: Any = None,
        std: Any = None,
        low: Any = 0.0,
        high: Any = 1.0,
    ) -> None:
        offered = {"alpha": alpha, "beta": beta, "mean": mean, "std": std}
        given = {key: value for key, value in offered.items() if value is not None}
        if set(given) not in ({"alpha", "beta"}, {"mean", "std"}):
            raise InputError("Beta takes either alpha and beta, or mean and std.")
        self.parameters = as_parameters(**given, low=low, high=high)

    @staticmethod
    def _shapes(p: Mapping[str, Any]) -> tuple[Any, Any]:
        if "alpha" in p:
            return p["alpha"], p["beta"]
        below, above = p["mean"] - p["low"], p["high"] - p["mean"]
        per_length = (below * above / p["std"] ** 2 - 1) / (p["high"] - p["low"])
        return below * per_length, above * per_length

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        a, b = self._shapes(p)
        faults = super()._faults(p)
        if "mean" in p:
            outside = (p["mean"] <= p["low"]) | (p["mean"] >= p["high"])
            faults.append((outside, "mean must lie in (low, high)"))
            faults.append((a <= 0, "std must be below sqrt((mean - low) (high - mean))"))
        return faults + [_too_narrow(s, "alpha and beta", _LARGEST_BETA_SHAPE) for s in (a, b)]

    def _native(self) -> Native:
        return *self._shapes(self.parameters), self.parameters["low"], self.parameters["high"]

    def _support(self, native: Native) -> tuple[Any, Any]:
        return native[2:]

    def _from_normal(self, u: Values, native: Native) -> Values:
        a, b, low, high = native
        logit = tails.beta_logit_quantile(a, b, u)
        distance = (high - low) * jax.nn.sigmoid(jnp.where(logit > 0, -logit, logit))
        return jnp.where(logit > 0, high - distance, low + distance)

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        a, b, low, high = native
        logit = jnp.log(x - low) - jnp.log(high - x)
        return tails.beta_log_cdf(a, b, logit), tails.beta_log_cdf(b, a, -logit)

    def _far_log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        a, b, low, high = native
        logit = jnp.log(x - low) - jnp.log(high - x)
        return mend_beta_tails(a, b, logit, self._log_tails(x, native))

    def _log_density(self, x: Values, native: Native) -> Values:
        a, b, low, high = native
        width = high - low
        kernel = xlogy(a - 1, (x - low) / width) + xlogy(b - 1, (high - x) / width)
        return kernel + gammaln(a + b) - gammaln(a) - gammaln(b) - jnp.log(width)


class StudentT(Distribution):
    """`location + scale * t`, for t with `df` degrees of freedom."""

    # t = sqrt(df) sinh(y / 2), where y is the logit of a Beta(df / 2, df / 2) variable.

    def __init__(self, *, df: Any, location: Any = 0.0, scale: Any = 1.0) -> None:
        self.parameters = as_parameters(df=df, location=location, scale=scale)

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        return [*super()._faults(p), _too_narrow(p["df"], "df", _LARGEST_BETA_SHAPE)]

    def _native(self) -> Native:
        p = self.parameters
        return p["df"] / 2, p["location"], p["scale"] * jnp.sqrt(p["df"])

    def _from_normal(self, u: Values, native: Native) -> Values:
        half, location, width = native
        return location + width * jnp.sinh(tails.beta_logit_quantile(half, half, u) / 2)

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        half, location, width = native
        logit = 2 * jnp.arcsinh((x - location) / width)
        return tails.beta_log_cdf(half, half, logit), tails.beta_log_cdf(half, half, -logit)

    def _far_log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        half, location, width = native
        logit = 2 * jnp.arcsinh((x - location) / width)
        return mend_beta_tails(half, half, logit, self._log_tails(x, native))

    def _log_density(self, x: Values, native: Native) -> Values:
        half, location, width = native
        constant = gammaln(half + 0.5) - gammaln(half) - jnp.log(width * jnp.sqrt(jnp.pi))
        return constant - (half + 0.5) * jnp.log1p(((x - location) / width) ** 2)
