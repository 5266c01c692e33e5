"""AK-MCMC (Kitahara 2022, section 1.1.3): Kriging that learns from subset simulation.

The levels are set on the surrogate's mean less twice its standard deviation. The chains therefore
also visit regions that it knows too little of to rule out, and move outward as it learns.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rua_jax.errors import whole_number
from rua_jax.kernels.compiling import jit
from rua_jax.kernels.kriging import Kriging
from rua_jax.kernels.random import Stream
from rua_jax.reliability import subset
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.learning import (
    DOUBT,
    POOL,
    STILL_IN_DOUBT,
    Learner,
    Survey,
    misclassified,
    urgency,
)
from rua_jax.reliability.problem import Point, Values
from rua_jax.reliability.subset import SubsetSimulation
from rua_jax.reliability.system import CutSets
from rua_jax.result import Status
from rua_jax.tracing import arrays

_MAX_LEVELS = 16
_QUICK = SubsetSimulation(10 * POOL, max_levels=_MAX_LEVELS)


class _Possible(eqx.Module):
    """Fails where the surrogate does not rule failure out. Its second margin is the mean."""

    surrogate: Kriging

    @property
    def dimension(self) -> int:
        return len(self.surrogate.lengths)

    @property
    def cut_sets(self) -> CutSets:
        return CutSets(("least", "mean"), ((0,),))

    def __call__(self, u: Point) -> Values:
        mean, std = self.surrogate.predict(u[:, None])
        return Values(jnp.concatenate([mean - DOUBT * std, mean]))


@jit
def _judge(margins: Array, weights: Array, points: Array) -> tuple[Array, Array]:
    least, mean = margins.T
    std = (mean - least) / DOUBT
    best = urgency(mean, std)[: len(mean) // POOL * POOL].reshape(POOL, -1)
    return weights @ misclassified(mean, std), points[
        best.argmax(axis=1) + best.shape[1] * np.arange(POOL)
    ]


class AKMCMC(Learner):
    """Adds `batch` points a round, until under `tolerance` of pf is expected to be misclassified.

    The estimate is subset simulation on the surrogate, with `samples` samples a level.
    """

    samples: int = eqx.field(static=True)

    _first_radius: ClassVar[float] = 5.5
    _advice: ClassVar[dict[Status, str]] = {
        Status.NOT_CONVERGED: STILL_IN_DOUBT,
        Status.UNRESOLVED: "The surrogate shows no failure above a probability of 1e-16, which "
        "proves little. Check that g can be zero or less, or use the default method.",
    }

    def __init__(
        self,
        samples: int = 200_000,
        *,
        max_calls: int = 400,
        batch: int = 1,
        tolerance: float = 0.01,
        kernel: str = "matern",
        trend: str = "constant",
    ) -> None:
        super().__init__(max_calls, batch, tolerance, kernel, trend)
        self.samples = whole_number("samples", samples, POOL)

    def _survey(self, surrogate: Kriging, stream: Stream, final: bool) -> Survey:
        xp, possible = arrays(), _Possible(surrogate)
        method = SubsetSimulation(self.samples, max_levels=_MAX_LEVELS) if final else _QUICK
        state = subset.simulate(method, possible, Run(stream, False, False))
        points, (margins, *_) = state.population
        wrong, pool = map(xp.asarray, _judge(margins, state.plan.weights, points))
        failing = state.plan.weights * (margins[:, 1] <= 0)
        found = subset.estimate(
            method, possible, state._replace(plan=state.plan._replace(weights=failing))
        )
        return Survey(
            pf=xp.where(failing.sum() > 0, found.pf, 0.0),
            cov=xp.maximum(found.cov, 1 / method.samples),
            freedom=found.freedom,
            doubt=xp.where(failing.sum() > 0, wrong / failing.sum(), np.inf),
            hopeless=~state.plan.last,
            pool=pool,
        )
