"""The independent check of a design, and what it says of the model that proposed it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.design.modelling import Modeller
from rua_jax.design.severity import severity
from rua_jax.design.space import Place, with_design
from rua_jax.design.subproblem import Solution
from rua_jax.design.uncertainty import Verdict
from rua_jax.imprecise.survey import problem_at
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.estimate import Method
from rua_jax.result import Status

_Each = Float[np.ndarray, " requirements"]

# In standard errors of the check: two to show the target met, and the rest to pass first time.
MARGIN = 4.5
_ROUGHEST_COV = 0.5
# In log. A cost in which pf has a part is flat at its least, so this much error does no harm.
_HARMLESS = 0.15


class Check(NamedTuple):
    """`values` are NaN where only the `limits` are known, and those are NaN if the check failed."""

    verdicts: list[Verdict]
    values: _Each
    covs: _Each
    limits: _Each

    @property
    def seen(self) -> Any:
        return ~np.isnan(self.values) & (self.covs < _ROUGHEST_COV)

    @property
    def noise(self) -> _Each:
        return np.where(self.seen, 3 * self.covs, 0.0)

    def errors(self, logs: _Each) -> _Each:
        """How far the truth lies above the model's `logs`. A limit can only show it to be lower."""
        at_most = np.minimum(np.log(self.limits) - logs, 0)
        return np.nan_to_num(np.where(self.seen, np.log(self.values) - logs, at_most))

    def bears_out(self, solution: Solution, targets: _Each, costed: bool) -> bool:
        """Whether the design is the best that meets the log `targets`, or none does."""
        errors, count, logs = self.errors(solution.point.logs), len(targets), np.log(self.values)
        missed = solution.broken[count:].any() or (logs - self.noise > targets).any()
        if solution.broken.any() and missed:
            return bool(np.all(errors > -self.noise - _HARMLESS))
        slack = logs < targets - MARGIN * self.covs - self.noise - 0.01
        wasteful = (solution.multipliers[:count] > 0) & np.where(
            self.seen, slack, errors < -_HARMLESS
        )
        off = costed and self.seen[0] and abs(errors[0]) > self.noise[0] + _HARMLESS
        return not ((np.log(self.limits) > targets).any() or wasteful.any() or off)


def _worst_severity(modeller: Modeller, place: Place, verdict: Verdict) -> tuple[float, float]:
    """Afresh, in each scenario and at the check's own worst case; and its cov."""
    doubt, worst = modeller.uncertainty, (np.nan, np.nan)
    inputs = doubt.inputs._fix(modeller.space.design(place))
    method = getattr(doubt.method, "inner", doubt.method)
    method = method if isinstance(method, Method) else Automatic()
    for setting in modeller.scenarios[0] + ([] if verdict.worst is None else [verdict.worst]):
        problem, run = problem_at(modeller.needs[0].g, inputs, setting), modeller.fresh_run()
        found = modeller.estimate(problem, method, run, place)
        if found.code == Status.OK and found.pf > 0:
            value, cov, calls = severity(problem, run, found)
            modeller.calls += calls
            worst = worst if value <= worst[0] else (value, cov)
    return worst


def check_design(modeller: Modeller, place: Place) -> Check:
    doubt = modeller.uncertainty
    inputs = with_design(doubt.stated, modeller.space.design(place))
    verdicts = [doubt.check(need, inputs, modeller.fresh_run().stream) for need in modeller.needs]
    modeller.calls += sum(int(verdict.result.calls) for verdict in verdicts)
    values, covs, limits = np.array([(v.value, v.cov, v.limit) for v in verdicts], float).T
    if modeller.needs[0].severity:
        values[0], covs[0] = _worst_severity(modeller, place, verdicts[0])
        limits[0] += np.inf
    return Check(verdicts, values, covs, limits)
