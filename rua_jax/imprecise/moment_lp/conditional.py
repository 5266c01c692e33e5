"""What can stand in place of a limit state: the probability of failure, given a sample."""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rua_jax.errors import InputError, whole_number
from rua_jax.variables.distribution import Distribution, shape_of
from rua_jax.variables.parameters import Sample, as_numbers

_Chances = Float[Array, "times 2"]

_ROUNDING = 1e-12


class ConditionalFailure(eqx.Module):
    """Only `MomentLP` takes one. It is not callable, so it cannot be mistaken for a margin."""

    @abc.abstractmethod
    def _chances(self, x: Sample) -> _Chances:
        """At each time, the probability of failure and its numerical error. NaN if it has none."""

    def _times(self) -> Float[np.ndarray, " times"] | None:
        return None

    def _calls_per_sample(self) -> int:
        return 1


class Fragility(ConditionalFailure):
    """`function(x)` is the probability of failure, given the values of the `Moments` variables.

    If it reads other random variables too, it is averaged over them.
    """

    function: Callable[[Sample], Any]

    def __init__(self, function: Callable[[Sample], Any]) -> None:
        if not callable(function):
            raise InputError(f"Fragility needs a function of one sample, not {function!r}.")
        self.function = function

    def _chances(self, x: Sample) -> _Chances:
        chance = _one_number("A Fragility's function", self.function(x))
        inside = (chance >= 0) & (chance <= 1 + _ROUNDING)
        return jnp.array([[jnp.where(inside, jnp.minimum(chance, 1.0), jnp.nan), 0.0]])


class PoissonLoads(ConditionalFailure):
    """Failure by each of `times`, under loads that arrive at random from time 0 (Eq 51).

    A load fails the structure if it exceeds `capacity(x, t)`. Its size has the distribution
    `load`, and `rate` of them arrive in unit time; either may be a function of t. The time
    integral takes at least `steps` steps.
    """

    capacity: Callable[[Sample, Any], Any]
    load: Distribution | Callable[[Any], Distribution]
    rate: Any
    times: Float[Any, " times"]
    # Panels of four equal steps, and the number of the last panel before each time.
    _instants: Float[Any, " instants"]
    _last_panels: Int[Any, " times"]

    def __init__(
        self,
        capacity: Callable[[Sample, Any], Any],
        *,
        load: Distribution | Callable[[Any], Distribution],
        rate: float | Callable[[Any], Any],
        times: float | Sequence[float],
        steps: int = 256,
    ) -> None:
        if not callable(capacity):
            raise InputError(f"capacity must be a function of x and t, not {capacity!r}.")
        ends = np.atleast_1d(as_numbers("times", times))
        rising = ends.ndim == 1 and ends.size and np.all(np.diff(ends, prepend=0) > 0)
        if not (rising and np.isfinite(ends[-1])):
            raise InputError(f"times must be finite, above 0 and increasing, not {times!r}.")
        self.capacity, self.load = capacity, load
        self.rate = rate if callable(rate) else as_numbers("rate", rate)
        self.times, edges = np.array(ends, float), [0.0, *map(float, ends)]
        self._instants, self._last_panels = _panels(edges, whole_number("steps", steps, 8))
        for t in edges:
            size, arrivals = self._load_at(t), float(self._rate_at(t))
            known = isinstance(size, Distribution) and size._known() and not size._only_bounded
            if not known or shape_of("load", size):
                raise InputError(f"load must be one fully known distribution, not {size!r}.")
            size._check(f"The load at time {t:g}")
            if not 0 <= arrivals < np.inf:
                raise InputError(
                    f"rate must be finite and not negative; at {t:g} it is {arrivals}."
                )

    def _load_at(self, t: Any) -> Any:
        return self.load(t) if callable(self.load) else self.load

    def _rate_at(self, t: Any) -> Array:
        return _one_number("rate", self.rate(t) if callable(self.rate) else self.rate)

    def _times(self) -> Float[np.ndarray, " times"]:
        return np.array(self.times)

    def _calls_per_sample(self) -> int:
        return len(self._instants)

    def _chances(self, x: Sample) -> _Chances:
        def hazard(t: Any) -> Array:
            rate, capacity = self._rate_at(t), _one_number("capacity", self.capacity(x, t))
            exceeding = rate * self._load_at(t).sf(capacity)
            return jnp.where((rate < 0) | jnp.isnan(capacity), jnp.nan, exceeding)

        instants, last = self._instants, self._last_panels
        hazards, widths = jax.vmap(hazard)(instants), jnp.diff(instants[::4])
        ends, middle = hazards[:-1:4] + hazards[4::4], hazards[2::4]
        # Simpson's rule, and the same at twice the step to measure its error.
        fine = widths / 12 * (ends + 4 * (hazards[1::4] + hazards[3::4]) + 2 * middle)
        coarse = widths / 6 * (ends + 4 * middle)
        total, error = jnp.cumsum(fine)[last], jnp.cumsum(jnp.abs(fine - coarse))[last]
        change = jnp.exp(-jnp.maximum(total - error, 0.0)) * -jnp.expm1(-error)
        return jnp.column_stack([-jnp.expm1(-total), change])


def _panels(
    edges: list[float], steps: int
) -> tuple[Float[np.ndarray, " instants"], Int[np.ndarray, " times"]]:
    spans = list(itertools.pairwise(edges))
    panels = [max(2, int(np.ceil(steps / 4 * (b - a) / edges[-1]))) for a, b in spans]
    parts = (np.linspace(*span, 4 * n + 1)[1:] for span, n in zip(spans, panels, strict=True))
    return np.concatenate([[0.0], *parts]), np.cumsum(panels) - 1


def _one_number(what: str, value: Any) -> Array:
    if not isinstance(value, int | float | np.number | np.ndarray | jax.Array) or np.ndim(value):
        raise InputError(f"{what} must give one number, not {value!r}.")
    return jnp.asarray(value, float)
