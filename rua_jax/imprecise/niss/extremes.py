"""One bound: moving sampled and reweighted unknowns by turns, then a direct run at the place."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from rua_jax.execution.driver import drive
from rua_jax.imprecise.niss import regression, search
from rua_jax.imprecise.niss.regression import Fit
from rua_jax.imprecise.niss.samples import Counted, Located, Measured, Weighted
from rua_jax.imprecise.niss.simulation import Point, Simulator

# The fit over the whole box only has to come near, so it may be this much coarser than the bound.
_FIT_SLACK = 4.0
_ROUNDS, _SIGMAS, _LOSS_SIGMAS = 4, 3.0, 2.0
_SPOTS, _SPOT_CHANCE = 64, 1e-6


class Effort(NamedTuple):
    """Every sample starts at `least` calls, and can grow to `most`."""

    least: int
    most: int
    target_cov: float
    tolerance: float
    defensive: float
    progress: bool | None


class Extreme(NamedTuple):
    """`doubt` says which check the search failed. `shortfall` is its error over its target."""

    place: Point
    direct: Counted
    shortfall: float = 0.0
    doubt: str = ""


def differ(first: Measured, second: Measured, tolerance: float) -> bool:
    allowed = tolerance * second.pf + _SIGMAS * np.hypot(first.error, second.error)
    return bool(abs(first.pf - second.pf) > allowed)


def grow(
    sample: Counted, shortfall: Callable[[], float], effort: Effort, what: str, persist: bool = True
) -> float:
    """Grows the sample until `shortfall`, its error over its target, is at most 1, and returns it.

    Unless told to `persist`, it gives up on a target that is far out of reach.
    """

    def attempt(calls: float) -> float:
        sample.grow(int(min(calls, effort.most)))
        return np.float64(shortfall())

    def unfinished(ratio: float) -> bool:
        tried = sample.calls >= 4 * effort.least
        hopeless = not persist and tried and sample.calls * ratio**2 > 25 * effort.most
        return ratio > 1 and sample.calls < effort.most and not hopeless

    return drive(
        unfinished,
        lambda ratio: attempt(sample.calls * min(1.1 * ratio**2, 4)),
        attempt(effort.least),
        lambda _: f"NISS: {what}, {sample.simulator.calls:,} calls",
        effort.progress,
    )


class _Doubt(Exception):
    """A check has failed, but another round may pass it."""


class _Misfit(_Doubt):
    """More samples would only confirm this one."""


class _Seeker:
    """`side` is 1 for the upper bound and -1 for the lower. Each step moves `place`."""

    def __init__(self, first: Weighted, side: float, effort: Effort) -> None:
        self.first, self.simulator, self.side, self.effort = first, first.simulator, side, effort
        self.place, self.fit_least = self.simulator.centre, effort.least
        self.shortfall = 0.0
        self.direct: Counted | None = None
        if self.simulator.factors:
            self.place = search.first_guess(first, side)

    def _grow(self, sample: Counted, cov: Callable[[], float], least: int = 0) -> float:
        effort = self.effort._replace(least=least or self.effort.least)
        what = "upper bound" if self.side > 0 else "lower bound"
        return grow(sample, lambda: cov() / effort.target_cov, effort, what, self.side > 0)

    def _fit(self, sample: Located, slack: float, least: int = 0) -> Fit:
        """Moves to the extreme of a fit, with a sample that is large enough there."""
        fits = []

        def cov() -> float:
            fits.append(regression.fit_index(sample))
            self.place = search.fitted_extreme(self.simulator, fits[-1], self.place, self.side)
            return self._fitted(fits[-1], self.place).cov / slack

        self.shortfall = np.maximum(self.shortfall, self._grow(sample, cov, least))
        return fits[-1]

    def _fitted(self, fit: Fit, place: Point) -> Measured:
        return fit.at(self.simulator.scaled(self.simulator.settings(place[None]).theta)[0])

    def _expect(self, expected: Measured | None, seen: Measured) -> None:
        if expected and differ(expected, seen, self.effort.tolerance):
            raise _Doubt(
                f"the search expected pf = {expected.pf:.3g}, and new samples gave {seen.pf:.3g}"
            )

    def by_fit(self) -> Measured:
        """Moves the sampled unknowns by an expansion over their whole box."""
        simulator, plan = self.simulator, self.simulator.plan(self.place, roam=1.0)
        sample = Located(simulator, plan) if simulator.factors else self.first
        fit = self._fit(sample, _FIT_SLACK, self.fit_least)
        # If there is another round, it is with a sample that can resolve more terms.
        self.fit_least = 2 * sample.calls
        if group := sorted(regression.misfit(sample, fit, self.effort.tolerance)):
            names = ", ".join(np.array(simulator.box.labels)[simulator.sampled][group])
            raise _Misfit(f"a smooth expansion does not follow the failures along {names}")
        return self._fitted(fit, self.place)

    def by_local_fit(self, expected: Measured) -> Measured:
        """Moves them a few at a time: near a corner, an effect can have another sign."""
        start, roam = self.place, min(0.5, 3 / self.simulator.sampled.sum())
        sample = Located(self.simulator, self.simulator.plan(start, roam=roam))
        fit = self._fit(sample, 1.0)
        self._expect(expected, self._fitted(fit, start))
        return self._fitted(fit, self.place)

    def by_weights(self, expected: Measured | None) -> Measured:
        """Moves the reweighted unknowns, with a new sample around them."""
        simulator = self.simulator
        # Every factor's defence thins the sample at the place, and every factor's noise misleads.
        crowd = np.sqrt(len(simulator.factors))
        defensive = self.effort.defensive / crowd
        sample = Weighted(simulator, simulator.plan(self.place, defensive=defensive))
        shortfall = self._grow(sample, lambda: crowd * sample.at(self.place).cov)
        self.shortfall, before = np.maximum(self.shortfall, shortfall), sample.at(self.place)
        start = self.place
        self.place, gain = search.climb(sample, start, self.side)
        if gain > self.effort.tolerance * before.pf:
            raise _Doubt("the search was still gaining at its end")
        self._expect(expected, before)
        after = self.count().share()
        if self.side * (before.pf - after.pf) > _LOSS_SIGMAS * np.hypot(before.error, after.error):
            # The move was made on noise after all.
            self.place, self.direct = start, None
            return before
        return before._replace(pf=before.pf + self.side * gain)

    def count(self) -> Counted:
        if self.direct is None:
            self.direct = sample = Counted(self.simulator, self.simulator.plan(self.place))
            self._grow(sample, lambda: sample.share().cov)
        return self.direct

    def round(self) -> None:
        """Each step's samples check what the step before it expected."""
        expected, self.shortfall, self.direct = None, 0.0, None
        if sampled := self.simulator.sampled.sum():
            expected = self.by_fit()
            if sampled > 1:
                expected = self.by_local_fit(expected)
        if self.simulator.factors:
            expected = self.by_weights(expected)
        self._expect(expected, self.count().share())


def _spot_check(simulator: Simulator, extreme: Extreme, side: float, effort: Effort) -> str:
    """Counts at scattered places, which need no expansion to show that a bound is too tight."""
    spots = simulator.spread(extreme.place, np.flatnonzero(simulator.sampled), _SPOTS)
    spots = np.unique(spots[simulator.settings(spots).valid], axis=0)
    if not len(spots):
        return ""
    which = np.arange(simulator.chunk) % len(spots)
    runs = range(0, effort.least, simulator.chunk)
    failed = sum(simulator.run(extreme.direct.plan, spots[which])[1].astype(int) for _ in runs)
    counts, sizes = np.bincount(which, failed).astype(int), np.bincount(which) * len(runs)
    bound = extreme.direct.share()
    limit = np.clip(bound.pf + side * (effort.tolerance * bound.pf + _SIGMAS * bound.error), 0, 1)
    chances = (
        special.bdtrc(counts - 1, sizes, limit) if side > 0 else special.bdtr(counts, sizes, limit)
    )
    if chances.min() > _SPOT_CHANCE:
        return ""
    return f"a place tried at random gave pf = {(counts / sizes)[chances.argmin()]:.3g}"


def find_extreme(first: Weighted, side: float, effort: Effort) -> Extreme:
    seeker = _Seeker(first, side, effort)
    for _ in range(_ROUNDS):
        try:
            seeker.round()
            doubt = ""
        except _Doubt as error:
            doubt = str(error)
            if not isinstance(error, _Misfit) and seeker.shortfall <= 1:
                continue
        break
    extreme = Extreme(seeker.place, seeker.count(), seeker.shortfall, doubt)
    if doubt or not first.simulator.sampled.any():
        return extreme
    return extreme._replace(doubt=_spot_check(first.simulator, extreme, side, effort))
