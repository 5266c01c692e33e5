"""A rare pf at places near one another, from a single importance sample.

The unknowns change g but not the density of u, so the weights hold at every place. Unlike subset
simulation's, the noise then hardly differs between places, and a search can follow small gains.
"""

from typing import Any

import numpy as np

from rua_jax.execution.driver import when
from rua_jax.kernels import mixture
from rua_jax.reliability import subset
from rua_jax.reliability.automatic import fit_density
from rua_jax.reliability.estimate import (
    NEGLIGIBLE_NAN,
    Estimate,
    Method,
    Run,
    blank,
    standard_points,
)
from rua_jax.reliability.problem import Points, Problem, evaluate
from rua_jax.reliability.weighting import Batch
from rua_jax.tracing import arrays

LEVELS = subset.SubsetSimulation(max_levels=20)


class Nearby(Method):
    points: Points
    weights: Any

    def _run(self, problem: Problem, run: Run) -> Estimate:
        sums = Batch(self.points, evaluate(problem, self.points).margins, self.weights).sums(
            problem
        )
        return blank(problem)._replace(
            pf=sums.powers[0] / sums.samples,
            calls=sums.samples,
            nans=sums.nans,
            nan_matters=sums.nan_mass > NEGLIGIBLE_NAN * sums.powers[0],
        )


def blank_sample(dimension: int) -> Nearby:
    return Nearby(np.zeros((LEVELS._shape.total, dimension)), np.zeros(LEVELS._shape.total))


def around(problem: Problem, run: Run) -> tuple[Nearby, Any]:
    """The sample, and the calls that it took. Where nothing fails, it is a plain one."""
    xp, run = arrays(), run._replace(strict=False, progress=False)
    state = subset.simulate(LEVELS, problem, run.part(1))
    guide, count = subset.estimate(LEVELS, problem, state), len(state.population.points)

    def fitted() -> tuple[Any, Any, Any]:
        sources = [(state.population.points, state.plan.weights)]
        density, calls = fit_density(problem, run.part(2), sources)
        return *map(xp.asarray, mixture.sample(density, run.part(3).stream, count)), calls

    plain = standard_points(problem, run.part(3).stream, count), np.ones(count), np.int64(0)
    points, weights, calls = when(~guide.bound_only, fitted, plain)
    return Nearby(points, weights), guide.calls + calls
