"""The search: rounds of local models in a trust region, and independent checks of where they end.

A check that disagrees with the model corrects it, and the next check is of a new design on new
samples. Only a design that passes its own check is handed back as ok.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rua_jax.design import subproblem
from rua_jax.design.checking import MARGIN, Check, check_design
from rua_jax.design.descent import Local, Point, evaluate
from rua_jax.design.modelling import Fit, Modeller
from rua_jax.design.outcome import Step
from rua_jax.design.space import Place
from rua_jax.design.subproblem import Solution
from rua_jax.design.task import Goal
from rua_jax.imprecise.box import filling
from rua_jax.imprecise.faults import Halt
from rua_jax.result import Status

_FIRST_RADIUS, _ROUGH_ROUNDS, _OTHER_STARTS, _MOST_CHECKS = 0.25, 12, 4, 8
_FIRST_COV, _WORST_COV = 0.01, 0.25
# The rest are in units of log pf. The rounds end once they promise less than this is worth.
_LEAST_GAIN, _LEAST_ROUGH_GAIN = 0.01, 0.2
# A model is trusted over a short move. A move that makes matters far worse is taken back.
_SHORT_MOVE, _FAR_WORSE, _FAR_BELOW = 0.3, 2.0, 1.5


class Search:
    fit: Fit
    solution: Solution
    check: Check

    def __init__(self, goal: Goal, modeller: Modeller, start: Place, max_rounds: int) -> None:
        self.goal, self.modeller, self.needs = goal, modeller, modeller.needs
        self.place, self.radius, self.rounds_left = start, _FIRST_RADIUS, max_rounds
        self.targets = np.log([need.target or np.inf for need in self.needs])
        self.offsets, self.covs = np.zeros(len(self.needs)), np.full(len(self.needs), _FIRST_COV)
        self.history: list[Step] = []
        self.multipliers: Any = 0.0
        self.converged = self.agreed = False

    def run(self) -> Iterator[None]:
        """Yields after each round and each check. It ends with `place` at the last one checked."""
        yield from self._approach()
        settled, in_a_row = False, 0
        for checks in range(1, _MOST_CHECKS + 1):
            if not settled:
                self.radius = max(self.radius, _FIRST_RADIUS / 4)
                yield from self._descend(rough=False)
            point = self.solution.point
            self.place, self.check = point.place, check_design(self.modeller, point.place)
            self._note("check", point, np.fmin(self.check.values, self.check.limits))
            yield
            costed = self.goal.cost is None or self.goal.failure_cost is not None
            self.agreed = self.check.bears_out(self.solution, self.targets, costed)
            failed = np.isnan(self.check.limits).any()
            if self.agreed or failed or not self.converged or checks == _MOST_CHECKS:
                return
            in_a_row = in_a_row * settled + 1
            settled = self._correct(in_a_row)

    def _correct(self, checks: int) -> bool:
        """Takes in the last of this model's `checks`. True if it will do without new samples."""
        check, count = self.check, len(self.needs)
        errors, new_scenario = check.errors(self.solution.point.logs), False
        for number, verdict in enumerate(check.verdicts):
            missed = errors[number] > check.noise[number] + 0.05
            if (
                missed
                and verdict.worst
                and self.modeller.add_scenario(number, verdict.worst) is not None
            ):
                # The new scenario will explain the error.
                errors[number], new_scenario = 0.0, True
        # Noise is averaged, or the search would chase a lucky check.
        self.offsets = self.offsets + errors / np.where(np.abs(errors) < 2 * check.noise, checks, 1)
        self.covs = np.where(check.seen, np.minimum(check.covs, _WORST_COV), self.covs)
        self._solve()
        start, end = self.solution.start, self.solution.point
        near = end.excess[:count] > -_FAR_BELOW
        changes = np.maximum(np.abs(end.logs - start.logs), np.abs(errors) / 2)
        settled = not new_scenario and bool(np.all(changes[near] < _SHORT_MOVE))
        self.place = end.place
        return settled and not self._held_back(start.place, end.place)

    def _approach(self) -> Iterator[None]:
        """By rough models; from other starts too, if the first leads to no design that will do."""
        others = filling(self.modeller.run.part(-1).stream, len(self.place), _OTHER_STARTS)
        ends: list[tuple[float, Place]] = []
        for start in (self.place, *others):
            self.place, self.radius, self.multipliers = start, _FIRST_RADIUS, 0.0
            try:
                yield from self._descend(rough=True)
            except Halt:
                if ends:
                    continue
                raise
            point = self.solution.point
            ends.append((np.arcsinh(point.excess[self.solution.broken]).sum(), point.place))
            if not self.solution.broken.any():
                break
        # Another start must be clearly better than the user's.
        least = min(miss for miss, _ in ends)
        self.place = next((place for miss, place in ends if miss <= 1.1 * least), ends[0][1])

    def _local(self, fit: Fit) -> Local:
        return Local(self.goal, fit.surrogate, self.offsets, self.targets - MARGIN * self.covs)

    def _region(self, centre: Place) -> tuple[Place, Place]:
        reach = np.minimum(self.radius, self.fit.reach)
        return np.maximum(centre - reach, 0.0), np.minimum(centre + reach, 1.0)

    def _held_back(self, centre: Place, place: Place) -> bool:
        low, high = self._region(centre)
        return bool((((place <= low) & (low > 0)) | ((place >= high) & (high < 1))).any())

    def _solve(self) -> None:
        local, region = self._local(self.fit), self._region(self.place)
        self.solution = found = subproblem.solve(local, self.place, region, self.multipliers)
        self.multipliers = found.multipliers
        self.modeller.calls += found.evaluations * self.fit.calls
        if not np.isfinite([found.point.objective, found.price]).all():
            raise Halt(
                Status.NOT_A_NUMBER,
                f"At the design {self.goal.space.show(self.place)}, the cost, a constraint or g, "
                "or its derivative, is NaN or infinite. Mend it, or give another start.",
            )

    def _evaluate(self, fit: Fit, place: Place) -> Point:
        self.modeller.calls += fit.calls
        return evaluate(self._local(fit), place)[0]

    def _note(self, stage: str, point: Point, values: Any) -> None:
        design = self.goal.space.design(point.place)
        self.history.append(Step(stage, design, float(point.prices.cost), tuple(values.tolist())))

    def _descend(self, rough: bool) -> Iterator[None]:
        stage, least = ("rough", _LEAST_ROUGH_GAIN) if rough else ("sampled", _LEAST_GAIN)
        self.fit, shrunk = self.modeller.fit(self.place, rough), False
        for _ in range(_ROUGH_ROUNDS if rough else max(self.rounds_left, 1) - 1):
            yield from self._round(stage, least, shrunk)
            if self.converged:
                return
            shrunk = self._step(rough)
        yield from self._round(stage, least, shrunk)

    def _round(self, stage: str, least_gain: float, shrunk: bool) -> Iterator[None]:
        self._solve()
        found, start, end = self.solution, self.solution.start, self.solution.point
        # The model's pf goes on rising past one, so as to keep a slope.
        ceilings = [np.inf if need.severity else 1.0 for need in self.needs]
        self._note(stage, start, np.minimum(np.exp(start.logs), ceilings))
        self.rounds_left -= stage != "rough"
        priced = found.multipliers[: len(self.needs)] > 0
        short = found.broken.any() or np.all(np.abs(end.logs - start.logs)[priced] < _SHORT_MOVE)
        # Once a promise has failed, the next is mostly noise. Otherwise a small one at the region's
        # edge may be due to the region.
        if shrunk:
            least_gain *= 4
        elif self._held_back(start.place, end.place):
            least_gain /= 100
        self.converged = bool(short and found.gain(start, end) <= least_gain * found.price)
        yield

    def _step(self, rough: bool) -> bool:
        """Moves to the solution unless it proves far worse. True if the region had to shrink."""
        found, start, end = self.solution, self.solution.start, self.solution.point
        fit, length = self.modeller.fit(end.place, rough), np.abs(end.place - start.place).max()
        # Looking back by the new model measures the gain free of the noise in either's level.
        back, reached = (self._evaluate(fit, point.place) for point in (start, end))
        before, after = (point.excess[: len(self.needs)].max() for point in (start, reached))
        worse = after > max(before, 0.0) + _FAR_WORSE
        worse |= not found.merit(reached) <= found.merit(start) + _FAR_WORSE * found.price
        # If the new model faults the old design even more, the move was not to blame.
        if worse and not found.merit(back) > found.merit(reached):
            self.radius = length / 3
            return True
        held_back, stuck = self._held_back(start.place, end.place), found.broken.any()
        self.place, self.fit = end.place, fit
        promised, realised = found.gain(start, end), found.gain(back, reached)
        if promised > 0 and not realised > (0.0 if stuck and held_back else 0.25 * promised):
            self.radius = self.radius / 2 if stuck else max(length / 2, self.radius / 8)
            return True
        self.radius = min(self.radius * (1 + held_back), 1.0)
        return False
