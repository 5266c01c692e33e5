"""A variable whose distribution is known only within limits, and belongs to no family."""

import abc
from typing import Any, ClassVar, NoReturn

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from rua_jax.errors import InputError
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.special import Values, ndtr
from rua_jax.variables.distribution import Distribution, Native
from rua_jax.variables.parameters import Interval, Numbers, as_numbers

Ends = tuple[Values, Values]

# Beyond this score a tail probability underflows.
_FARTHEST, _HALVINGS = 37.0, 60


class RandomSet(Distribution):
    """Each normal score gives an interval, not a number.

    Where the value lies in that interval is the unknown `position`, which may differ from sample
    to sample. So the functions of a distribution return pairs here, the lesser value first.
    """

    _only_bounded: ClassVar[bool] = True

    def from_normal(self, u: Numbers) -> Ends:  # type: ignore[override]
        """The least and greatest value that the standard normal value `u` can stand for."""
        return _ends(self._resolved_alone(), as_numbers("u", u))

    def icdf(self, p: Numbers) -> Ends:  # type: ignore[override]
        """The least and greatest quantile."""
        return self.from_normal(ndtri(as_numbers("p", p)))

    def cdf(self, x: Numbers) -> Ends:  # type: ignore[override]
        """The least and greatest P(X <= x)."""
        low, high = _scores(self._resolved_alone(), as_numbers("x", x))
        return ndtr(low), ndtr(high)

    def sf(self, x: Numbers) -> Ends:  # type: ignore[override]
        """The least and greatest P(X > x)."""
        low, high = _scores(self._resolved_alone(), as_numbers("x", x))
        return ndtr(-high), ndtr(-low)

    def log_prob(self, x: Numbers) -> NoReturn:
        raise InputError(f"A {type(self).__name__} has no one density.")

    @abc.abstractmethod
    def _ends(self, u: Values, native: Native) -> Ends: ...

    def _resolved(self) -> "RandomSet":
        """A form whose `_ends` can be traced. Making it may need the host."""
        return self

    def _resolved_alone(self) -> "RandomSet":
        self._check(type(self).__name__)
        return self._resolved()

    def _native(self) -> Native:
        return ()

    def _from_normal(self, u: Values, native: Native) -> Values:
        left, right = self._ends(u, native)
        position = self.parameters["position"]
        return jnp.where(position < 1, left + position * (right - left), right)

    def _log_tails(self, x: Values, native: Native) -> NoReturn:
        self.log_prob(x)

    def _log_density(self, x: Values, native: Native) -> NoReturn:
        self.log_prob(x)


def unknown_position() -> dict[str, Any]:
    """The `parameters` of every random set."""
    return {"position": Interval(0.0, 1.0)}


@filter_jit
def _ends(variable: RandomSet, u: Values) -> Ends:
    left, right = variable._ends(jnp.clip(u, -_FARTHEST, _FARTHEST), variable._native())
    return jnp.where(jnp.isnan(u), jnp.nan, left), jnp.where(jnp.isnan(u), jnp.nan, right)


@filter_jit
def _scores(variable: RandomSet, x: Values) -> Ends:
    """The greatest scores at which the right end, and the left, are at most x."""
    native = variable._native()

    def last_below(side: int) -> Values:
        def below(u: Any) -> Any:
            return variable._ends(jnp.broadcast_to(u, x.shape), native)[side] <= x

        def halve(k: int, u: Values) -> Values:
            return u + jnp.where(below(u), _FARTHEST, -_FARTHEST) / 2.0 ** (k + 1)

        u = lax.fori_loop(0, _HALVINGS, halve, jnp.zeros(x.shape))
        u = jnp.where(below(_FARTHEST), jnp.inf, jnp.where(below(-_FARTHEST), u, -jnp.inf))
        return jnp.where(jnp.isnan(x), jnp.nan, u)

    return last_below(1), last_below(0)
