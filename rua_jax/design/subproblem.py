"""The best design by a local model, by the method of multipliers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.design.descent import Local, Merit, Minimum, Point, Region, evaluate, minimise
from rua_jax.design.space import Place
from rua_jax.design.task import Goal
from rua_jax.kernels.compiling import filter_jit

_MOST_UPDATES, _FIRST_PENALTY, _MOST_PENALTY, _MOST_MULTIPLIER = 12, 10.0, 1e5, 1e3
# However wide the design's ranges, the objective is scaled to keep the multipliers above this.
_LEAST_MULTIPLIER, _LEAST_SCALE = 0.01, 1e-8
# A unit of reliability index is about this much of log pf.
_LOG_SCALE, _LOG_TOLERANCE = 3.0, 1e-3
# A constraint's unit is its spread over designs this near. It is aimed a little inside.
_NEARBY, _NEIGHBOURS, _INSIDE = 0.05, 16, 1e-4


@filter_jit
def _spreads(goal: Goal, place: Place) -> Float[Array, " constraints"]:
    offsets = np.random.default_rng(0).uniform(-_NEARBY, _NEARBY, (_NEIGHBOURS, len(place)))
    margins = jax.vmap(goal.prices)(jnp.clip(place + offsets, 0, 1)).margins
    spreads = jnp.nanstd(jnp.where(jnp.isfinite(margins), margins, jnp.nan), axis=0)
    return jnp.where(spreads > 0, spreads, 1.0)


class Solution(NamedTuple):
    """`multipliers` price each excess in the objective's units.

    `price` is what one unit of log pf, in every requirement at once, is worth.
    """

    start: Point
    point: Point
    multipliers: Float[np.ndarray, " limits"]
    price: float
    broken: Any
    evaluations: int
    stalled: bool
    # Variables with no slope at all, though moving them gives a better design.
    blind: Any

    def gain(self, before: Point, after: Point) -> float:
        """The fall in the Lagrangian, to which a mere change in the level of pf adds nothing."""
        priced = self.multipliers > 0
        eased = self.multipliers[priced] @ (before.excess - after.excess)[priced]
        return float(before.objective - after.objective + eased)

    def merit(self, point: Point) -> float:
        return float(point.objective + 2 * self.multipliers @ np.maximum(point.excess, 0))


def _blind(local: Local, merit: Merit, found: Minimum, costless: Any) -> Any:
    flat = (
        costless & (np.abs(found.gradient) < 1e-4) & (local.goal.space.high > local.goal.space.low)
    )
    for way in (-1, 1) if flat.any() else ():
        moved = evaluate(local, np.clip(found.point.place + way * _NEARBY * flat, 0, 1))[0]
        if merit(moved) < merit(found.point) - 1e-5 and moved.objective < found.point.objective:
            return flat
    return np.zeros_like(flat)


def _rescaled(merit: Merit, slope: float) -> Merit:
    if not (largest := merit.multipliers.max()) > 0:
        return merit
    wanted = merit.scale * max(largest / np.clip(largest, _LEAST_MULTIPLIER, 1.0), 1e-3)
    scale = np.clip(wanted, _LEAST_SCALE * slope, slope)
    multipliers = merit.multipliers * merit.scale / scale
    multipliers *= min(1.0, _MOST_MULTIPLIER / multipliers.max())
    return merit._replace(scale=np.array(scale), multipliers=multipliers)


def solve(local: Local, place: Place, region: Region, guess: Any) -> Solution:
    """From `place` and a `guess` at the multipliers. If no design will do, the nearest miss."""
    (start, gradient), count = evaluate(local, place), len(local.aims)
    slope = float(np.linalg.norm(gradient) + 1e-9 * abs(start.objective) or 1.0)
    spreads = np.asarray(_spreads(local.goal, place)) if local.goal.constraints else np.zeros(0)
    units = np.concatenate([np.full(count, _LOG_SCALE), spreads])
    ordinary = np.arange(len(units)) >= count
    tolerance = np.where(ordinary, _INSIDE / 2, _LOG_TOLERANCE)
    multipliers = np.minimum(guess * units / slope, _MOST_MULTIPLIER / 100)
    merit = Merit(np.array(slope), units, _INSIDE * ordinary, multipliers, np.array(_FIRST_PENALTY))
    point, evaluations, before = start, 1, np.inf
    for _ in range(_MOST_UPDATES):
        used = merit = _rescaled(merit, slope)
        steepness = slope / merit.scale + merit.multipliers.sum()
        found = minimise(local, merit, point.place, region, steepness)
        point, evaluations = found.point, evaluations + found.evaluations
        over = point.excess / units + merit.shifts
        miss = np.abs(np.maximum(over, -merit.multipliers / merit.penalty) / tolerance).max()
        merit = merit._replace(
            multipliers=np.maximum(merit.multipliers + merit.penalty * over, 0.0),
            penalty=np.array(min((1 if miss < before / 4 else 6) * merit.penalty, _MOST_PENALTY)),
        )
        hopeless = merit.multipliers.max() > _MOST_MULTIPLIER and merit.scale == slope
        scaled = _rescaled(merit, slope).scale > merit.scale / 10
        if (scaled and not miss > 1) or (hopeless and miss > 0.9 * before):
            break
        before = miss
    merit = _rescaled(merit, slope)
    multipliers = merit.multipliers * merit.scale / units
    broken = ~(point.excess / units <= np.where(ordinary, 1e-6, 5 * _LOG_TOLERANCE))
    risk = 1.0 if local.goal.cost is None else point.objective - point.prices.cost
    # Where pf has no price, the rounds end once the other limits are settled.
    others = 0.1 * (multipliers * units)[ordinary & broken].sum() + 1e-4 * merit.scale
    price = float(risk + multipliers[:count].sum() + others)
    blind = _blind(local, used, found, gradient == 0)
    return Solution(start, point, multipliers, price, broken, evaluations, found.stalled, blind)
