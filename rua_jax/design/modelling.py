"""What the search needs of a way to model pf near a design."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rua_jax.design.descent import Surrogate
from rua_jax.design.space import Place, Space
from rua_jax.design.task import Requirement
from rua_jax.design.uncertainty import Uncertainty
from rua_jax.imprecise.faults import Halt
from rua_jax.imprecise.rows import stack
from rua_jax.reliability.estimate import Estimate, Method, Run
from rua_jax.reliability.probability import analyse
from rua_jax.reliability.problem import Problem
from rua_jax.result import Status
from rua_jax.tracing import same_trees
from rua_jax.variables import joint


class Fit(NamedTuple):
    """A local model of the log of each requirement's pf or severity.

    It holds within `reach` of its design, and each evaluation takes `calls`. Where it is not
    `sampled` it rests on an approximation alone.
    """

    surrogate: Surrogate
    sampled: Any
    reach: Any
    calls: int


class Modeller(abc.ABC):
    """Keeps each requirement's `scenarios`, and its log value in each when they were last seen."""

    def __init__(
        self, space: Space, needs: list[Requirement], uncertainty: Uncertainty, run: Run
    ) -> None:
        self.space, self.needs, self.uncertainty = space, needs, uncertainty
        self.run = run._replace(progress=False)
        self.scenarios = [uncertainty.first() for _ in needs]
        self.logs: list[list[float]] = [[] for _ in needs]
        self.calls = self.analyses = 0

    @abc.abstractmethod
    def fit(self, place: Place, rough: bool) -> Fit:
        """A `rough` model is cheap, and only has to lead towards the answer."""

    def add_scenario(self, number: int, setting: joint.Setting) -> int | None:
        """Its slot: a new one, or that of the mildest. None if it is already held."""
        held, logs = self.scenarios[number], self.logs[number]
        if any(same_trees(setting.theta, other.theta) for other in held):
            return None
        slot = len(held) if len(held) < self.uncertainty.slots else int(np.argmin(logs))
        held[slot : slot + 1], logs[slot : slot + 1] = [setting], [np.inf]
        return slot

    def fresh_run(self) -> Run:
        self.analyses += 1
        return self.run.part(self.analyses)

    def estimate(self, problem: Problem, method: Method, run: Run, place: Place) -> Estimate:
        result, found = analyse(problem, method, run)
        self.calls += int(found.calls)
        if found.code in (Status.NOT_A_NUMBER, Status.BAD_PARAMETERS):
            raise Halt(
                Status(int(found.code)),
                f"Near the design {self.space.show(place)}: the limit state was NaN, or a "
                f"parameter out of range, for example at {result.nan_example}. Mend the model, or "
                "narrow the design's intervals.",
            )
        return found


def stacked(rows: Sequence[list[Any]], slots: int) -> tuple[Any, Any]:
    """As arrays with a column for each slot, and which of them are in use."""
    used = np.array([np.arange(slots) < len(row) for row in rows])
    return stack(stack((row * slots)[:slots]) for row in rows), used
