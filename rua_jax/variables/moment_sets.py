"""A variable of which only some moments are known, and the p-boxes that follow from them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError, one_of
from rua_jax.kernels.moment_limits import Limits, witness
from rua_jax.kernels.moment_tails import least_quantile, upper_tail
from rua_jax.kernels.special import Values, ndtr
from rua_jax.tracing import concrete
from rua_jax.variables.distribution import Native, shape_of
from rua_jax.variables.parameters import Interval, Numbers, as_numbers, show
from rua_jax.variables.pboxes import PBox
from rua_jax.variables.random_set import Ends, RandomSet, unknown_position

Moment = Numbers | Interval

_KINDS = ("best", "chebyshev", "range", "programme")
_MOMENTS = ("mean", "std", "variance", "skewness", "kurtosis")


class Side(eqx.Module):
    """The least quantile for two moments and a range. The greatest is that of the mirror image."""

    means: tuple[Any, Any]
    stds: tuple[Any, Any]
    low: Any
    high: Any

    def best(self, u: Values) -> Values:
        return least_quantile(ndtr(u), ndtr(-u), self.means, self.stds, self.low, self.high)

    def chebyshev(self, u: Values) -> Values:
        return jnp.maximum(self.means[0] - self.stds[1] / jnp.sqrt(ndtr(u)), self.low)

    def mirrored(self) -> "Side":
        return Side((-self.means[1], -self.means[0]), self.stds, -self.high, -self.low)


class TabulatedSide(eqx.Module):
    """`tails` bounds the probability of lying `depths` standard deviations below the mean."""

    side: Side
    depths: Float[Any, " n"]
    tails: Float[Any, " n"]

    def alone(self, u: Values) -> Values:
        index = jnp.searchsorted(-jnp.asarray(self.tails), -ndtr(u), side="right")
        cantelli = jnp.sqrt(ndtr(-u)) / jnp.sqrt(ndtr(u))
        depth = jnp.where(index < len(self.depths), jnp.take(self.depths, index), cantelli)
        drop = jnp.maximum(*(std * depth for std in self.side.stds))
        return jnp.clip(self.side.means[0] - drop, self.side.low, self.side.high)

    def best(self, u: Values) -> Values:
        return jnp.maximum(self.alone(u), self.side.best(u))


class Edges(eqx.Module):
    """Each tail is worked out from its own small probability, so neither loses digits."""

    rule: Callable[[Any, Values], Values] = eqx.field(static=True)
    left: Side | TabulatedSide
    mirror: Side | TabulatedSide

    def __call__(self, u: Values) -> Ends:
        return self.rule(self.left, u), -self.rule(self.mirror, -u)


class Moments(RandomSet):
    """Every distribution with these moments, and between `low` and `high` if they are given.

    A moment is a number or an `Interval`. Give `std` or `variance`. A normal variable's
    `kurtosis` is 3.
    """

    mean: Any
    std: Any
    variance: Any
    skewness: Any
    kurtosis: Any
    low: Any
    high: Any

    def __init__(
        self,
        *,
        mean: Moment,
        std: Moment | None = None,
        variance: Moment | None = None,
        skewness: Moment | None = None,
        kurtosis: Moment | None = None,
        low: Numbers | None = None,
        high: Numbers | None = None,
    ) -> None:
        if (std is None) == (variance is None):
            raise InputError("Moments needs either std or variance, and not both.")
        self.parameters = unknown_position()
        self.mean = mean if isinstance(mean, Interval) else as_numbers("mean", mean)
        self.std, self.variance = _optional("std", std), _optional("variance", variance)
        self.skewness = _optional("skewness", skewness)
        self.kurtosis = _optional("kurtosis", kurtosis)
        self.low = None if low is None else as_numbers("low", low)
        self.high = None if high is None else as_numbers("high", high)

    def pbox(self, kind: str = "best") -> PBox:
        """Bounds on the CDF of every such distribution. No range is assumed where none is given.

        `"best"` is the narrowest. `"chebyshev"` and `"range"`, which needs `low` and `high`, use
        two moments only. `"programme"` solves linear programmes even where a closed form exists.
        """
        self._check("Moments")
        side = self._side()
        if one_of("kind", kind, _KINDS) == "range" and (self.low is None or self.high is None):
            raise InputError('The "range" p-box needs low and high. "best" does without them.')
        higher = self.skewness is not None or self.kurtosis is not None
        if kind == "programme" or (kind == "best" and higher):
            rule = TabulatedSide.best if kind == "best" else TabulatedSide.alone
            edges = Edges(rule, *self._tabulated())
        else:
            edges = Edges(
                Side.chebyshev if kind == "chebyshev" else Side.best, side, side.mirrored()
            )
        # The description is static, so values in it would recompile whatever takes the p-box.
        return PBox._of(edges, f"{kind}, from moments")

    def _resolved(self) -> PBox:
        return self.pbox()

    def _ends(self, u: Values, native: Native) -> Ends:
        """From two moments, which encloses what more of them allow and can be traced."""
        side = self._side()
        return Edges(Side.best, side, side.mirrored())(u)

    def _side(self) -> Side:
        stds = _ends_of(self.variance if self.std is None else self.std)
        if self.std is None:
            stds = stds[0] ** 0.5, stds[1] ** 0.5
        low = np.array(-np.inf) if self.low is None else self.low
        high = np.array(np.inf) if self.high is None else self.high
        return Side(_ends_of(self.mean), stds, low, high)

    def _limits(self) -> Limits:
        def plain(ends: tuple[Any, Any]) -> tuple[float, float]:
            return float(ends[0]), float(ends[1])

        side = self._side()
        skewness, kurtosis = (
            None if value is None else plain(_ends_of(value))
            for value in (self.skewness, self.kurtosis)
        )
        return Limits(
            plain(side.means), plain(side.stds), skewness, kurtosis, *plain((side.low, side.high))
        )

    def _tabulated(self) -> tuple[TabulatedSide, TabulatedSide]:
        if not concrete(self):
            raise InputError(
                "This p-box comes from linear programmes, which cannot be traced. Call .pbox() "
                "outside jit, vmap and grad, and use that as the variable."
            )
        limits, side = self._limits(), self._side()
        # The widest range, in standard scores, that any allowed mean and deviation give.
        with np.errstate(divide="ignore"):
            low, high = np.divide(
                [limits.low - limits.mean[1], limits.high - limits.mean[0]], limits.std[0]
            )
        upward = limits._replace(mean=(0.0, 0.0), std=(1.0, 1.0), low=low, high=high)
        skewness = limits.skewness and (-limits.skewness[1], -limits.skewness[0])
        downward = upward._replace(skewness=skewness, low=-high, high=-low)
        return (
            TabulatedSide(side, *upper_tail(downward)),
            TabulatedSide(side.mirrored(), *upper_tail(upward)),
        )

    def _given(self) -> dict[str, Any]:
        values = {key: getattr(self, key) for key in (*_MOMENTS, "low", "high")}
        return {key: value for key, value in values.items() if value is not None}

    def _check(self, name: str) -> None:
        for key, value in self._given().items():
            if shape_of(f"{name}.{key}", value):
                raise InputError(f"{name}: {key} must be a single value; got {self}.")
            if isinstance(value, Interval):
                value._check(f"{name}.{key}")
            elif concrete(value) and not np.isfinite(value):
                raise InputError(f"{name}: {key} must be finite; got {self}.")
        if not concrete(self):
            return
        if self.variance is not None and _ends_of(self.variance)[0] < 0:
            raise InputError(f"{name}: the variance must be above 0; got {self}.")
        if isinstance(broken := witness(self._limits()), str):
            raise InputError(f"{name}: no distribution has these moments: {broken}; got {self}.")

    def _valid(self, native: Native) -> Any:
        """The conditions on two moments, for values that could not be checked beforehand."""
        side = self._side()
        middle = jnp.clip(jnp.nan_to_num((side.low + side.high) / 2), *side.means)
        room = (middle - side.low) * (side.high - middle)
        ordered = (side.means[0] <= side.means[1]) & (side.stds[0] <= side.stds[1])
        spread = (side.stds[0] >= 0) & (side.stds[1] > 0) & (side.stds[0] ** 2 <= room * (1 + 1e-9))
        return ordered & spread & (side.low < side.high)

    def __repr__(self) -> str:
        listed = ", ".join(f"{key}={show(value)}" for key, value in self._given().items())
        return f"Moments({listed})"


def _optional(what: str, value: Moment | None) -> Any:
    return value if value is None or isinstance(value, Interval) else as_numbers(what, value)


def _ends_of(value: Any) -> tuple[Any, Any]:
    return (value.low, value.high) if isinstance(value, Interval) else (value, value)
