"""Importance sampling around all the design points."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from rua_jax.errors import whole_number
from rua_jax.kernels.mixture import Mixture
from rua_jax.reliability import weighting
from rua_jax.reliability.centres import NO_CENTRE, Centres, locate
from rua_jax.reliability.estimate import Estimate, Method, Run
from rua_jax.reliability.problem import Problem
from rua_jax.result import Status
from rua_jax.tracing import arrays

# These samples are spread out to the design points' distance, to meet a region that has none.
_WIDE_SHARE = 0.15


class ImportanceSampling(Method):
    """`samples` from unit normals at the design points that searches from `starts` points find."""

    samples: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    _advice: ClassVar[dict[Status, str]] = {
        Status.UNRESOLVED: weighting.UNEVEN_WEIGHTS,
        Status.NOT_CONVERGED: NO_CENTRE,
    }

    def __init__(self, samples: int = 10_000, *, starts: int = 17) -> None:
        self.samples = whole_number("samples", samples, 2)
        self.starts = whole_number("starts", starts, 1)

    def _run(self, problem: Problem, run: Run) -> Estimate:
        centres = locate(problem, self.starts, run.part(-1).stream)
        density, plain = _density(centres), centres.origin_fails
        return centres.complete(weighting.integrate(problem, density, self.samples, run, plain))


def _density(centres: Centres) -> Mixture:
    """If the origin fails it is the likeliest failure, and this is plain Monte Carlo."""
    xp, dimension = arrays(), centres.points.shape[1]
    points = xp.where(centres.origin_fails, 0.0, centres.points)
    wide = 1 + (points[:1] ** 2).sum() / max(dimension, 2)
    return Mixture(
        weights=xp.append((1 - _WIDE_SHARE) * centres.shares, _WIDE_SHARE),
        means=xp.concatenate([points, np.zeros((1, dimension))]),
        variances=xp.concatenate([np.ones(points.shape), wide * np.ones((1, dimension))]),
    )
