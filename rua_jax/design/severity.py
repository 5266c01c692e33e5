"""How badly a system fails: the mean of max(-g, 0), from a sample of its failures."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from rua_jax.reliability import orbits
from rua_jax.reliability.estimate import Estimate, Run
from rua_jax.reliability.problem import Problem, evaluate

_ROWS = 4000


def failed_margins(
    problem: Problem, run: Run, found: Estimate, rows: int
) -> tuple[orbits.Failures, Float[np.ndarray, "rows components"]]:
    sample = orbits.failures(problem, run.part(-11), found, rows, by_slopes=False)
    return sample._replace(calls=sample.calls + rows), evaluate(problem, sample.points).margins


def deepest_components(
    problem: Problem, margins: Float[np.ndarray, "rows components"]
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """The component that sets the system's margin, and that margin."""
    members = problem.cut_sets.table[problem.cut_sets.by_set(margins).argmin(axis=1)]
    own = np.take_along_axis(margins, members, axis=1)
    return members[np.arange(len(members)), own.argmax(axis=1)], own.max(axis=1)


def severity(problem: Problem, run: Run, found: Estimate) -> tuple[Any, Any, int]:
    """Its value, its coefficient of variation, and the calls that it added to those of `found`."""
    sample, margins = failed_margins(problem, run, found, _ROWS)
    depths = -deepest_components(problem, margins)[1]
    spread = depths.std() / depths.mean() * np.sqrt(1 / _ROWS + 1 / sample.effective)
    return found.pf * depths.mean(), np.hypot(found.cov, spread), int(sample.calls)
