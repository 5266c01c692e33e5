"""The mean of independent, weighted failures, and whether its error can be believed."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.execution.driver import drive_saved, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.kernels import mixture
from rua_jax.kernels.mixture import Mixture
from rua_jax.kernels.random import Stream
from rua_jax.reliability.estimate import (
    NEGLIGIBLE_NAN,
    Estimate,
    Kept,
    NanLog,
    Run,
    blank,
    failed_sets,
    keep_failures,
    log_nans,
)
from rua_jax.reliability.problem import Points, Problem, evaluate, invalid
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

UNEVEN_WEIGHTS = (
    "A few samples carry nearly all the weight, so neither pf nor its error can be believed. "
    "Use the default method or SubsetSimulation()."
)

_LARGEST_ROUND = 2**15
# Effective failures. A few are too few if it took many samples to get them, or if many failures
# count for so little: either way the samples have not reached the weights' tail.
_FEWEST, _FEW, _SOME, _VERY_UNEVEN = 5, 25, 100, 0.02


class Sums(NamedTuple):
    """`powers` sums the weights to the powers 1, 2 and 4; `hits` counts those above zero."""

    samples: Any
    hits: Any
    powers: Any
    by_set: Any
    nan_mass: Any
    nans: NanLog

    @classmethod
    def of(cls, weights: Float[Any, " n"], by_set: Any, nan_mass: Any, nans: NanLog) -> "Sums":
        squares = weights**2
        powers = arrays().stack([weights.sum(), squares.sum(), (squares**2).sum()])
        return cls(np.int64(len(weights)), (weights > 0).sum(), powers, by_set, nan_mass, nans)

    @classmethod
    def empty(cls, problem: Problem) -> "Sums":
        by_set, nans = np.zeros(len(problem.cut_sets.members)), NanLog.empty(problem.dimension)
        return cls(np.int64(0), np.int64(0), np.zeros(3), by_set, np.float64(0), nans)

    def plus(self, other: "Sums") -> "Sums":
        totals = (a + b for a, b in zip(self[:-1], other[:-1], strict=True))
        return Sums(*totals, self.nans.plus(other.nans))  # type: ignore[call-arg]

    @property
    def effective(self) -> Any:
        return arrays().where(self.powers[1] > 0, self.powers[0] ** 2 / self.powers[1], 0.0)

    @property
    def cov(self) -> Any:
        xp = arrays()
        return xp.sqrt(xp.maximum(self.samples / self.effective - 1, 0) / (self.samples - 1))


class Batch(NamedTuple):
    """`weights` are the points' importance, whether they fail or not."""

    points: Points
    margins: Any
    weights: Any

    def failing(self, problem: Problem) -> Float[Any, " n"]:
        return arrays().where(failed_sets(problem, self.margins).any(axis=1), self.weights, 0.0)

    def sums(self, problem: Problem) -> Sums:
        weights = self.failing(problem)
        by_set, nan_mass = (
            weights @ failed_sets(problem, self.margins),
            weights @ invalid(self.margins),
        )
        return Sums.of(weights, by_set, nan_mass, log_nans(self.points, self.margins))

    def kept(self, problem: Problem) -> Kept:
        return keep_failures(problem, self.points, self.margins, self.failing(problem))


def draw(problem: Problem, density: Mixture, stream: Stream, count: int) -> Batch:
    points, weights = map(arrays().asarray, mixture.sample(density, stream, count))
    return Batch(points, evaluate(problem, points).margins, weights)


def weighted_estimate(problem: Problem, sums: Sums) -> Estimate:
    xp, (total, squares, fourths) = arrays(), sums.powers
    needed = xp.maximum(
        xp.minimum(_FEW, _VERY_UNEVEN * sums.samples), xp.minimum(_SOME, _VERY_UNEVEN * sums.hits)
    )
    nan_share = xp.where(total > 0, sums.nan_mass / total, 0.0)
    return blank(problem)._replace(
        code=first_fault(
            (~(sums.effective >= xp.maximum(needed, _FEWEST)) | ~(total > 0), Status.UNRESOLVED)
        ),
        calls=sums.samples,
        pf=xp.minimum(total / sums.samples, 1.0),
        cov=sums.cov,
        freedom=xp.where(fourths > 0, squares**2 / fourths, sums.effective),
        by_set=xp.minimum(sums.by_set / sums.samples, 1.0),
        nans=sums.nans,
        nan_share=nan_share,
        nan_matters=nan_share > NEGLIGIBLE_NAN,
    )


def integrate(problem: Problem, density: Mixture, samples: int, run: Run, plain: Any) -> Estimate:
    """Importance sampling in equal rounds, which bound the memory and round `samples` up.

    If the density is `plain`, the standard normal itself, the result is a count.
    """
    rounds = -(-samples // _LARGEST_ROUND)
    size = -(-samples // rounds)

    def step(state: tuple[Sums, Kept]) -> tuple[Sums, Kept]:
        batch = draw(problem, density, run.part(state[0].samples).stream, size)
        return state[0].plus(batch.sums(problem)), batch.kept(problem)

    sums, kept = drive_saved(
        lambda state: state[0].samples < samples,
        step,
        lambda: (Sums.empty(problem), blank(problem).kept),
        lambda state: f"Importance sampling: {state[0].samples:,} of {samples:,} samples",
        run.progress,
        Work("weights", (problem, density, samples, run), lambda state: state[0].nan_mass),
    )
    found = weighted_estimate(problem, sums)._replace(kept=kept)
    counted = found._replace(
        code=np.int64(Status.OK),
        pf=sums.hits / sums.samples,
        failures=sums.hits,
        trials=sums.samples,
    )
    return when(plain, lambda: counted, found)
