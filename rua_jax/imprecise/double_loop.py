"""Bounds by a reliability analysis at each of many values of the unknowns (Kitahara 2022, 1.1.3).

The search picks the places with the least and greatest pf. Picking favours lucky samples, so both
are then estimated afresh.
"""

from typing import Any

import equinox as eqx

from rua_jax.display import Blocks, Table
from rua_jax.errors import InputError, whole_number
from rua_jax.execution.driver import when
from rua_jax.imprecise.box import Box, refuse_random_sets
from rua_jax.imprecise.compass import climbs
from rua_jax.imprecise.ends import EstimatedBounds, fields, settle, swap_if
from rua_jax.imprecise.faults import describe_nan
from rua_jax.imprecise.loop_search import Plan, search
from rua_jax.imprecise.outcome import BoundsMethod
from rua_jax.imprecise.reported import MOST_ROWS
from rua_jax.imprecise.rows import take
from rua_jax.imprecise.survey import problem_at
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.estimate import Estimate, Method, Run
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.probability import check_method, run_method
from rua_jax.reliability.problem import Problem
from rua_jax.reliability.system import limit_state
from rua_jax.result import Status
from rua_jax.tracing import arrays, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import show

_MOST_DOUBTFUL = 0.1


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
        notes += ["The search was still improving when it was stopped."] * (not self.resting)
        for side, end in zip(("lower", "upper"), self.ends, strict=True):
            if end.pf > 0:
                notes += [f"At the {side} bound: {text}" for text in self.inner._warnings(end)]
        return notes

    def _blocks(self) -> Blocks:
        places = [
            (name, show(self.at_lower[name], 4), show(self.at_upper[name], 4))
            for name in self.unknown_names[:MOST_ROWS]
        ]
        return [Table([*self._rows(), *places], headed=True)]


class DoubleLoop(BoundsMethod):
    """Runs the reliability method `inner` at `draws` places in the box, on common random numbers.

    With `search="optimize"`, it then climbs from the best `starts` (by default 2) of them towards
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
        search: str = "optimize",
        starts: int | None = None,
    ) -> None:
        if not isinstance(inner, Method | None):
            raise InputError(f"inner must be a method such as rua.MonteCarlo(), not {inner!r}.")
        self.inner, self.search = inner, search
        if not climbs(search) and starts is not None:
            raise InputError('starts applies to search="optimize".')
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
        plan = Plan(self.inner, self.draws, climbs(self.search), self.starts)
        places, settings, record, resting = search(plan, model, box, searching)
        problems = [problem_at(model, box.inputs, take(settings, k)) for k in range(2)]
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
            setting = take(box.settings(record.nan_place[None]), 0)
            examples = [
                describe_nan(problem_at(model, box.inputs, setting), record.nans, searching)
            ]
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
    found = run_method(inner, problem, run)
    if method.inner is not None or not isinstance(inner, Automatic):
        return found

    def count() -> Estimate:
        counted = run_method(MonteCarlo(), problem, run)
        return counted._replace(calls=counted.calls + found.calls, details=found.details)

    return when(found.bound_only, count, found)
