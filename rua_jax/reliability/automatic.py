"""The default method, which tries the cheapest sound way first.

1. Monte Carlo, if failures are common.
2. Importance sampling, from a mixture fitted to the failures that two searches find: subset
   simulation, which follows the slope of g, and wide sampling, which does not.
3. If that density does not cover what subset simulation found, repeated subset simulation.
"""

import enum
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from rua_jax.errors import fraction, whole_number
from rua_jax.execution.driver import drive_saved, once, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.kernels import mixture
from rua_jax.kernels.mixture import Mixture
from rua_jax.reliability import monte_carlo, subset, weighting
from rua_jax.reliability.estimate import (
    NEGLIGIBLE_NAN,
    Estimate,
    Kept,
    Method,
    Run,
    blank,
    missed_target,
)
from rua_jax.reliability.problem import Points, Problem
from rua_jax.reliability.scouting import cross_check, scout, unchecked_remarks
from rua_jax.reliability.subset import SubsetSimulation
from rua_jax.reliability.weighting import Sums
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

_SUBSET = SubsetSimulation()
# Every stage works in batches of this size, and so shares the compiled model.
_BATCH = _SUBSET._shape.total
_MONTE_CARLO_CHUNK, _MOST_MONTE_CARLO = 1024, 2**20
_MOST_IMPORTANCE = 1_000_000
_COMPONENTS = 12
# With given there is no wide search, only the check that a run of this size would get.
_WIDE_CHECK = 5 * _BATCH
# Refitting goes on until a batch holds this many effective failures.
_WELL_FITTED, _LEAST_REFITS, _MOST_REFITS = 300, 2, 6
# About this share of a chain's samples is independent.
_INDEPENDENCE = 0.05
# Beyond this, an interval is too wide to stand in for the precision that was asked for.
_WORST_COV = 0.1


class Route(enum.IntEnum):
    MONTE_CARLO = 0
    IMPORTANCE_SAMPLING = 1
    SUBSET_SIMULATION = 2


class Automatic(Method):
    """Runs until the coefficient of variation is `target_cov`, or about `max_calls` are spent."""

    target_cov: float = eqx.field(static=True)
    max_calls: int = eqx.field(static=True)

    _takes_given: ClassVar[bool] = True
    _advice: ClassVar[dict[Status, str]] = SubsetSimulation._advice | {
        Status.STAGE_LIMIT: "No failure was found. Check that g can be zero or less.",
        Status.UNRESOLVED: "The calls ran out with pf still in doubt, or with two estimates at "
        "odds. Raise max_calls, and return each way of failing as its own component.",
    }

    def __init__(self, *, target_cov: float = 0.02, max_calls: int = 20_000_000) -> None:
        self.target_cov = fraction("target_cov", target_cov)
        self.max_calls = whole_number("max_calls", max_calls, 200_000)

    def _run(self, problem: Problem, run: Run) -> Estimate:
        counted = _by(Route.MONTE_CARLO, blank(problem))
        if not problem.given.likelihoods:
            counted = _by(Route.MONTE_CARLO, _count(self, problem, run))
        settled = monte_carlo.precise(counted.failures, counted.trials, self.target_cov)
        settled |= counted.nan_matters & run.strict

        def rare() -> Estimate:
            found = _rare(self, problem, run, counted.calls)
            if problem.given.anything:
                found = cross_check(problem, run.part(6), _WIDE_CHECK, found)
            refuted = (found.code == int(Status.OK)) & _too_many_failures(counted, found)
            code = first_fault((refuted, Status.UNRESOLVED), (True, found.code))
            return found._replace(code=code, calls=found.calls + counted.calls)

        return when(~settled, rare, counted)

    def _warnings(self, estimate: Estimate) -> list[str]:
        return missed_target(estimate, self.target_cov, "max_calls")

    def _remarks(self, estimate: Estimate) -> list[str]:
        names = ("Monte Carlo", "importance sampling", "repeated subset simulation")
        route = f"Found by {names[estimate.details['route']]}."
        return [route, *(unchecked_remarks(estimate) if estimate.log_evidence else [])]


def _too_many_failures(counted: Estimate, found: Estimate) -> Any:
    """Whether the plain samples saw more than `found` can explain, by Chernoff's bound."""
    xp, seen = arrays(), counted.failures
    expected = counted.trials * found.pf * xp.exp(3 * found.cov)
    return (seen > expected) & (seen * xp.log(seen / expected) - seen + expected > 10)


def _by(route: Route, estimate: Estimate) -> Estimate:
    return estimate._replace(details={"route": np.int64(route)})


def _count(method: Automatic, problem: Problem, run: Run) -> Estimate:
    size = _MONTE_CARLO_CHUNK
    most = size * (min(_MOST_MONTE_CARLO, method.max_calls // 2) // size)

    def enough(state: monte_carlo.State) -> Any:
        failures, trials = state.counts
        # It goes on only if half of its samples may well be enough.
        growth = most / 2 / state.drawn
        hoped = (failures + 2 * failures**0.5 + 3) * growth
        hopeless = (growth > 2) & ~monte_carlo.precise(
            hoped, arrays().maximum(hoped, trials * growth), method.target_cov
        )
        return hopeless | monte_carlo.precise(failures, trials, method.target_cov)

    return monte_carlo.simulate(problem, run, most, size, size, enough)


def fit_density(
    problem: Problem, run: Run, sources: list[tuple[Points, Any]]
) -> tuple[Mixture, Any]:
    """A mixture for each source of failures; all then refitted to weighted samples; the calls."""
    xp = arrays()

    def fit(number: int, points: Points, weights: Any) -> Mixture:
        start = mixture.scatter(run.part(number).stream, points, weights, _COMPONENTS)
        return mixture.refit(start, points, weights, _INDEPENDENCE)

    parts = [fit(number, *source) for number, source in enumerate(sources)]
    density = jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)
    # In many dimensions the wide samples have not yet shrunk to their regions' size.
    density = Mixture(density.weights / len(parts), density.means, density.variances.clip(max=1.2))

    def refit(state: tuple[Any, Mixture, Any]) -> tuple[Any, Mixture, Any]:
        rounds, density, _ = state
        stream = run.part(len(parts) + rounds).stream
        batch = weighting.draw(problem, mixture.defended(density), stream, _BATCH)
        weights = batch.failing(problem)
        # A fit in many dimensions needs as many points, so a few must not take all the weight.
        top = xp.sort(weights)[-1 - xp.minimum(problem.dimension, (weights > 0).sum() // 10)]
        clipped = xp.minimum(weights, top)
        better = when(top > 0, lambda: mixture.refit(density, batch.points, clipped), density)
        return rounds + 1, better, batch.sums(problem).effective

    def unfinished(state: tuple[Any, Mixture, Any]) -> Any:
        return (state[0] < _MOST_REFITS) & ((state[0] < _LEAST_REFITS) | (state[2] < _WELL_FITTED))

    first, work = (np.int64(0), density, np.float64(0)), Work("refits", (problem, run, density))
    rounds, density, _ = drive_saved(unfinished, refit, lambda: first, str, False, work)
    return mixture.defended(density), rounds * _BATCH


def _importance(
    method: Automatic, problem: Problem, run: Run, density: Mixture, guide: Estimate, most: Any
) -> Estimate:
    """Not ok unless the density covers the failures of `guide`, and finds as much as it did."""
    xp = arrays()
    # The weight that each of those failures would have: a large one marks a gap in the density.
    would_weigh = xp.asarray(mixture.importance(density, guide.kept.u))

    # Gaps may hide this share of pf, so the error includes it.
    allowance = method.target_cov / 3

    def uncovered(total: Any) -> Any:
        share = (would_weigh > method.target_cov * total).mean()
        return xp.where(guide.kept.size > 0, share, 0.0)

    def sound(sums: Sums, growth: Any = 1.0) -> Any:
        gap = uncovered(growth * sums.powers[0]) * guide.pf * sums.samples / sums.powers[0]
        return (xp.hypot(sums.cov / growth**0.5, allowance) <= method.target_cov) & ~(
            gap > allowance
        )

    def unfinished(state: tuple[Sums, Kept]) -> Any:
        sums = state[0]
        promising = sound(sums, 4 * most / sums.samples) | (
            sums.powers[0] > 2 * guide.pf * sums.samples
        )
        return (sums.samples < 2 * _BATCH) | (~sound(sums) & promising & (sums.samples < most))

    def step(state: tuple[Sums, Kept]) -> tuple[Sums, Kept]:
        batch = weighting.draw(problem, density, run.part(state[0].samples).stream, _BATCH)
        return state[0].plus(batch.sums(problem)), batch.kept(problem)

    def describe(state: tuple[Sums, Kept]) -> str:
        return f"Importance sampling: {state[0].samples:,} samples, cov {state[0].cov:.2g}"

    given = method, problem, run, density, guide, most
    sums, kept = drive_saved(
        unfinished,
        step,
        lambda: (Sums.empty(problem), guide.kept),
        describe,
        run.progress,
        Work("importance", given, lambda state: state[0].nan_mass),
    )
    found = weighting.weighted_estimate(problem, sums)
    short = ~guide.bound_only & (found.pf < guide.pf * xp.exp(-4 * xp.hypot(guide.cov, found.cov)))
    covers = sound(sums, xp.maximum(1.0, 1.2 * (sums.cov / method.target_cov) ** 2))
    code = first_fault((short | ~covers, Status.UNRESOLVED), (True, found.code))
    return found._replace(code=code, cov=xp.hypot(found.cov, allowance), kept=kept)


class _Repeats(NamedTuple):
    """Sums over independent runs of subset simulation; `latest` lends its status and samples."""

    runs: Any
    calls: Any
    pf: Any
    squares: Any
    variance: Any
    freedom: Any
    by_set: Any
    nan_mass: Any
    log_evidence: Any
    latest: Estimate

    @classmethod
    def of(cls, one: Estimate) -> "_Repeats":
        # A run that found no failure estimates zero, and leaving it out would bias the mean.
        pf, by_set = (arrays().where(one.bound_only, 0.0, part) for part in (one.pf, one.by_set))
        moments = pf, pf**2, (pf * one.cov) ** 2, one.freedom
        return cls(
            np.int64(1), one.calls, *moments, by_set, pf * one.nan_share, one.log_evidence, one
        )

    def plus(self, one: Estimate) -> "_Repeats":
        totals = (a + b for a, b in zip(self[:-2], self.of(one)[:-2], strict=True))
        latest = when(~one.bound_only, lambda: one, self.latest)
        latest = latest._replace(nans=self.latest.nans.plus(one.nans))
        return _Repeats._make(
            [*totals, arrays().logaddexp(self.log_evidence, one.log_evidence), latest]
        )

    @property
    def cov(self) -> Any:
        """The larger of what the runs say of themselves and what their spread says."""
        xp = arrays()
        between = (self.squares - self.pf**2 / self.runs) * self.runs / xp.maximum(self.runs - 1, 1)
        return xp.sqrt(xp.maximum(self.variance, between)) / self.pf


def _repeat(method: Automatic, problem: Problem, run: Run, first: Estimate, most: Any) -> Estimate:
    xp = arrays()

    def unfinished(total: _Repeats) -> Any:
        sound = (total.latest.code == int(Status.OK)) & ~(total.latest.nan_matters & run.strict)
        return sound & (total.cov > method.target_cov) & (total.calls < most)

    def step(total: _Repeats) -> _Repeats:
        state = subset.simulate(_SUBSET, problem, run.part(total.runs)._replace(progress=False))
        return total.plus(subset.estimate(_SUBSET, problem, state))

    total = drive_saved(
        unfinished,
        step,
        lambda: _Repeats.of(first),
        lambda total: f"Subset simulation: {total.runs} runs, cov {total.cov:.2g}",
        run.progress,
        Work("repeats", (method, problem, run, first, most), lambda total: total.latest.nans.total),
    )
    pooled = total.latest._replace(
        calls=total.calls,
        pf=total.pf / total.runs,
        cov=total.cov,
        freedom=total.freedom,
        trials=np.int64(0),
        by_set=total.by_set / total.runs,
        nan_share=total.nan_mass / total.pf,
        log_evidence=total.log_evidence - xp.log(total.runs),
    )
    return when(total.runs > 1, lambda: pooled, first)


def _rare(method: Automatic, problem: Problem, run: Run, spent: Any) -> Estimate:
    xp, left = arrays(), method.max_calls - spent
    worst = max(_WORST_COV, method.target_cov)
    # Wide samples meet NaN where it may not matter, so the verdict on NaN waits for the weights.
    run = run._replace(strict=run.strict and problem.given.anything)
    state = subset.simulate(_SUBSET, problem, run.part(1))
    guide = subset.estimate(_SUBSET, problem, state)
    weighted, extra = blank(problem)._replace(code=np.int64(Status.UNRESOLVED)), np.int64(0)
    if not problem.given.anything:
        scouts, met, extra = once(
            lambda: scout(problem, run.part(2), _SUBSET._shape), Work("scouts", (problem, run))
        )
        reached, followed = ~guide.bound_only, state.population.points
        sources = [
            (xp.where(reached, followed, scouts), xp.where(reached, state.plan.weights, 1.0)),
            (xp.where(met, scouts, followed), xp.where(met, 1.0, state.plan.weights)),
        ]

        def weigh() -> Estimate:
            density, fitting = fit_density(problem, run.part(3), sources)
            allowed = _MOST_IMPORTANCE * max(1.0, (0.02 / method.target_cov) ** 2)
            most = xp.minimum(allowed, left - guide.calls - extra - fitting)
            found = _importance(method, problem, run.part(4), density, guide, most)
            return found._replace(calls=found.calls + fitting)

        weighted = when(reached | met, weigh, weighted)
        extra += weighted.calls
    usable = (weighted.code == int(Status.OK)) & (weighted.cov <= worst)
    chosen = _by(Route.IMPORTANCE_SAMPLING, weighted._replace(calls=guide.calls + extra))

    def fall_back() -> Estimate:
        found = _repeat(method, problem, run.part(5), guide, left - extra)
        # Importance sampling that finds far more has met a region that the levels miss.
        missed = weighted.pf > found.pf * xp.exp(4 * xp.hypot(weighted.cov, found.cov))
        missed |= found.bound_only & (weighted.pf > 0)
        if not problem.given.anything:
            found = found._replace(nan_matters=found.nan_share > NEGLIGIBLE_NAN)
        code = first_fault(
            (missed, Status.UNRESOLVED),
            (found.code != int(Status.OK), found.code),
            (found.cov > worst, Status.UNRESOLVED),
        )
        found = found._replace(code=code, bound_only=found.bound_only & ~missed)
        better = usable & ((code != int(Status.OK)) | (weighted.cov < found.cov))
        best = when(better, lambda: chosen, _by(Route.SUBSET_SIMULATION, found))
        return best._replace(calls=found.calls + extra)

    return when(~(usable & (weighted.cov <= method.target_cov)), fall_back, chosen)
