"""Subset simulation with adaptive conditional sampling (Kitahara 2022, section 1.1.2).

Each level narrows the population: first towards the events that are given, then towards the
measurements, by tempering their likelihood, and then towards failure.
"""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from rua_jax.errors import InputError, fraction, whole_number
from rua_jax.execution.driver import drive_saved, loop, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.kernels import random
from rua_jax.kernels.random import Stream
from rua_jax.kernels.resampling import spread_picks
from rua_jax.reliability import chains
from rua_jax.reliability.chains import AT_MOST_ZERO, Level, Population, Shape
from rua_jax.reliability.estimate import (
    Estimate,
    Method,
    NanLog,
    Run,
    blank,
    failed_sets,
    keep_failures,
    log_nans,
    standard_points,
)
from rua_jax.reliability.problem import (
    Landscape,
    Problem,
    Values,
    component_scales,
    evaluate,
    invalid,
)
from rua_jax.reliability.scouting import OVERLOOKED, cross_check, unchecked_remarks
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

Weights = Float[Any, " n"]

_FIRST_STEP = 0.6
# With fewer first-level ancestors, the error of conditioning on what is given cannot be judged.
_FEWEST_ANCESTORS = 5


class SubsetSimulation(Method):
    """`samples` a level, rounded up to whole chains. A level keeps `level_probability` of them."""

    samples: int = eqx.field(static=True)
    level_probability: float = eqx.field(static=True)
    max_levels: int = eqx.field(static=True)

    _takes_given: ClassVar[bool] = True
    _advice: ClassVar[dict[Status, str]] = {
        Status.STAGE_LIMIT: "The levels ended before they reached failure: g may never fail, or "
        "be flat. Raise max_levels or samples, or try the default method.",
        Status.ALL_IMPOSSIBLE: "The levels ended before they reached what is given. Check that it "
        "is possible, and state events by margins, not truth values; or raise max_levels.",
        Status.MISSED_REGION: OVERLOOKED,
        Status.POOR_MIXING: "What is given was reached from too few independent samples to judge "
        "the error. Raise samples.",
    }

    def __init__(
        self, samples: int = 10_000, *, level_probability: float = 0.1, max_levels: int = 50
    ) -> None:
        self.level_probability = fraction("level_probability", level_probability)
        if self.level_probability > 0.5:
            raise InputError(f"level_probability must be at most 0.5, not {level_probability}.")
        self.samples = whole_number("samples", samples, math.ceil(2 / self.level_probability))
        self.max_levels = whole_number("max_levels", max_levels, 1)

    @property
    def _shape(self) -> Shape:
        return Shape.covering(self.samples, round(1 / self.level_probability))

    def _run(self, problem: Problem, run: Run) -> Estimate:
        found = estimate(self, problem, simulate(self, problem, run))
        return cross_check(problem, run.part(-1), self.samples, found)

    def _remarks(self, estimate: Estimate) -> list[str]:
        return unchecked_remarks(estimate)


class Plan(NamedTuple):
    """The next level, and the weights that take the population to it, times exp(`log_scale`)."""

    level: Level
    weights: Weights
    log_scale: Any
    last: Any


class State(NamedTuple):
    """`ancestors` are each sample's first-level forebear, and `baseline` their shares once all that
    is given held. `usual_variance` ignores the correlation between levels."""

    population: Population
    ancestors: Any
    level: Level
    plan: Plan
    scales: Any
    step_size: Any
    log_probability: Any
    log_evidence: Any
    baseline: Any
    usual_variance: Any
    levels: Any
    nans: NanLog
    stream: Stream


def _conditioned(level: Level) -> Any:
    return (level.event_limit == AT_MOST_ZERO) & (level.exponent == 1)


def _next_exponent(log_likelihood: Weights, exponent: Any) -> Any:
    """The exponent at which the effective size is half of the samples that are possible."""
    xp = arrays()
    relative, wanted = (
        log_likelihood - log_likelihood.max(),
        (log_likelihood > -np.inf).sum() / 2,
    )

    def enough(log_rise: Any) -> Any:
        weights = xp.exp(xp.exp(log_rise) * relative)
        return weights.sum() ** 2 >= wanted * (weights**2).sum()

    def halve(ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        return xp.where(good := enough(middle), middle, ends[0]), xp.where(good, ends[1], middle)

    most = xp.log(1 - exponent)
    least, _ = loop(lambda ends: ends[1] - ends[0] > 0.02, halve, (most - 100, most))
    return xp.where(enough(most), 1.0, exponent + xp.exp(least))


def _plan(
    method: SubsetSimulation, problem: Landscape, values: Values, level: Level, scales: Any
) -> Plan:
    xp, keep = arrays(), max(1, round(method.level_probability * method._shape.total))
    margins = chains.scaled_margin(problem, values.margins, scales)
    limit = chains.next_limit(margins, keep)
    plan = Plan(
        level._replace(limit=limit), 1.0 * (margins < limit), np.float64(0), limit == AT_MOST_ZERO
    )

    def towards_measurements() -> Plan:
        log_likelihood = xp.where(invalid(values.margins), -np.inf, values.log_likelihood)
        exponent = _next_exponent(log_likelihood, level.exponent)
        log_weights = (exponent - level.exponent) * log_likelihood
        weights = xp.where(log_likelihood > -np.inf, xp.exp(log_weights - log_weights.max()), 0.0)
        return Plan(level._replace(exponent=exponent), weights, log_weights.max(), np.False_)

    def towards_events() -> Plan:
        limit = chains.next_limit(values.event, keep)
        return Plan(
            level._replace(event_limit=limit),
            1.0 * (values.event < limit),
            np.float64(0),
            np.False_,
        )

    if values.log_likelihood is not None:
        plan = when(level.exponent < 1, towards_measurements, plan)
    if values.event is not None:
        plan = when(level.event_limit > AT_MOST_ZERO, towards_events, plan)
    return plan


def init(method: SubsetSimulation, problem: Landscape, stream: Stream) -> State:
    total = method._shape.total
    points = standard_points(problem, random.substream(stream, 0), total)
    values = evaluate(problem, points)
    scales = component_scales(values.margins)
    level = Level(
        event_limit=np.float64(AT_MOST_ZERO if values.event is None else np.inf),
        exponent=np.float64(values.log_likelihood is None),
        limit=np.float64(np.inf),
    )
    return State(
        population=Population(points, values),
        ancestors=np.arange(total),
        level=level,
        plan=_plan(method, problem, values, level, scales),
        scales=scales,
        step_size=np.float64(_FIRST_STEP),
        log_probability=np.float64(0),
        log_evidence=np.float64(0),
        baseline=np.full(total, 1 / total),
        usual_variance=np.float64(0),
        levels=np.int64(1),
        nans=log_nans(points, values.margins),
        stream=stream,
    )


def _shares(ancestors: Any, weights: Weights) -> Weights:
    xp, total = arrays(), len(ancestors)
    fixed = {"minlength" if xp is np else "length": total}
    return xp.bincount(ancestors, weights / weights.sum(), **fixed)


def _level_variance(state: State, shape: Shape) -> Any:
    """Of the log of this level's factor, from the spread between its chains."""
    weights = state.plan.weights / state.plan.weights.sum()
    by_chain = weights.reshape(-1, shape.length).sum(axis=1)
    return arrays().where(
        state.levels == 1,
        ((weights - 1 / shape.total) ** 2).sum(),
        ((by_chain - 1 / shape.chains) ** 2).sum(),
    )


def step(method: SubsetSimulation, problem: Landscape, state: State) -> State:
    xp, shape, plan = arrays(), method._shape, state.plan
    choosing, moving = xp.asarray(
        random.substream(random.substream(state.stream, state.levels), np.arange(2))
    )
    picks = spread_picks(plan.weights, shape.chains, (choosing[0] + 0.5) / 2**32)
    # Neighbouring seeds are related, so they are dealt to the groups in turn.
    picks = picks.reshape(shape.size, shape.groups).T.ravel()
    seeds = jax.tree.map(lambda leaf: xp.take(leaf, picks, axis=0), state.population)
    population, step_size, nans = chains.grow(
        problem, seeds, plan.level, state.scales, state.step_size, shape, moving
    )
    ancestors = xp.repeat(state.ancestors[picks], shape.length)
    factor, conditioned = xp.log(plan.weights.mean()) + plan.log_scale, _conditioned(state.level)
    return State(
        population=population,
        ancestors=ancestors,
        level=plan.level,
        plan=_plan(method, problem, population.values, plan.level, state.scales),
        scales=state.scales,
        step_size=step_size,
        log_probability=state.log_probability + xp.where(conditioned, factor, 0.0),
        log_evidence=state.log_evidence + xp.where(conditioned, 0.0, factor),
        baseline=when(
            ~conditioned, lambda: _shares(ancestors, np.ones(shape.total)), state.baseline
        ),
        usual_variance=state.usual_variance
        + xp.where(conditioned, _level_variance(state, shape), 0.0),
        levels=state.levels + 1,
        nans=state.nans.plus(nans),
        stream=state.stream,
    )


def simulate(method: SubsetSimulation, problem: Landscape, run: Run) -> State:
    def unfinished(state: State) -> Any:
        stuck = ~(state.plan.weights.sum() > 0) | ((state.nans.total > 0) & run.strict)
        return ~state.plan.last & ~stuck & (state.levels < method.max_levels)

    def describe(state: State) -> str:
        reached = f"probability {np.exp(state.log_probability):.1e}"
        aim = reached if state.log_probability < 0 else "towards what is given"
        return f"Subset simulation: level {state.levels}, {aim}"

    return drive_saved(
        unfinished,
        lambda state: step(method, problem, state),
        lambda: init(method, problem, run.stream),
        describe,
        run.progress,
        Work("levels", (method, problem, run), lambda state: state.nans.total, run.strict),
    )


def estimate(method: SubsetSimulation, problem: Landscape, state: State) -> Estimate:
    """The error comes from how unevenly the first level's samples share the final failures.

    That takes in the correlation within chains and between levels.
    """
    xp, shape, plan = arrays(), method._shape, state.plan
    points, values = state.population
    # A level with no survivor is known only to keep under about three chains.
    survived = plan.weights.sum() > 0
    weights = xp.where(survived, plan.weights, min(1.0, 3 / shape.chains))
    pf = xp.exp(state.log_probability) * weights.mean()
    shares = _shares(state.ancestors, weights)
    excess = (shares - state.baseline) ** 2
    # The estimate saturates as the ancestors dwindle to one.
    variance = excess.sum() / xp.maximum(1 - (shares**2).sum(), 0.25)
    usual = state.usual_variance + xp.where(survived, _level_variance(state, shape), 0.0)
    ancestors = 1 / (state.baseline**2).sum()
    conditioned, failing = _conditioned(state.level), xp.where(plan.last, weights, 0.0)
    counted = plan.last & ((state.levels == 1) | (pf == 1))
    trials = xp.where(counted, xp.round(ancestors), 0).astype(int)
    return blank(problem)._replace(
        code=first_fault(
            (~conditioned, Status.ALL_IMPOSSIBLE),
            (~plan.last, Status.STAGE_LIMIT),
            (ancestors < _FEWEST_ANCESTORS, Status.POOR_MIXING),
        ),
        calls=shape.total + (state.levels - 1) * shape.calls,
        pf=xp.where(conditioned, pf, np.nan),
        cov=xp.sqrt(xp.maximum(variance, usual)),
        freedom=xp.fmax(excess.sum() ** 2 / (excess**2).sum(), 1.0),
        failures=xp.round(trials * pf).astype(int),
        trials=trials,
        bound_only=conditioned & ~plan.last,
        by_set=pf * (failing @ failed_sets(problem, values.margins)) / failing.sum(),
        log_evidence=xp.where(conditioned, state.log_evidence, np.nan),
        nans=state.nans,
        nan_share=failing @ invalid(values.margins) / xp.maximum(failing.sum(), 1.0),
        nan_matters=state.nans.total > 0,
        kept=keep_failures(problem, points, values.margins, failing),
    )
