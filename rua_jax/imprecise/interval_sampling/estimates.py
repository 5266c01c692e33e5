"""Both bounds by counting, or one by subset simulation, with a check of the search behind them.

The check repeats some samples with a deeper search, and counts those whose verdict changes.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.driver import drive_saved, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.imprecise.interval_sampling.extreme import GREATEST, LEAST, ExtremeMargin, Search
from rua_jax.imprecise.rows import take
from rua_jax.reliability import subset
from rua_jax.reliability.estimate import Estimate, NanLog, Run, blank, standard_points
from rua_jax.reliability.problem import Point, evaluate, nan_as_failed
from rua_jax.reliability.scouting import SAMPLES_PER_SCOUT, cross_check
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

_LARGEST_BATCH, _CALLS_PER_ROW = 50_000, 16
# The nearest misses are checked, and as many samples again at random: one in this many each.
_CHECKED_ONE_IN, _FEWEST_CHECKED = 64, 256
# What the search may miss, in standard errors of the bound.
_HARMLESS_MISS = 0.5


class _Verdict(NamedTuple):
    """`slack` is how near the search came to changing the verdict at the anchor."""

    surely: Any
    possibly: Any
    slack: Any
    met_nan: Any


def _judge(search: Search, u: Point) -> _Verdict:
    """The anchor settles one bound, which leaves one search to do."""
    first = search.start(u, LEAST)
    failed = first.cost <= 0
    sign = jnp.where(failed, GREATEST, LEAST)
    found = search.improve(u, sign, first._replace(cost=sign * first.cost))
    fails = sign * found.cost <= 0
    slack = jnp.where(fails == failed, found.cost, jnp.inf)
    return _Verdict(failed & fails, failed | fails, slack, found.met_nan)


class _Tally(NamedTuple):
    """`failures` and `missed` hold a count for each bound."""

    batches: Any
    failures: Any
    missed: Any
    nans: NanLog


def _counts(verdict: _Verdict) -> Array:
    return arrays().stack([verdict.surely, verdict.possibly], axis=1).astype(int)


def count(search: Search, samples: int, run: Run) -> tuple[Estimate, Estimate]:
    """`samples` is rounded up to equal batches."""
    xp, landscape = arrays(), ExtremeMargin(search, LEAST, run.strict)
    batches = math.ceil(samples / _LARGEST_BATCH)
    chunk = chunk_size(math.ceil(samples / batches), _CALLS_PER_ROW)
    size = chunk * math.ceil(samples / batches / chunk)
    each = max(size // _CHECKED_ONE_IN, _FEWEST_CHECKED)
    checked = min(chunk * math.ceil(2 * each / chunk), size)
    at_random = checked // 2
    stands_for = np.where(np.arange(checked) < at_random, size / max(at_random, 1), 1.0)
    outwards = np.array([-1, 1])

    def step(tally: _Tally) -> _Tally:
        points = standard_points(landscape, run.part(tally.batches).stream, size)
        verdict = map_rows(eqx.Partial(_judge, search), points, chunk)
        # All the points, in another order, so that the check compiles nothing new.
        order = xp.concatenate(
            [np.arange(at_random), at_random + verdict.slack[at_random:].argsort()]
        )
        deeper = map_rows(
            eqx.Partial(_judge, search.deeper()), points[order], chunk, np.asarray(checked // chunk)
        )
        chosen, deeper = order[:checked], take(deeper, slice(checked))
        changed = xp.maximum(outwards * (_counts(deeper) - _counts(verdict)[chosen]), 0)
        unseen = NanLog.of(points[chosen], deeper.met_nan & ~verdict.met_nan[chosen])
        return _Tally(
            batches=tally.batches + 1,
            failures=tally.failures + _counts(verdict).sum(axis=0) + outwards * changed.sum(axis=0),
            missed=tally.missed + stands_for @ changed,
            nans=tally.nans.plus(NanLog.of(points, verdict.met_nan)).plus(unseen),
        )

    tally = drive_saved(
        lambda tally: (tally.batches < batches) & ~((tally.nans.total > 0) & run.strict),
        step,
        lambda: _Tally(
            np.int64(0), np.zeros(2, int), np.zeros(2), NanLog.empty(landscape.dimension)
        ),
        lambda tally: f"Interval Monte Carlo: {tally.batches * size:,} of {samples:,} samples",
        run.progress,
        Work("intervals", (search, samples, run), lambda tally: tally.nans.total, run.strict),
    )
    trials = tally.batches * size

    def end(side: int) -> Estimate:
        failures, pf = tally.failures[side], tally.failures[side] / trials
        noise = xp.sqrt(failures * (1 - pf))
        return blank(landscape)._replace(
            code=first_fault((tally.missed[side] > _HARMLESS_MISS * noise, Status.NOT_CONVERGED)),
            pf=pf,
            cov=xp.divide(noise, failures),
            failures=failures,
            trials=trials,
        )

    calls = trials * search.calls + tally.batches * checked * search.deeper().calls
    return end(0), end(1)._replace(calls=calls, nans=tally.nans, nan_matters=tally.nans.total > 0)


def by_levels(search: Search, sign: float, method: subset.SubsetSimulation, run: Run) -> Estimate:
    xp = arrays()
    landscape, deeper = (
        ExtremeMargin(each, np.float64(sign), np.bool_(run.strict))
        for each in (search, search.deeper())
    )
    state = subset.simulate(method, landscape, run)
    found = subset.estimate(method, landscape, state)
    found = found._replace(calls=found.calls * search.calls)

    def check() -> Estimate:
        points, values = state.population
        stride = max(1, min(_CHECKED_ONE_IN // 8, len(points) // _FEWEST_CHECKED))
        before = nan_as_failed(values.margins[::stride, 0]) <= 0
        after = evaluate(deeper, points[::stride]).margins[:, 0]
        changed = (sign * (1.0 * (nan_as_failed(after) <= 0) - before) > 0).sum()
        missed = changed > _HARMLESS_MISS * found.cov * before.sum()
        wide = cross_check(
            deeper, run.part(-1), SAMPLES_PER_SCOUT * len(before), found._replace(calls=0)
        )
        return wide._replace(
            code=first_fault((missed, Status.NOT_CONVERGED), (True, wide.code)),
            calls=found.calls + (wide.calls + len(before)) * deeper.search.calls,
            nans=wide.nans.plus(NanLog.of(points[::stride], xp.isnan(after))),
            nan_matters=wide.nan_matters | xp.isnan(after).any(),
        )

    return when(found.code == int(Status.OK), check, found)
