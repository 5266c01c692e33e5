"""Distribution-free p-boxes, and Dempster-Shafer structures."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.kernels.special import Values, ndtr
from rua_jax.tracing import concrete
from rua_jax.variables.distribution import Distribution, Native, from_numpyro, shape_of
from rua_jax.variables.parameters import Interval, Numbers, as_numbers, show
from rua_jax.variables.random_set import Ends, RandomSet, unknown_position

Cdf = Distribution | Callable[[Any], Numbers]

_TABLE_POINTS = 2**14 + 1
_CHECKED_SCORES = np.linspace(-8, 8, 321)
_ROUNDING, _SLIGHT_MASS = 1e-9, 0.01


class Envelope(eqx.Module):
    """The least and greatest quantile of some known distributions."""

    members: tuple[Distribution, ...]

    def __call__(self, u: Values) -> Ends:
        values = [member._from_normal(u, member._native()) for member in self.members]
        return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


class Table(eqx.Module):
    """Bounds on the CDF at the points x, the first and last of which hold the whole support.

    Between points the bounds step outwards, so they enclose whatever the table does.
    """

    x: Float[Any, " n"]
    lower: Float[Any, " n"]
    upper: Float[Any, " n"]

    def __call__(self, u: Values) -> Ends:
        p, x, last = ndtr(u), jnp.asarray(self.x), len(self.x) - 1
        left = jnp.clip(jnp.searchsorted(self.upper, p) - 1, 0, last)
        return x[left], x[jnp.minimum(jnp.searchsorted(self.lower, p), last)]


class PBox(RandomSet):
    """Every distribution whose CDF lies between `lower` and `upper`.

    Each is a distribution, or a function that gives the CDF at an array of x. A function needs
    the range of the variable, `low` and `high`.
    """

    # Takes a normal score to the least and greatest quantile.
    edges: Callable[[Values], Ends]
    description: str = eqx.field(static=True)

    def __init__(
        self, *, lower: Cdf, upper: Cdf, low: float | None = None, high: float | None = None
    ) -> None:
        lower, upper = from_numpyro("lower", lower), from_numpyro("upper", upper)
        self.parameters = unknown_position()
        both = isinstance(lower, Distribution) and isinstance(upper, Distribution)
        if both and low is None and high is None:
            self.edges = _between(_member("lower", lower), _member("upper", upper))
        elif both:
            raise InputError("low and high go with CDFs given as functions. Use Truncated here.")
        else:
            self.edges = _tabulate(lower, upper, low, high)
        self.description = "two CDFs"

    @classmethod
    def envelope(cls, candidates: Sequence[Distribution]) -> "PBox":
        """The narrowest p-box that holds all the `candidates`."""
        if not isinstance(candidates, list | tuple) or not candidates:
            raise InputError(f"An envelope needs a list of distributions, not {candidates!r}.")
        members = (_member("A candidate", from_numpyro("A candidate", c)) for c in candidates)
        return cls._of(Envelope(tuple(members)), f"the envelope of {len(candidates)} candidates")

    @classmethod
    def _of(cls, edges: Callable[[Values], Ends], description: str) -> "PBox":
        made = object.__new__(cls)
        fields = {"parameters": unknown_position(), "edges": edges, "description": description}
        for field, value in fields.items():
            object.__setattr__(made, field, value)
        return made

    def _ends(self, u: Values, native: Native) -> Ends:
        return self.edges(u)

    def __repr__(self) -> str:
        return f"PBox({self.description})"


def _member(what: str, value: Any) -> Distribution:
    if not isinstance(value, Distribution) or not value._known() or shape_of(what, value):
        raise InputError(f"{what} must be one fully known distribution, not {value!r}.")
    value._check(what)
    return value


def _crossing(x: Any) -> InputError:
    return InputError(
        f"A PBox's lower CDF must not exceed its upper CDF, but does at {show(x)}. The lower CDF "
        "is the one of the larger values. For curves that cross, use PBox.envelope."
    )


def _between(lower: Distribution, upper: Distribution) -> Envelope:
    if concrete((lower, upper)):
        with jax.core.eval_context():
            right, left = (np.asarray(d.from_normal(_CHECKED_SCORES)) for d in (lower, upper))
        slack = _ROUNDING * np.maximum(np.abs(left), np.abs(right))
        if (crossed := left > right + slack).any():
            raise _crossing(left[crossed][np.abs(_CHECKED_SCORES[crossed]).argmin()])
    return Envelope((lower, upper))


def _tabulate(lower: Cdf, upper: Cdf, low: Any, high: Any) -> Table:
    if low is None or high is None:
        raise InputError("A PBox of CDFs given as functions needs its range: low and high.")
    low, high = as_numbers("low", low), as_numbers("high", high)
    if np.ndim(low) or np.ndim(high) or not -np.inf < low < high < np.inf:
        raise InputError("A PBox's low and high must be finite numbers, with low below high.")
    x = np.linspace(low, high, _TABLE_POINTS)
    least, most = _cdf_values("lower", lower, x), _cdf_values("upper", upper, x)
    if (crossed := least > most + _ROUNDING).any():
        raise _crossing(x[crossed][0])
    if least[-1] < 1 - _ROUNDING:
        raise InputError(f"A PBox's lower CDF must reach 1 at high, but is {least[-1]:.10g} there.")
    return Table(x, least, most)


def _cdf_values(what: str, cdf: Cdf, x: np.ndarray) -> np.ndarray:
    function = _member(what, cdf).cdf if isinstance(cdf, Distribution) else cdf
    if not callable(function):
        raise InputError(f"{what} must be a distribution or a function, not {cdf!r}.")
    with jax.core.eval_context():
        try:
            given = function(x)
        except (TypeError, ValueError) as error:
            raise InputError(f"The {what} CDF must take an array of x: {error}") from error
    values = as_numbers(f"The {what} CDF", given)
    inside = values.shape == x.shape and np.all(np.abs(values - 0.5) <= 0.5 + _ROUNDING)
    if not inside or np.any(np.diff(values) < -_ROUNDING):
        raise InputError(f"The {what} CDF must give a value in [0, 1] for each x, and never fall.")
    return np.maximum.accumulate(values.clip(0, 1))


class DempsterShafer(RandomSet):
    """Evidence in pieces: the value lies in each of `intervals` with its share of `masses`.

    `intervals` holds pairs of low and high. Without `masses`, they weigh the same.
    """

    intervals: Float[Any, "n 2"]
    masses: Float[Any, " n"]

    def __init__(self, intervals: Any, masses: Numbers | None = None) -> None:
        if isinstance(intervals, list | tuple):
            intervals = [(i.low, i.high) if type(i) is Interval else i for i in intervals]
        self.parameters, self.intervals = unknown_position(), as_numbers("intervals", intervals)
        if np.ndim(self.intervals) != 2 or self.intervals.shape[1] != 2:
            raise InputError(f"intervals must be pairs of low and high, not {intervals!r}.")
        count = len(self.intervals)
        self.masses = np.full(count, 1 / count) if masses is None else as_numbers("masses", masses)
        if np.shape(self.masses) != (count,):
            raise InputError(f"There are {count} intervals, so masses must hold {count} numbers.")

    def cdf(self, x: Numbers) -> Ends:  # type: ignore[override]
        """The belief and the plausibility that X <= x."""
        return self._mass_where(lambda ends, x: ends <= x, x)[::-1]

    def sf(self, x: Numbers) -> Ends:  # type: ignore[override]
        """The belief and the plausibility that X > x."""
        return self._mass_where(lambda ends, x: ends > x, x)

    def icdf(self, p: Numbers) -> Ends:  # type: ignore[override]
        """The least and greatest quantile."""
        self._check("DempsterShafer")
        p = as_numbers("p", p)
        left, right = (
            jnp.where((p >= 0) & (p <= 1), _weighted_pick(ends, ends, self.masses, p), jnp.nan)
            for ends in self.intervals.T
        )
        return left, right

    def _mass_where(self, test: Callable[[Any, Any], Any], x: Numbers) -> Ends:
        self._check("DempsterShafer")
        x = jnp.asarray(as_numbers("x", x))
        left, right = (
            jnp.where(jnp.isnan(x), jnp.nan, test(ends, x[..., None]) @ self.masses)
            for ends in self.intervals.T
        )
        return left, right

    def _ends(self, u: Values, native: Native) -> Ends:
        # Ordered by their middles, near scores give near intervals, which helps Markov chains.
        # Those of little mass go to the far tail, since searches for rare events look there.
        middles = jnp.argsort(jnp.argsort(self.intervals.sum(axis=1)))
        slight = self.masses < _SLIGHT_MASS * self.masses.max()
        keys = jnp.where(slight, len(middles) + 1 - self.masses, middles)
        ends = _weighted_pick(self.intervals, keys, self.masses, ndtr(u))
        return ends[..., 0], ends[..., 1]

    def _check(self, name: str) -> None:
        if not concrete(self):
            return
        if not (np.isfinite(self.intervals).all() and np.all(np.diff(self.intervals) >= 0)):
            raise InputError(f"{name}: each interval needs finite ends, low <= high; got {self}.")
        if not (np.all(self.masses > 0) and abs(self.masses.sum() - 1) <= _ROUNDING):
            raise InputError(f"{name}: masses must be above 0 and add up to 1; got {self}.")

    def __repr__(self) -> str:
        intervals = " ".join(show(self.intervals).split())
        return f"DempsterShafer({intervals}, masses={show(self.masses)})"


def _weighted_pick(items: Any, keys: Any, masses: Any, p: Any) -> Array:
    """The item at the cumulative mass p, in the order of `keys`."""
    order = jnp.argsort(keys)
    index = jnp.searchsorted(jnp.cumsum(jnp.asarray(masses)[order]), p)
    return jnp.asarray(items)[order[jnp.minimum(index, len(order) - 1)]]
