"""Finding failure regions without following g: by sampling far more widely than the inputs vary."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from rua_jax.execution.driver import loop, when
from rua_jax.kernels.random import Stream
from rua_jax.reliability import chains
from rua_jax.reliability.chains import AT_MOST_ZERO, Level, Population, Shape
from rua_jax.reliability.estimate import (
    NEGLIGIBLE_NAN,
    Estimate,
    Run,
    failed_sets,
    log_nans,
    standard_points,
)
from rua_jax.reliability.problem import Landscape, Points, Problem, evaluate, invalid
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

# Standard deviations. At four, a plane at beta = 6 cuts off 7 % of the samples in any dimension.
_NARROWEST, _WIDEST = 1.25, 4.0
_SETTLING_ROUNDS = 4
SAMPLES_PER_SCOUT = 5

# Beyond this many coordinates the wide samples' weights are too uneven to show anything.
CHECKED_UP_TO = 6

OVERLOOKED = (
    "Wide samples show a likelier way of failing, to which the slope of g does not lead. Return it "
    "as its own component, or use the default method without given."
)


def unchecked_remarks(found: Estimate) -> list[str]:
    weak = len(found.nans.u) > CHECKED_UP_TO and not found.trials
    return ["With this many inputs, a failure region that g's slope hides would go unseen."] * weak


def _widths(count: int) -> Float[np.ndarray, " count"]:
    return np.geomspace(_NARROWEST, _WIDEST, count)


def _wide_points(problem: Landscape, stream: Stream, count: int) -> Points:
    return _widths(count)[:, None] * standard_points(problem, stream, count)


def cross_check(problem: Landscape, run: Run, samples: int, found: Estimate) -> Estimate:
    """`found`, but not ok if wide samples show far more failure than following g did."""
    xp, count = arrays(), max(samples // SAMPLES_PER_SCOUT, 10)

    def check() -> Estimate:
        points, widths = _wide_points(problem, run.stream, count), _widths(count)
        margins, event, log_likelihood = evaluate(problem, points)
        logs = problem.dimension * np.log(widths) - (points**2).sum(axis=1) * (1 - widths**-2) / 2
        if event is not None:
            logs = xp.where(event > 0, -np.inf, logs)
        if log_likelihood is not None:
            logs += xp.where(log_likelihood < np.inf, log_likelihood, found.log_evidence)
        weights = xp.exp(logs - found.log_evidence) / count

        def at_least(chosen: Any) -> Any:
            """As a share of pf. One or two large weights may be luck."""
            return xp.sort(xp.where(chosen, weights, 0.0))[:-2].sum() / found.pf

        unseen_nan = xp.where(found.nans.total == 0, at_least(invalid(margins)), 0.0)
        missed = at_least(failed_sets(problem, margins).any(axis=1)) > 2 * xp.exp(3 * found.cov)
        return found._replace(
            code=first_fault((missed | (unseen_nan > found.cov), Status.MISSED_REGION)),
            calls=found.calls + count,
            nans=found.nans.plus(log_nans(points, margins)),
            nan_matters=found.nan_matters | (unseen_nan > NEGLIGIBLE_NAN),
        )

    return when((found.code == int(Status.OK)) & (found.trials == 0), check, found)


def _nearest_failures(
    problem: Problem, points: Points, margins: Float[Any, "n components"], count: int
) -> tuple[Int[Any, " count"], Any]:
    """Their indices, repeated if there are too few, and whether there is any."""
    xp, failed = arrays(), failed_sets(problem, margins).any(axis=1)
    order = xp.argsort(xp.where(failed, (points**2).sum(axis=1), np.inf), stable=True)
    return order[np.arange(count) % xp.maximum(failed.sum(), 1)], failed.any()


def wide_starts(problem: Problem, stream: Stream, scouts: int, count: int) -> Points:
    """The nearest wide failures, as starts for searches that no slope would lead there."""
    wide = _wide_points(problem, stream, scouts)
    return wide[_nearest_failures(problem, wide, jax.vmap(problem)(wide).margins, count)[0]]


def scout(problem: Problem, run: Run, shape: Shape) -> tuple[Points, Any, Any]:
    """Points in every failure region that wide samples meet; whether there are any; the calls.

    The nearest failures are moved by Markov chains towards where their regions' mass lies.
    """
    points = _wide_points(problem, run.part(0).stream, shape.total)
    wide = Population(points, evaluate(problem, points))
    picks, met = _nearest_failures(problem, points, wide.values.margins, shape.chains)
    level = Level(np.float64(AT_MOST_ZERO), np.float64(1), np.float64(AT_MOST_ZERO))
    scales = np.ones(len(problem.cut_sets.components))

    def settle(state: tuple) -> tuple:
        rounds, population, picks, step_size = state
        seeds = jax.tree.map(lambda leaf: leaf[picks], population)
        stream = run.part(1 + rounds).stream
        grown, step_size, _ = chains.grow(problem, seeds, level, scales, step_size, shape, stream)
        return rounds + 1, grown, np.arange(shape.length - 1, shape.total, shape.length), step_size

    rounds, settled, _, _ = loop(
        lambda state: met & (state[0] < _SETTLING_ROUNDS),
        settle,
        (np.int64(0), wide, picks, np.float64(0.5)),
    )
    return settled.points, met, shape.total + rounds * shape.calls
