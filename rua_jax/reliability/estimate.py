"""What every reliability method returns, and the base of the methods."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Shaped

from rua_jax.kernels import random
from rua_jax.kernels.random import Stream
from rua_jax.kernels.resampling import spread_picks
from rua_jax.reliability.problem import Landscape, Points, Problem, invalid, nan_as_failed
from rua_jax.result import Status
from rua_jax.tracing import arrays

KEPT_SAMPLES = 1000
# A method that seeks out the far tails may meet NaN where it cannot matter: under this share of pf.
NEGLIGIBLE_NAN = 1e-3


class NanLog(NamedTuple):
    """How many points had no value, and one of them: as `u`, or as one past its draw's number."""

    total: Any
    u: Any
    after_draw: Any = 0

    @classmethod
    def empty(cls, dimension: int) -> "NanLog":
        return cls(np.int64(0), np.zeros(dimension), np.int64(0))

    @classmethod
    def of(cls, points: Points, bad: Shaped[Any, " n"]) -> "NanLog":
        return cls(bad.sum(), arrays().asarray(points)[bad.argmax()], np.int64(0))

    def plus(self, later: "NanLog") -> "NanLog":
        """The first example is kept, being the least extreme."""
        example = (
            arrays().where(self.total > 0, a, b) for a, b in zip(self[1:], later[1:], strict=True)
        )
        return NanLog(self.total + later.total, *example)


class Kept(NamedTuple):
    """Points to hand back, of which the first `size` are real, and the limit state at each."""

    u: Any
    g: Any
    size: Any


class Estimate(NamedTuple):
    """`pf` counts points without a value as failed; they make up `nan_share` of it.

    With `trials`, pf is a count and its interval is Beta. Otherwise log pf is taken as Student,
    with `freedom` degrees. If `bound_only`, no failure was reached and pf is an upper estimate.
    """

    code: Any
    calls: Any
    pf: Any
    cov: Any
    freedom: Any
    failures: Any
    trials: Any
    bound_only: Any
    by_set: Any
    log_evidence: Any
    nans: NanLog
    nan_share: Any
    nan_matters: Any
    kept: Kept
    details: Any = None


def blank(problem: Landscape, kept: int = KEPT_SAMPLES) -> Estimate:
    zero, nan = np.int64(0), np.float64(np.nan)
    return Estimate(
        code=np.int64(Status.OK),
        calls=zero,
        pf=nan,
        cov=nan,
        freedom=np.float64(np.inf),
        failures=zero,
        trials=zero,
        bound_only=np.False_,
        by_set=np.full(len(problem.cut_sets.members), nan),
        log_evidence=np.float64(0),
        nans=NanLog.empty(problem.dimension),
        nan_share=np.float64(0),
        nan_matters=np.False_,
        kept=Kept(np.zeros((kept, problem.dimension)), np.zeros(kept), zero),
    )


def keep_failures(
    problem: Landscape,
    points: Points,
    margins: Float[Any, "n components"],
    weights: Float[Any, " n"],
) -> Kept:
    """Equally weighted failures, in a fixed shuffle so that any part of them is a fair sample."""
    xp = arrays()
    picks = spread_picks(weights, KEPT_SAMPLES)[np.random.default_rng(0).permutation(KEPT_SAMPLES)]
    size = xp.where(weights.sum() > 0, KEPT_SAMPLES, 0)
    return Kept(xp.asarray(points)[picks], problem.cut_sets.margin(margins[picks]), size)


def failed_sets(problem: Landscape, margins: Float[Any, "n components"]) -> Bool[Any, "n sets"]:
    return problem.cut_sets.by_set(nan_as_failed(margins)) <= 0


def log_nans(points: Points, margins: Float[Any, "n components"]) -> NanLog:
    return NanLog.of(points, invalid(margins))


def standard_points(problem: Landscape, stream: Stream, count: int) -> Points:
    return arrays().asarray(random.normal(stream, (count, problem.dimension)))


class Run(NamedTuple):
    """The options of a call. A `strict` run may stop at the first NaN that matters."""

    stream: Stream
    strict: bool
    progress: bool | None

    def part(self, label: Any) -> "Run":
        return self._replace(stream=random.substream(self.stream, label))


class Method(eqx.Module):
    _takes_given: ClassVar[bool] = False
    _nan_rules: ClassVar[tuple[str, ...]] = ("error", "fail", "bound")
    # For each status that the method can end in: why, and what to try.
    _advice: ClassVar[dict[Status, str]] = {}

    @abc.abstractmethod
    def _run(self, problem: Problem, run: Run) -> Estimate: ...

    def _warnings(self, estimate: Estimate) -> list[str]:
        return []

    def _remarks(self, estimate: Estimate) -> list[str]:
        return []


def missed_target(estimate: Estimate, target_cov: float | None, limit: str) -> list[str]:
    if target_cov is None or estimate.cov <= target_cov:
        return []
    return [f"The cov is {estimate.cov:.2g}, short of the target of {target_cov:g}: raise {limit}."]
