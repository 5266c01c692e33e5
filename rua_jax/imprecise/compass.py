"""A search of the unit cube for the least cost, by several seekers at once, with no gradient.

Each step polls both ways along every axis, and then tries jumps that move all the coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rua_jax.errors import one_of
from rua_jax.tracing import arrays

_Trials = Float[Any, "seekers trials size"]
_Costs = Float[Any, "seekers trials"]
# Takes a record of its own, the places, and which are wanted. Returns their costs and the record.
_Assess = Callable[[Any, _Trials, Bool[Any, "seekers trials"]], tuple[_Costs, Any]]

# Where a search for a place in the box stops.
FINEST_STRIDE, MOST_STEPS = 1 / 64, 40


class Seekers(NamedTuple):
    place: Float[Any, "seekers size"]
    cost: Float[Any, " seekers"]
    stride: Float[Any, " seekers"]
    steps: Any
    record: Any


def climbs(search: Any) -> bool:
    """Whether the option `search` asks to go on from the best draws."""
    return one_of("search", search, ("optimize", "sample")) == "optimize"


def moving(seekers: Seekers) -> Any:
    return (seekers.stride >= FINEST_STRIDE).any()


def unfinished(seekers: Seekers) -> Any:
    return moving(seekers) & (seekers.steps < MOST_STEPS)


def ranked(costs: Float[Any, "..."]) -> Float[Any, "..."]:
    """A place without a cost comes last, even after one whose cost is infinite."""
    xp, largest = arrays(), np.finfo(float).max
    return xp.where(xp.isnan(costs), np.inf, xp.clip(costs, -largest, largest))


def trials_per_step(size: int) -> int:
    return 2 * size + (4 if size > 1 else 1)


def kronecker(size: int, numbers: Any, shift: Any = 0.5) -> Float[Any, "... size"]:
    """Points of a sequence that fills the cube evenly, whichever run of `numbers` is taken."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (shift + arrays().asarray(numbers)[..., None] * ratio ** -np.arange(1.0, size + 1)) % 1


def _jumps(seekers: Seekers, up: _Costs, down: _Costs) -> _Trials:
    """To the vertex of a parabola on each axis; by every good poll at once; and on a slant."""
    xp, (place, cost, stride, steps, _) = arrays(), seekers
    cost, stride, size = cost[:, None], stride[:, None], place.shape[1]
    ahead, behind = xp.minimum(stride, 1 - place), -xp.minimum(stride, place)
    together = xp.where((up < cost) & (up <= down), ahead, xp.where(down < cost, behind, 0.0))
    slope = (up - cost) / ahead
    bend = (slope - (down - cost) / behind) / (ahead - behind)
    vertex = (ahead - slope / bend) / 2
    vertex = xp.where(xp.isfinite(vertex) & (bend > 0), xp.clip(vertex, behind, ahead), together)
    # Along the crease between two modes of failure, no single axis leads downhill.
    slant = stride * (2 * kronecker(size, steps + 1) - 1)
    moves = [vertex, together, slant, -slant] if size > 1 else [vertex]
    return xp.clip(place[:, None] + xp.stack(moves, axis=1), 0.0, 1.0)


def advance(assess: _Assess, seekers: Seekers, finest: float = 0.0) -> Seekers:
    """One step. A seeker whose stride is below `finest` rests."""
    xp, (place, cost, stride, steps, record) = arrays(), seekers
    count, size = place.shape

    def costs_of(trials: _Trials, record: Any) -> tuple[_Costs, Any]:
        wanted = (stride >= finest)[:, None] & (trials != place[:, None]).any(axis=-1)
        costs, record = assess(record, trials, wanted)
        return xp.where(wanted, costs, cost[:, None]), record

    axes = np.concatenate([np.eye(size), -np.eye(size)])
    polls = xp.clip(place[:, None] + stride[:, None, None] * axes, 0.0, 1.0)
    polled, record = costs_of(polls, record)
    jumps = _jumps(seekers, polled[:, :size], polled[:, size:])
    jumped, record = costs_of(jumps, record)
    costs = xp.concatenate([jumped, polled], axis=1)
    best = xp.concatenate([jumps, polls], axis=1)[np.arange(count), costs.argmin(axis=1)]
    improved = costs.min(axis=1) < cost
    striding = improved & (xp.abs(best - place).max(axis=1) > stride / 2)
    return Seekers(
        place=xp.where(improved[:, None], best, place),
        cost=xp.where(improved, costs.min(axis=1), cost),
        stride=xp.where(striding, stride, stride / 2),
        steps=steps + 1,
        record=record,
    )
