"""The double loop's search for the places with the least and greatest failure probability."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.execution.driver import drive, loop, once, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.imprecise import compass, nearby
from rua_jax.imprecise.box import Box, Place, Places
from rua_jax.imprecise.compass import Seekers
from rua_jax.imprecise.rows import take
from rua_jax.imprecise.survey import Record, Surveyor, problem_at
from rua_jax.reliability.estimate import Method, Run
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.system import LimitState
from rua_jax.tracing import arrays, tracing
from rua_jax.variables import joint

# A seeker's cost is its place's score times one of these: for the lower bound, and the upper.
_SIGNS = np.array([1.0, -1.0])
_SEARCH_BATCH, _LARGEST_BATCH = 64, 500
# Without an inner method, the search counts. Where it counts too few, it turns to rare events.
_COUNTING, _FEW_COUNTED = MonteCarlo(20_000), 50
_RARE_STARTS, _MOST_RARE_ROUNDS = 12, 8
# A move that changes pf, or a coordinate, by more than this calls for a new importance sample.
_FAR_FACTOR, _FAR_STEP = 2.0, 0.1


class Plan(NamedTuple):
    inner: Method | None
    draws: int | None
    optimising: bool
    starts: int


class _Extremes(NamedTuple):
    """The `places` and their `settings`: the lower bound's, then the upper's."""

    places: Places
    settings: joint.Setting
    record: Record
    resting: Any


def search(plan: Plan, g: LimitState, box: Box, run: Run) -> _Extremes:
    xp, record = arrays(), Record.empty(box)
    if not box.size:
        return _Extremes(np.zeros((2, 0)), box.settings(np.zeros((2, 0))), record, np.True_)
    draws = plan.draws or (max(16 * min(box.size, 8), plan.starts) if plan.optimising else 500)
    places = box.spread(run.part(-1).stream, draws)
    batch = _SEARCH_BATCH if plan.optimising else int(np.clip(draws, 2, _LARGEST_BATCH))
    surveyor = Surveyor(g, box, plan.inner or _COUNTING, run, batch)
    scores, record = _read_all(surveyor, record, places)
    best, scores, record, resting = _climb(plan, surveyor, record, places, scores, _SIGNS)
    if plan.inner is not None or not joint.dimension(box.inputs):
        return _Extremes(best, box.settings(best), record, resting)
    by_levels = Surveyor(g, box, nearby.LEVELS, run, batch)
    candidates = xp.concatenate([best, places])

    def refine(state: tuple) -> tuple:
        side, best, record, resting = state
        sign = xp.asarray(_SIGNS)[side]
        place, record, rests = when(
            scores[side] * _COUNTING.samples < _FEW_COUNTED,
            lambda: _rare(plan, by_levels, record, candidates, sign),
            (best[side], record, resting),
        )
        best = xp.where(np.arange(2)[:, None] == side, place, best)
        return side + 1, best, record, resting & rests

    _, best, *rest = loop(lambda state: state[0] < 2, refine, (np.int64(0), best, record, resting))
    return _Extremes(best, box.settings(best), *rest)


class _Descent(NamedTuple):
    """`sample` was drawn for `best`, whose `cost` it gave. It points to `place`, within `reach`."""

    rounds: Any
    best: Place
    cost: Any
    sample: nearby.Nearby
    reach: Any
    place: Place
    far: Any
    record: Record


def _rare(
    plan: Plan, by_levels: Surveyor, record: Record, places: Places, sign: Any
) -> tuple[Place, Record, Any]:
    """Subset simulation picks a start. From there, one importance sample serves many places.

    Far from its own place a sample misleads, so a long move must be borne out by a new one. If it
    is not, the search goes back and keeps nearer.
    """
    xp, g, box, run = arrays(), by_levels.g, by_levels.box, by_levels.run
    scores, record = _read_all(by_levels, record, places[:_RARE_STARTS])
    start = places[compass.ranked(sign * scores).argmin()]

    def surveyor(sample: nearby.Nearby) -> Surveyor:
        return Surveyor(g, box, sample, run, by_levels.batch)

    def step(state: _Descent) -> _Descent:
        problem = problem_at(g, box.inputs, take(box.settings(state.place[None]), 0))
        own_run = run.part(state.rounds)
        sample, calls = once(
            lambda: nearby.around(problem, own_run), Work("nearby", (problem, own_run))
        )
        record = state.record._replace(calls=state.record.calls + calls)
        (score,), record = _read_all(surveyor(sample), record, state.place[None])
        best, cost, sample, reach = when(
            sign * score < state.cost,
            lambda: (state.place, sign * score, sample, state.reach),
            (state.best, state.cost, state.sample, state.reach / 4),
        )
        own, region = surveyor(sample), (best - reach, best + reach)
        tried = xp.concatenate([best[None], xp.clip(places, *region)])
        scores, record = _read_all(own, record, tried)
        (place,), (reached,), record, _ = _climb(
            plan._replace(starts=1), own, record, tried, scores, xp.reshape(sign, 1), region
        )
        far = (reached > _FAR_FACTOR * scores[0]) | (_FAR_FACTOR * reached < scores[0])
        far |= xp.abs(place - best).max() > _FAR_STEP
        return _Descent(state.rounds + 1, best, cost, sample, reach, place, far, record)

    blank, (cost, reach) = nearby.blank_sample(joint.dimension(box.inputs)), np.array([np.inf, 1])
    last = loop(
        lambda state: state.far & (state.rounds < _MOST_RARE_ROUNDS),
        step,
        _Descent(np.int64(0), start, cost, blank, reach, start, np.True_, record),
    )
    return xp.where(last.far, last.best, last.place), last.record, ~last.far


def _read_all(surveyor: Surveyor, record: Record, places: Places) -> tuple[Any, Record]:
    if tracing():
        return surveyor.scores(record, places, np.ones(len(places), bool))
    size = surveyor.batch if isinstance(surveyor.method, MonteCarlo) else 4

    def step(state: tuple) -> tuple:
        some = places[len(state[0]) :][:size]
        scores, record = surveyor.scores(state[1], some, np.ones(len(some), bool))
        return np.concatenate([state[0], scores]), record

    return drive(
        lambda state: len(state[0]) < len(places),
        step,
        (np.zeros(0), record),
        lambda state: f"Double loop: {len(state[0]):,} of {len(places):,} places",
        surveyor.run.progress,
    )


def _climb(
    plan: Plan,
    surveyor: Surveyor,
    record: Record,
    places: Places,
    scores: Float[Any, " n"],
    signs: Float[Any, " sides"],
    region: tuple[Any, Any] = (0.0, 1.0),
) -> tuple[Places, Any, Record, Any]:
    """For each sign, the best place and its score; the record; and whether all came to rest."""
    xp, starts = arrays(), plan.starts
    each = xp.repeat(signs, starts)[:, None]

    def assess(record: Record, trials: Any, wanted: Any) -> tuple[Any, Record]:
        wanted = wanted & ((trials >= region[0]) & (trials <= region[1])).all(axis=-1)
        scores, record = surveyor.scores(record, trials.reshape(wanted.size, -1), wanted.ravel())
        return compass.ranked(xp.where(wanted, each * scores.reshape(wanted.shape), np.nan)), record

    costs = compass.ranked(signs[:, None] * scores)
    picks = xp.argsort(costs, axis=1, stable=True)[:, :starts]
    stride = np.full(len(each), float(plan.optimising))
    cost = xp.take_along_axis(costs, picks, axis=1).ravel()
    seekers = Seekers(xp.asarray(places)[picks.ravel()], cost, stride, np.int64(0), record)
    if plan.optimising:
        seekers = drive(
            compass.unfinished,
            lambda seekers: compass.advance(assess, seekers, compass.FINEST_STRIDE),
            seekers,
            lambda seekers: f"Double loop: optimising, {seekers.record.valid:,} places so far",
            surveyor.run.progress,
        )
    best = seekers.cost.reshape(-1, starts).argmin(axis=1) + starts * np.arange(len(signs))
    return seekers.place[best], signs * seekers.cost[best], seekers.record, ~compass.moving(seekers)
