"""Bounds by a reliability analysis at each of many values of the unknowns (Kitahara 2022, 1.1.3).

The search picks the places with the least and greatest pf. Picking favours lucky samples, so both
are then estimated afresh.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError, one_of, whole_number
from rua_jax.execution.driver import drive, when
from rua_jax.imprecise import compass
from rua_jax.imprecise.box import Box, Places, refuse_random_sets
from rua_jax.imprecise.compass import Seekers
from rua_jax.imprecise.ends import EstimatedBounds, describe_nan, fields, settle, swap_if
from rua_jax.imprecise.outcome import BoundsMethod
from rua_jax.imprecise.survey import Record, Surveyor, problem_at, row
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.estimate import Estimate, Method, Run
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.probability import check_method
from rua_jax.reliability.problem import Problem
from rua_jax.reliability.subset import SubsetSimulation
from rua_jax.reliability.system import LimitState, limit_state
from rua_jax.result import Status, table
from rua_jax.tracing import arrays, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import show

# A seeker's cost is its place's score times one of these.
_LOWER, _UPPER = 1.0, -1.0
_FINEST_STRIDE, _MOST_STEPS = 1 / 64, 40
_SEARCH_BATCH, _LARGEST_BATCH = 64, 500
# Without an inner method, the search counts. Where it counts too few, it goes on by levels.
_COUNTING, _FEW_COUNTED = MonteCarlo(20_000), 50
_LEVELS = SubsetSimulation(2000, max_levels=20)
_MOST_DOUBTFUL = 0.1
_MOST_ROWS = 24


class DoubleLoopBounds(EstimatedBounds):
    """`at_lower` and `at_upper` hold the values of the unknowns that give the bounds."""

    at_lower: dict[str, Any]
    at_upper: dict[str, Any]
    places: Any
    doubtful_places: Any
    resting: Any
    unknown_names: tuple[str, ...] = eqx.field(static=True)

    def _problem(self) -> str:
        if self.status == Status.UNRESOLVED and self._lost():
            return f"{self._doubt()} Try another inner method."
        return super()._problem()

    def _lost(self) -> bool:
        return self.doubtful_places > _MOST_DOUBTFUL * self.places

    def _doubt(self) -> str:
        return (
            f"At {self.doubtful_places:,} of the {self.places:,} places searched, pf could not be "
            "trusted, so the search may have been misled."
        )

    def _warnings(self) -> list[str]:
        if not self.ok:
            return []
        notes = [self._doubt()] * bool(self.doubtful_places)
        notes += [f"The search was still improving after {_MOST_STEPS} steps."] * (not self.resting)
        for side, end in zip(("lower", "upper"), self.ends, strict=True):
            if end.pf > 0:
                notes += [f"At the {side} bound: {text}" for text in self.inner._warnings(end)]
        return notes

    def _table(self) -> str:
        places = [
            (name, show(self.at_lower[name], 4), show(self.at_upper[name], 4))
            for name in self.unknown_names[:_MOST_ROWS]
        ]
        return table([*self._rows(), *places], numeric=True)


class DoubleLoop(BoundsMethod):
    """Runs the reliability method `inner` at `draws` places in the box, on common random numbers.

    With `search="optimise"`, it then climbs from the best `starts` (by default 2) of them towards
    each bound. With `"sample"` it keeps the best as they are.
    """

    inner: Method | None = eqx.field(static=True)
    draws: int | None = eqx.field(static=True)
    search: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self,
        inner: Method | None = None,
        *,
        draws: int | None = None,
        search: str = "optimise",
        starts: int | None = None,
    ) -> None:
        if not isinstance(inner, Method | None):
            raise InputError(f"inner must be a method such as rua.MonteCarlo(), not {inner!r}.")
        self.inner, self.search = inner, one_of("search", search, ("optimise", "sample"))
        if search == "sample" and starts is not None:
            raise InputError('starts applies to search="optimise".')
        self.starts = 2 if starts is None else whole_number("starts", starts, 1)
        self.draws = None if draws is None else whole_number("draws", draws, self.starts)

    def _check(self, g: Any, inputs: Inputs) -> None:
        refuse_random_sets(inputs, "DoubleLoop")
        Box(inputs)
        if self.inner is not None:
            check_method(self.inner, inputs, False, "error")

    def _run(self, g: Any, inputs: Inputs, run: Run) -> DoubleLoopBounds:
        if self.inner is not None and not run.strict:
            check_method(self.inner, inputs, False, "fail")
        model, box = limit_state(g, inputs), Box(inputs)
        searching = run.part(-7)
        places, record, resting = _search(self, model, box, searching)
        settings = box.settings(places)
        problems = [problem_at(model, box, row(settings, k)) for k in range(2)]
        random = joint.dimension(inputs) > 0
        inner = self.inner or (Automatic() if random else MonteCarlo())
        lower = _confirm(self, inner, problems[0], run)
        apart = (places[0] != places[1]).any()
        upper = when(
            apart,
            lambda: _confirm(self, inner, problems[1], run),
            lower._replace(calls=0 * lower.calls),
        )
        crossed = ~lower.bound_only & (lower.pf > upper.pf)
        ends = settle(*swap_if(crossed, (lower, upper)))
        at_lower, at_upper = swap_if(
            crossed, (problems[0].setting.theta, problems[1].setting.theta)
        )
        nan_count = record.nans.total + sum(e.nans.total * e.nan_matters for e in ends)
        examples = [
            describe_nan(problem, end.nans, run)
            for problem, end in zip(problems, (lower, upper), strict=True)
        ]
        if not tracing() and record.nans.total:
            setting = row(box.settings(record.nan_place[None]), 0)
            examples = [describe_nan(problem_at(model, box, setting), record.nans, searching)]
        return DoubleLoopBounds(
            **fields(
                ends,
                (~arrays().asarray(settings.valid).all(), Status.BAD_PARAMETERS),
                ((nan_count > 0) & run.strict, Status.NOT_A_NUMBER),
                (record.doubtful > _MOST_DOUBTFUL * record.valid, Status.UNRESOLVED),
            ),
            calls=record.calls + lower.calls + upper.calls,
            enclosing=False,
            nan_count=nan_count,
            inner=inner,
            nan_example=max(examples, key=bool),
            at_lower=at_lower,
            at_upper=at_upper,
            places=record.valid,
            doubtful_places=record.doubtful,
            resting=resting,
            unknown_names=box.unknowns,
        )


def _confirm(method: DoubleLoop, inner: Method, problem: Problem, run: Run) -> Estimate:
    """By default, a place that never fails gets Monte Carlo's bound from no failures."""
    found = inner._run(problem, run)
    if method.inner is not None or not isinstance(inner, Automatic):
        return found

    def count() -> Estimate:
        counted = MonteCarlo()._run(problem, run)
        return counted._replace(calls=counted.calls + found.calls, details=found.details)

    return when(found.bound_only, count, found)


def _search(method: DoubleLoop, g: LimitState, box: Box, run: Run) -> tuple[Places, Record, Any]:
    """The places of the lower and upper bound, the record, and whether the search came to rest."""
    xp, record = arrays(), Record.empty(box)
    if not box.size:
        return np.zeros((2, 0)), record, np.True_
    optimising = method.search == "optimise"
    draws = method.draws or (max(16 * min(box.size, 8), method.starts) if optimising else 500)
    places = box.spread(run.part(-1).stream, draws)
    batch = _SEARCH_BATCH if optimising else min(draws, _LARGEST_BATCH)
    surveyor = Surveyor(g, box, method.inner or _COUNTING, run, batch)
    scores, record = _read_all(surveyor, record, places)
    signs = np.array([_LOWER, _UPPER])
    best, scores, record, resting = _climb(method, surveyor, record, places, scores, signs)
    if method.inner is not None or not joint.dimension(box.inputs):
        return best, record, resting
    by_levels = Surveyor(g, box, _LEVELS, run, batch)
    again = xp.concatenate([best, places[: _SEARCH_BATCH // 4] if optimising else places])
    for side in range(2):

        def go_on(state: tuple = (best, record, resting), side: int = side) -> tuple:
            scores, record = _read_all(by_levels, state[1], again)
            found, _, record, rests = _climb(
                method, by_levels, record, again, scores, signs[side : side + 1], starts=1
            )
            return xp.where(np.arange(2)[:, None] == side, found, state[0]), record, rests

        rare = scores[side] * _COUNTING.samples < _FEW_COUNTED
        best, record, resting = when(rare, go_on, (best, record, resting))
    return best, record, resting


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
    method: DoubleLoop,
    surveyor: Surveyor,
    record: Record,
    places: Places,
    scores: Float[Any, " n"],
    signs: np.ndarray,
    starts: int | None = None,
) -> tuple[Places, Any, Record, Any]:
    """For each sign, the best place and its score; the record; and whether all came to rest."""
    xp, starts = arrays(), starts or method.starts
    each = np.repeat(signs, starts)[:, None]

    def costs_of(scores: Any, signs: Any) -> Any:
        largest = np.finfo(float).max
        return xp.where(xp.isnan(scores), np.inf, xp.clip(signs * scores, -largest, largest))

    def assess(record: Record, trials: Any, wanted: Any) -> tuple[Any, Record]:
        scores, record = surveyor.scores(record, trials.reshape(wanted.size, -1), wanted.ravel())
        return costs_of(scores.reshape(wanted.shape), each), record

    def moving(seekers: Seekers) -> Any:
        return (seekers.stride >= _FINEST_STRIDE).any()

    costs = costs_of(scores, signs[:, None])
    picks = xp.argsort(costs, axis=1, stable=True)[:, :starts]
    stride = np.full(len(each), float(method.search == "optimise"))
    cost = xp.take_along_axis(costs, picks, axis=1).ravel()
    seekers = Seekers(xp.asarray(places)[picks.ravel()], cost, stride, np.int64(0), record)
    if method.search == "optimise":
        seekers = drive(
            lambda seekers: moving(seekers) & (seekers.steps < _MOST_STEPS),
            lambda seekers: compass.advance(assess, seekers, _FINEST_STRIDE),
            seekers,
            lambda seekers: f"Double loop: optimising, {seekers.record.valid:,} places so far",
            surveyor.run.progress,
        )
    best = seekers.cost.reshape(-1, starts).argmin(axis=1) + starts * np.arange(len(signs))
    return seekers.place[best], signs * seekers.cost[best], seekers.record, ~moving(seekers)
