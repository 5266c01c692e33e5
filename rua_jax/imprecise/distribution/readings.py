"""pf at many nodes by a reliability method of the user's choice, on common random numbers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool

from rua_jax.execution.chunks import map_padded
from rua_jax.execution.driver import drive_saved
from rua_jax.execution.resuming.journal import Work
from rua_jax.imprecise.faults import describe_nan
from rua_jax.imprecise.rows import join, stack, take
from rua_jax.imprecise.survey import count_at, only_counts, problem_at
from rua_jax.kernels.index_laws import Vector
from rua_jax.kernels.random import Stream
from rua_jax.kernels.tempered_importance import Points
from rua_jax.reliability.akmcmc import AKMCMC
from rua_jax.reliability.akmcs import AKMCS
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.estimate import Estimate, Method, NanLog, Run
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.problem import Problem
from rua_jax.reliability.system import LimitState
from rua_jax.result import Status
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

_BATCH, _COUNTED_TOGETHER = 128, 8
# These choose their work as they go, and compile only the steps that they take.
_NODE_BY_NODE = (Automatic, AKMCS, AKMCMC)


class Sites(NamedTuple):
    """Valid settings at which to find pf, their normal scores, and how much each matters."""

    g: LimitState
    inputs: Inputs
    settings: joint.Setting
    z: Points
    relevance: Vector

    def problem(self, node: Any) -> Problem:
        return problem_at(self.g, self.inputs, take(self.settings, node))

    def estimate(self, method: Method, node: Any, run: Run) -> Estimate:
        with np.errstate(all="ignore"):
            found = method._run(self.problem(node), run._replace(progress=False))
        return jax.tree.map(np.asarray, found)


class Readings(NamedTuple):
    """A standard `error` as large as `pf` marks a mere limit. A `flaw` puts every node in doubt.

    Away from the `anchors`, a way of failing may have gone unseen if pf is under `blind_below`.
    """

    pf: Vector
    error: Vector
    doubtful: Bool[np.ndarray, " n"]
    nan_share: Vector
    calls: int
    nan_count: int
    nan_example: str
    anchors: Points
    blind_below: float = 0.0
    flaw: str = ""


def seed_of(stream: Stream) -> tuple[int, ...]:
    return tuple(np.asarray(stream).tolist())


class _Found(NamedTuple):
    pf: Any
    error: Any
    doubtful: Any
    nan_share: Any
    calls: Any
    nans: NanLog


def _brief(found: Estimate) -> _Found:
    xp = arrays()
    # FORM and SORM have no sampling error.
    error = xp.where(xp.isfinite(found.cov), found.pf * found.cov, 0.0)
    one_sided = (found.trials > 0) & ((found.failures == 0) | (found.failures == found.trials))
    error = xp.where(one_sided, 1 / xp.maximum(found.trials, 1), error)
    return _Found(
        pf=found.pf,
        error=xp.where(found.bound_only, found.pf, error),
        doubtful=(found.code != int(Status.OK)) & ~found.bound_only,
        nan_share=xp.where(found.nan_matters & ~(found.nan_share > 0), 1.0, found.nan_share),
        calls=found.calls,
        nans=found.nans,
    )


def _estimate(g: LimitState, inputs: Inputs, method: Method, run: Run, setting: Any) -> _Found:
    # Under a plain vmap, both sides of every branch would call the model.
    return sequential_vmap(lambda own: _brief(method._run(problem_at(g, inputs, own), run)))(
        setting
    )


def _count(sites: Sites, samples: int, run: Run, settings: joint.Setting) -> _Found:
    one = eqx.Partial(count_at, sites.g, sites.inputs, run.stream, samples, _COUNTED_TOGETHER)
    counted = map_padded(one, settings, _COUNTED_TOGETHER)
    pf = counted.score.clip(0, 1)
    error = np.sqrt(np.maximum(pf * (1 - pf), 1 / samples) / samples)
    # The last block is filled up with repeats, and those are calls too.
    counted.calls[-1] += -len(pf) % _COUNTED_TOGETHER * samples
    nan_share = counted.nans.total / np.maximum(pf * samples, 1)
    return _Found(pf, error, counted.doubtful, nan_share, counted.calls, counted.nans)


def _lost_to_nan(parts: list[_Found]) -> bool:
    return any((part.nan_share > 0).any() for part in parts[-1:])


def read(sites: Sites, method: Method, run: Run) -> Readings:
    count, size = len(sites.relevance), 1 if isinstance(method, _NODE_BY_NODE) else _BATCH

    def batch(first: int) -> _Found:
        if size == 1:
            return stack([_brief(sites.estimate(method, first, run))])
        settings = take(sites.settings, slice(first, first + size))
        if isinstance(method, MonteCarlo) and only_counts(method):
            return _count(sites, method.samples, run, settings)
        one = eqx.Partial(_estimate, sites.g, sites.inputs, method, run._replace(progress=False))
        return map_padded(one, settings, 1)

    parts: list[_Found] = drive_saved(
        lambda parts: size * len(parts) < count,
        lambda parts: [*parts, batch(size * len(parts))],
        list,
        lambda parts: f"Sparse grid: {min(size * len(parts), count):,} of {count:,} nodes",
        run.progress,
        Work("nodes", (sites, method, run), _lost_to_nan),
    )
    found = join(parts)
    nan_share = np.nan_to_num(found.nan_share)
    worst = (nan_share * sites.relevance).argmax()
    return Readings(
        pf=found.pf,
        error=found.error,
        doubtful=found.doubtful | np.isnan(found.pf),
        nan_share=nan_share,
        calls=int(found.calls.sum()),
        nan_count=int(found.nans.total[nan_share > 0].sum()),
        nan_example=describe_nan(sites.problem(worst), take(found.nans, worst), run),
        anchors=sites.z[:0],
    )
