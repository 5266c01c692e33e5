"""Minimising a local model's merit function within a box, by Optax's L-BFGS."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.design.space import Place
from rua_jax.design.task import Goal, Prices
from rua_jax.execution.driver import loop
from rua_jax.kernels.compiling import filter_jit
from rua_jax.reliability.derivatives import jacobian

Surrogate = Callable[[Place], Float[Array, " requirements"]]
Region = tuple[Place, Place]

_MOST_EVALUATIONS, _LEAST_DECREASE = 150, 1e-10
# A descent has stalled if this share of the objective's slope is left.
_STALLED, _RETRIES, _JITTER = 0.05, 6, 1e-3


class Point(NamedTuple):
    """`excess` is above zero where a target, and then a constraint, is broken."""

    place: Place
    objective: Any
    excess: Float[Any, " limits"]
    logs: Float[Any, " requirements"]
    prices: Prices


class Local(NamedTuple):
    """`offsets` correct the surrogate's logs, and `aims` limit them: infinite if nothing does."""

    goal: Goal
    surrogate: Surrogate
    offsets: Float[Any, " requirements"]
    aims: Float[Any, " requirements"]

    def at(self, place: Place) -> Point:
        prices, logs = self.goal.prices(place), self.surrogate(place) + self.offsets
        over = jnp.where(jnp.isfinite(self.aims), logs - self.aims, -1.0)
        excess = jnp.concatenate([over, -prices.margins])
        return Point(place, self.goal.objective(prices, logs), excess, logs, prices)


class Merit(NamedTuple):
    """An augmented Lagrangian."""

    scale: Any
    units: Any
    shifts: Any
    multipliers: Any
    penalty: Any

    def __call__(self, point: Point) -> Any:
        over = point.excess / self.units + self.shifts + self.multipliers / self.penalty
        return point.objective / self.scale + self.penalty / 2 * (over.clip(min=0) ** 2).sum()


class _Descent(NamedTuple):
    point: Point
    value: Any
    gradient: Place
    direction: Place
    step: Any
    memory: Any
    evaluations: Any
    stalls: Any


@functools.cache
def _lbfgs() -> Any:
    import optax  # slow to import

    return optax.scale_by_lbfgs(memory_size=12)


@filter_jit
def _minimise(
    lbfgs: Any, local: Local, merit: Merit, start: Place, region: Region, most: Any
) -> tuple[Point, Place, Any]:
    """The best point, its gradient, and the evaluations: one a step, to compile the model once."""
    low, high = region

    def value_of(place: Place) -> tuple[Array, tuple[Array, Point]]:
        point = local.at(place)
        return merit(point), (merit(point), point)

    def step(state: _Descent) -> _Descent:
        here = state.point.place
        trial = jnp.clip(here + state.step * state.direction, low, high)
        gradient, (value, point) = jacobian(value_of, trial)
        expected = jnp.minimum(state.gradient @ (trial - here), 0.0)
        taken = (value <= state.value + 1e-4 * expected) & jnp.isfinite(gradient).all()
        taken |= state.evaluations == 0
        free = ~(((trial <= low) & (gradient > 0)) | ((trial >= high) & (gradient < 0)))
        turn, memory = lbfgs.update(free * gradient, state.memory, trial)
        downhill = (free * gradient) @ turn > 0
        # Where the function is not convex the memory misleads, and starts afresh.
        memory = jax.tree.map(lambda a, b: jnp.where(downhill, a, b), memory, lbfgs.init(trial))
        plain = gradient / jnp.maximum(jnp.linalg.norm(free * gradient), 1e-300)
        direction = -1.0 * free * jnp.where(downhill, turn, plain)
        reach = jnp.minimum(1.0, (high - low).max() / jnp.maximum(jnp.abs(direction).max(), 1e-300))
        stalled = jnp.where(taken, state.value - value, -expected) < _LEAST_DECREASE
        onward = _Descent(point, value, gradient, direction, reach, memory, 0, 0)
        shorter = state._replace(step=0.25 * state.step)
        chosen = jax.tree.map(lambda a, b: jnp.where(taken, a, b), onward, shorter)
        stalls = (state.stalls + 1) * stalled
        return chosen._replace(evaluations=state.evaluations + 1, stalls=stalls)

    def unfinished(state: _Descent) -> Any:
        return (state.evaluations < most) & (state.stalls < 3) & ~jnp.isnan(state.value)

    prices = Prices(jnp.zeros(()), jnp.zeros(()), merit.units[len(local.aims) :])
    blank, none = Point(start, jnp.zeros(()), merit.units, local.offsets, prices), 0 * start
    zero = jnp.zeros((), int)
    first = _Descent(blank, jnp.inf, none, none, jnp.zeros(()), lbfgs.init(start), zero, zero)
    last = loop(unfinished, step, first)
    return last.point, last.gradient, last.evaluations


def evaluate(local: Local, place: Place) -> tuple[Point, Place]:
    """Also the gradient of the objective."""
    ones = np.ones(len(local.aims) + len(local.goal.constraint_names))
    merit = Merit(np.array(1.0), ones, -np.inf * ones, 0 * ones, np.array(1.0))
    return jax.device_get(_minimise(_lbfgs(), local, merit, place, (place, place), np.array(1))[:2])


class Minimum(NamedTuple):
    """It has `stalled` if its gradient still points to a way down, which could not be followed."""

    point: Point
    gradient: Place
    evaluations: int
    stalled: bool


def minimise(local: Local, merit: Merit, start: Place, region: Region, slope: float) -> Minimum:
    """`slope` is the size of the scaled objective's gradient."""
    low, high = region
    rng, evaluations = np.random.default_rng(0), 0

    def descend(start: Place, region: Region) -> tuple[Point, Place]:
        nonlocal evaluations
        most = np.array(_MOST_EVALUATIONS)
        point, gradient, spent = jax.device_get(
            _minimise(_lbfgs(), local, merit, start, region, most)
        )
        evaluations += int(spent)
        return point, gradient

    def left_of(point: Point, gradient: Place) -> Place:
        held = ((point.place <= low) & (gradient > 0)) | ((point.place >= high) & (gradient < 0))
        return np.where(held, 0.0, gradient)

    best, failures = descend(start, region), 0
    # A line search stops at a kink, and where a value runs out. A nudge gets it off the one, and
    # holding the steepest variable lets it slide along the other.
    for retry in range(_RETRIES):
        here, left = best[0].place, np.nan_to_num(left_of(*best))
        if not np.linalg.norm(left) > _STALLED * slope or failures == 3:
            break
        if retry % 3 == 0:
            nudge = _JITTER * (high - low) * rng.normal(size=len(here))
            again = descend(np.clip(here + nudge, low, high), region)
        else:
            held = np.arange(len(here)) == np.argsort(-np.abs(left))[(retry % 3 - 1) % len(here)]
            again = descend(here, (np.where(held, here, low), np.where(held, here, high)))
        better = merit(again[0]) < merit(best[0]) - 100 * _LEAST_DECREASE
        best, failures = (again, 0) if better else (best, failures + 1)
    return Minimum(*best, evaluations, not np.linalg.norm(left_of(*best)) <= _STALLED * slope)
