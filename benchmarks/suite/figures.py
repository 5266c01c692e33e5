"""From times and errors to costs, ratios and shares."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.suite.records import Aim, Limits, Measured, Ratio, Row, Share, Timing


class Turn(NamedTuple):
    wall: float
    processor: float


def timing_of(turns: Sequence[Turn], errors: ArrayLike, items: float, equal_error: bool) -> Timing:
    """With one error, the turns are repeats and the best counts. Otherwise each is another key."""
    squares = np.square(np.atleast_1d(errors))
    keys = len(squares)
    wall, processor = np.transpose([min(turns)] if keys == 1 else turns)
    # The squared error of a sampler falls as 1 / time, so their product is what it costs.
    factor = squares if equal_error else np.full(keys, 1 / items)
    influence = wall / wall.mean() + factor / factor.mean()
    return Timing(
        seconds=wall.mean(),
        cores=processor.sum() / wall.sum(),
        keys=keys,
        error=math.sqrt(squares.mean()),
        cost=wall.mean() * factor.mean(),
        cost_error=influence.std(ddof=1) / math.sqrt(keys) if keys > 1 else None,
    )


def ratio_of(measured: Measured, aim: Aim | None) -> Ratio | None:
    """Against the fastest peer that gave a right answer."""
    rivals = {peer.name: peer.timing for peer in measured.peers if peer.timing is not None}
    if not rivals or measured.warm is None:
        return None
    name = min(rivals, key=lambda name: rivals[name].cost)
    value = rivals[name].cost / measured.warm.cost
    if aim is not None and aim.kind == "cost":
        value = 1 / value
    errors = [side.cost_error for side in (rivals[name], measured.warm) if side.cost_error]
    spread = value * math.hypot(*errors) if errors else None
    return Ratio(peer=name, value=value, standard_error=spread)


def share_of(measured: Measured, limits: Limits) -> Share | None:
    """The least time that the limits allow, over ours."""
    if measured.work is None or measured.warm is None:
        return None
    arithmetic = measured.work.operations / limits.operations_per_second
    memory = measured.work.bytes / limits.bytes_per_second
    return Share(
        value=max(arithmetic, memory) / measured.warm.seconds,
        bound="arithmetic" if arithmetic >= memory else "memory",
        limits=limits,
    )


def attainment(row: Row) -> float | None:
    """At least 1 if the row meets its aim. None if it has no aim, or no figure for it."""
    if row.aim is None or row.measured is None:
        return None
    if row.aim.kind == "seconds":
        return row.aim.value / row.measured.cold_seconds
    if row.ratio is None:
        return None
    share = row.ratio.value / row.aim.value
    return share if row.aim.kind == "speed-up" else 1 / share
