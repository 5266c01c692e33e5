"""A variable of no assumed family: a histogram on a known support, fixed by four moments."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rua_jax.errors import InputError, one_of, whole_number
from rua_jax.kernels import piecewise, staircase
from rua_jax.kernels.moments import moments_from_normal, next_range
from rua_jax.kernels.neutral_prior import neutral_moments
from rua_jax.kernels.special import Values, ndtr
from rua_jax.tracing import concrete
from rua_jax.variables.distribution import Distribution, Fault, Native, as_parameters, shape_of
from rua_jax.variables.parameters import Conditional, Interval

MOMENTS = ("mean", "variance", "skewness", "kurtosis")
_WIDEST_RANGES = ((0.0, 1.0), (0.0, 0.25), (-np.inf, np.inf), (1.0, np.inf))


class Staircase(Distribution):
    """A density that is constant on each of `bins` equal bins of [low, high].

    Each moment is a number, an `Interval`, or left out to be unknown; the kurtosis is 3 for a
    normal variable. Of all the densities with those moments, `objective` picks the one with the
    least `"squared"` height or the greatest `"entropy"`.

    The `"neutral"` prior of unknown moments has no favourite mean, and next to none for the scale.
    The `"uniform"` one is flat over all possible moments, and so favours a large variance.
    """

    bins: int = eqx.field(static=True)
    objective: str = eqx.field(static=True)
    prior: str = eqx.field(static=True)

    _direct: ClassVar[bool] = True

    def __init__(
        self,
        *,
        low: Any,
        high: Any,
        mean: Any = None,
        variance: Any = None,
        skewness: Any = None,
        kurtosis: Any = None,
        bins: int = 50,
        objective: str = "squared",
        prior: str = "neutral",
    ) -> None:
        moments = zip(MOMENTS, (mean, variance, skewness, kurtosis), strict=True)
        given = {key: value for key, value in moments if value is not None}
        self.parameters = as_parameters(low=low, high=high, **given)
        self.bins = whole_number("bins", bins, 5)
        self.objective = one_of("objective", objective, staircase.OBJECTIVES)
        self.prior = one_of("prior", prior, ("neutral", "uniform"))

    def _unknown_moments(self) -> list[str]:
        p = self.parameters
        return [key for key in MOMENTS if key not in p or isinstance(p[key], Interval)]

    def _known(self) -> bool:
        return not self._unknown_moments()

    def _units(self) -> tuple[list[Any], list[Any]]:
        """Offsets and scales that take the moments on [0, 1] to those on [low, high]."""
        low, high = self.parameters["low"], self.parameters["high"]
        return [low, 0.0, 0.0, 0.0], [high - low, (high - low) ** 2, 1.0, 1.0]

    def _standard_limits(self) -> list[list[Any]]:
        """The least and greatest value of each moment, for the variable scaled to [0, 1]."""
        limits = []
        for key, offset, scale in zip(MOMENTS, *self._units(), strict=True):
            value = self.parameters.get(key)
            if value is None:
                limits.append([-np.inf, np.inf])
            else:
                ends = (value.low, value.high) if isinstance(value, Interval) else (value, value)
                limits.append([(end - offset) / scale for end in ends])
        return limits

    def _prior_moments(self, z: Float[Array, " unknown"]) -> tuple[dict[str, Values], Values]:
        """The unknown moments at the normal scores z, and their log prior weight."""
        unknown = self._unknown_moments()
        scores = jnp.stack([z[unknown.index(key)] if key in unknown else 0.0 for key in MOMENTS])
        restricted = any(key in self.parameters for key in MOMENTS)
        limits = jnp.array(self._standard_limits()) if restricted else None
        if self.prior == "uniform":
            moments, log_weight = moments_from_normal(scores, limits)
        else:
            moments, log_weight = neutral_moments(scores, limits, self.bins)
        physical = zip(MOMENTS, moments, *self._units(), strict=True)
        return {key: o + s * m for key, m, o, s in physical if key in unknown}, log_weight

    def _moments_at(self, t: Float[Array, " unknown"]) -> dict[str, Values]:
        """Each unknown moment at its place in what its limits and the earlier moments leave."""
        places = dict(zip(self._unknown_moments(), t, strict=True))
        earlier: list[Any] = []
        for key, (low, high) in zip(MOMENTS, self._standard_limits(), strict=True):
            if key in places:
                least, most = next_range(earlier)
                start, stop = jnp.maximum(low, least), jnp.minimum(high, most)
                low = jnp.where(start <= stop, start + places[key] * (stop - start), jnp.nan)
            earlier.append(low)
        physical = zip(MOMENTS, earlier, *self._units(), strict=True)
        return {key: o + s * m for key, m, o, s in physical if key in places}

    def _faults(self, p: Mapping[str, Any]) -> list[Fault]:
        return super()._faults({"low": p["low"], "high": p["high"]})

    def _check(self, name: str) -> None:
        for key, value in self.parameters.items():
            refused = Distribution | Conditional if key in MOMENTS else eqx.Module
            if isinstance(value, refused) or shape_of(name, value):
                kinds = "a single number or Interval" if key in MOMENTS else "a single number"
                raise InputError(f"{name}: a Staircase's {key} must be {kinds}; got {self}.")
        super()._check(name)
        if concrete(self):
            self._check_moments(name)

    def _check_moments(self, name: str) -> None:
        fixed: list[float] = []
        limits = zip(MOMENTS, self._standard_limits(), *self._units(), strict=True)
        for k, (key, (low, high), offset, scale) in enumerate(limits):
            least, most = next_range(fixed) if len(fixed) == k else _WIDEST_RANGES[k]
            if high <= least or low >= most:
                allowed = f"({offset + scale * least:.6g}, {offset + scale * most:.6g})"
                raise InputError(f"{name}: {key} must lie in {allowed}; got {self}.")
            if low == high:
                fixed.append(float(low))
        if len(fixed) < len(MOMENTS):
            return
        with jax.core.eval_context():
            if not staircase.realisable(np.array(fixed), self.bins):
                raise InputError(
                    f"{name}: {self.bins} bins cannot have the moments of {self}. "
                    "Give it more bins, or a narrower low and high."
                )

    def _native(self) -> Native:
        moments = jnp.array([low for low, _ in self._standard_limits()])
        masses, feasible = staircase.solve(moments, self.bins, self.objective)
        low, high = self.parameters["low"], self.parameters["high"]
        return low, high, piecewise.cumulate(masses), masses, feasible

    def _valid(self, native: Native) -> Bool[Array, "..."]:
        return super()._valid(native) & native[4]

    def _width_in_bins(self, native: Native) -> Values:
        """For a normal shape, the standard deviation. Unlike that, it ignores faint far lobes."""
        return 1 / (2 * np.sqrt(np.pi) * (native[3] ** 2).sum(axis=-1))

    def _support(self, native: Native) -> tuple[Any, Any]:
        return native[:2]

    def _from_tail(
        self, mass: Values, upper: Bool[Array, "..."], native: Native, compared: int = 0
    ) -> Values:
        low, high, cumulative = native[:3]
        distance = (high - low) * piecewise.tail_distance(cumulative, mass, upper, compared)
        return jnp.where(upper, high - distance, low + distance)

    def _from_normal(self, u: Values, native: Native) -> Values:
        return self._from_tail(ndtr(jnp.where(u > 0, -u, u)), u > 0, native)

    def _from_uniform(self, p: Values, native: Native) -> Values:
        # This is the route of bulk sampling, where speed is worth more than compile time.
        return self._from_tail(jnp.minimum(p, 1 - p), p > 0.5, native, compared=4)

    def _log_tails(self, x: Values, native: Native) -> tuple[Values, Values]:
        low, high, cumulative = native[:3]
        below = piecewise.tail(cumulative[0], (x - low) / (high - low))
        above = piecewise.tail(cumulative[1], (high - x) / (high - low))
        return _log_or_empty(below), _log_or_empty(above)

    def _log_density(self, x: Values, native: Native) -> Values:
        low, high, _, masses, _ = native
        return _log_or_empty(piecewise.density(masses, (x - low) / (high - low)) / (high - low))


def _log_or_empty(mass: Values) -> Values:
    """The logarithm, with a zero gradient in place of NaN over empty bins."""
    return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1.0)), -jnp.inf)
