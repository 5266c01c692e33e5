"""One bound: moving sampled and reweighted unknowns by turns, then a direct run at the place."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from rua_jax.execution.driver import drive
from rua_jax.imprecise.niss import regression
from rua_jax.imprecise.niss.samples import Counted, Located, Measured, Weighted
from rua_jax.imprecise.niss.search import fitted_extreme, reweighted_extreme
from rua_jax.imprecise.niss.simulation import Point

# An estimate that only has to choose a place may be this much coarser than the bound.
SEARCH_SLACK = 4.0
_ROUNDS, _SIGMAS = 4, 3.0

Found = TypeVar("Found")


class Effort(NamedTuple):
    """Every sample starts at `least` calls, and can grow to `most`."""

    least: int
    most: int
    target_cov: float
    tolerance: float
    defensive: float
    progress: bool | None


class Extreme(NamedTuple):
    """`checks` pairs each estimate that chose the place with a later, independent one."""

    place: Point
    direct: Counted
    checks: list[tuple[Measured, Measured]]
    search_cov: float
    settled: bool
    misfit: tuple[int, ...]


def differ(first: Measured, second: Measured, tolerance: float) -> bool:
    allowed = tolerance * second.pf + _SIGMAS * np.hypot(first.error, second.error)
    return bool(abs(first.pf - second.pf) > allowed)


def grown(
    sample: Counted,
    estimate: Callable[[], tuple[Found, float]],
    effort: Effort,
    what: str,
    persist: bool = True,
) -> Found:
    """Grows the sample until `estimate`, which also gives its error over its target, meets it.

    Unless told to `persist`, it gives up on a target that is far out of reach.
    """

    def attempt(calls: float) -> tuple[Found, float]:
        sample.grow(int(min(calls, effort.most)))
        return estimate()

    def needed(state: tuple[Found, float]) -> float:
        return sample.calls * np.float64(state[1]) ** 2

    def unfinished(state: tuple[Found, float] | None) -> bool:
        if state is None:
            return True
        hopeless = (
            not persist and sample.calls >= 4 * effort.least and needed(state) > 25 * effort.most
        )
        return state[1] > 1 and sample.calls < effort.most and not hopeless

    def step(state: tuple[Found, float] | None) -> tuple[Found, float] | None:
        return attempt(
            effort.least if state is None else min(1.1 * needed(state), 4 * sample.calls)
        )

    def describe(_: object) -> str:
        return f"NISS: {what}, {sample.simulator.calls:,} calls"

    state = drive(unfinished, step, None, describe, effort.progress)
    assert state is not None
    return state[0]


def direct_run(sample: Counted, effort: Effort, what: str, persist: bool = True) -> Counted:
    def estimate() -> tuple[Counted, float]:
        return sample, sample.share().cov / effort.target_cov

    return grown(sample, estimate, effort, what, persist)


def find_extreme(first: Weighted, side: float, effort: Effort) -> Extreme:
    """`side` is 1 for the upper bound and -1 for the lower."""
    simulator, target = first.simulator, SEARCH_SLACK * effort.target_cov
    what, persist = ("upper bound", True) if side > 0 else ("lower bound", False)
    # Each factor's defence thins the sample at the place, and these losses multiply.
    defensive = effort.defensive / np.sqrt(max(len(simulator.factors), 1))

    def by_fit(sample: Located, start: Point) -> tuple[tuple, float]:
        fit = regression.fit_index(sample)
        place = fitted_extreme(simulator, fit, start, side)
        value = fit.at(place[simulator.sampled])
        return (place, value, fit), value.cov / target

    def by_weights(sample: Weighted, start: Point) -> tuple[tuple, float]:
        place = reweighted_extreme(sample, start, side)
        value = sample.at(place)
        return (place, value), value.cov / target

    def search(by: Callable, sample: Counted, start: Point) -> tuple:
        return grown(sample, functools.partial(by, sample, start), effort, what, persist)

    place = simulator.centre
    if simulator.factors:
        place = reweighted_extreme(first, place, side)
    for _ in range(_ROUNDS):
        checks, covs, settled = [], [], True
        misfit: tuple[int, ...] = ()
        if simulator.sampled.any():
            plan = simulator.plan(place, roam=True)
            located = Located(simulator, plan) if simulator.factors else first
            place, value, fit = search(by_fit, located, place)
            group = regression.misfit(located, fit, effort.tolerance)
            misfit = tuple(np.flatnonzero(simulator.sampled)[list(group)].tolist())
            covs.append(value.cov)
        if simulator.factors:
            weighted = Weighted(simulator, simulator.plan(place, roam=False, defensive=defensive))
            moved, improved = search(by_weights, weighted, place)
            before = weighted.at(place)
            if simulator.sampled.any():
                checks.append((value, before))
            settled = (
                abs(improved.pf - before.pf) <= effort.tolerance * improved.pf + improved.error
            )
            place, value = moved, improved
            covs.append(value.cov)
        if settled:
            break
    direct = Counted(simulator, simulator.plan(place, roam=False))
    checks.append((value, direct_run(direct, effort, what, persist).share()))
    return Extreme(place, direct, checks, max(covs), settled, misfit)
