"""The edge of the failure region, found from the failures of any simulation.

The orbit u cos t + v sin t, for a fresh normal v, keeps the standard normal distribution. By Rice's
formula, orbits through failures therefore leave the region evenly over its edge, once each exit is
divided by the time spent inside. That smooths the indicator with no bandwidth and no bias.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.driver import loop, when
from rua_jax.kernels import mixture, random
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.extrema import with_sound_extrema
from rua_jax.kernels.mixture import Mixture
from rua_jax.kernels.resampling import spread_picks
from rua_jax.reliability import boundary, weighting
from rua_jax.reliability.automatic import Route
from rua_jax.reliability.boundary import Boundary, Crossing
from rua_jax.reliability.centres import locate
from rua_jax.reliability.derivatives import jacobian
from rua_jax.reliability.estimate import (
    KEPT_SAMPLES,
    Estimate,
    Run,
    failed_sets,
    standard_points,
)
from rua_jax.reliability.outcome import FEW_FAILURES
from rua_jax.reliability.problem import Points, Problem, evaluate
from rua_jax.tracing import arrays

_COMPONENTS, _DRAWS_PER_ROW, _INDEPENDENCE = 12, 10, 0.3
_PILOT_BATCH, _ONE_RUN_COV = 2000, 0.15
_FEW_SETS, _CENTRES_SHARE = 4, 0.6
# An orbit is followed each way for this time over beta, in at most half of its probes.
_REACH, _PROBES = 6.0, 16
_CALLS_PER_ROW = 2 * (_PROBES + 2) + 3
# Where more than this share of the time taken as failed is not, the strides are cut.
_MOST_OVERLOOKED, _MOST_TRIES = 0.005, 3
# They are also cut if this share of the failures near an edge, in strides, lie beside a thin band.
_MOST_BANDED, _NEAR = 0.03, 2.5


class Failures(NamedTuple):
    """Equally likely failures, picked from a sample with the `effective` size."""

    points: Points
    effective: Any
    calls: Any


def _recount(problem: Problem, run: Run, found: Estimate) -> Failures:
    """A count keeps no samples, so fresh ones are drawn: at most twice as many."""
    xp = arrays()

    def step(state: Failures) -> Failures:
        points = standard_points(problem, run.part(state.calls).stream, _PILOT_BATCH)
        failed = failed_sets(problem, evaluate(problem, points).margins).any(axis=1)
        places = np.arange(KEPT_SAMPLES) - state.effective
        picks = xp.minimum(xp.searchsorted(xp.cumsum(failed), places + 1), _PILOT_BATCH - 1)
        kept = xp.where((places >= 0)[:, None], points[picks], state.points)
        count = xp.minimum(state.effective + failed.sum(), KEPT_SAMPLES)
        return Failures(kept, count, state.calls + _PILOT_BATCH)

    start = Failures(np.zeros((KEPT_SAMPLES, problem.dimension)), np.int64(0), np.int64(0))
    points, count, calls = loop(
        lambda state: (state.effective < KEPT_SAMPLES) & (state.calls < 2 * found.trials),
        step,
        start,
    )
    return Failures(points[np.arange(KEPT_SAMPLES) % xp.maximum(count, 1)], 1.0 * count, calls)


@filter_jit
def _fit(stream: random.Stream, points: Points, independence: Any) -> Mixture:
    even = jnp.ones(len(points))
    start = mixture.scatter(stream, points, even, _COMPONENTS)
    return mixture.defended(mixture.refit(start, points, even, independence))


def _with_design_points(problem: Problem, run: Run, density: Mixture) -> tuple[Mixture, Any]:
    """A fit to the failures has too few components for a large system. Also the calls."""
    xp, centres = arrays(), locate(problem, 1, run.stream)
    around = Mixture(_CENTRES_SHARE * centres.shares, centres.points, np.ones(centres.points.shape))
    fitted = density._replace(weights=(1 - _CENTRES_SHARE) * density.weights)
    return jax.tree.map(lambda *both: xp.concatenate(both), fitted, around), centres.calls


def _effective(found: Estimate) -> Any:
    """The size of the independent sample that the method's own failures are worth."""
    xp, cov = arrays(), found.cov
    if isinstance(found.details, dict) and "route" in found.details:
        # The runs are pooled for pf, but the failures are those of one.
        pooled = found.details["route"] == int(Route.SUBSET_SIMULATION)
        cov = xp.where(pooled, xp.maximum(cov, _ONE_RUN_COV), cov)
    return xp.minimum(cov**-2.0, KEPT_SAMPLES)


def failures(
    problem: Problem, run: Run, found: Estimate, rows: int, by_slopes: bool = True
) -> Failures:
    """Fresh, weighted samples around the method's own, unless those are the better sample."""
    xp = arrays()
    own = Failures(found.kept.u, _effective(found), np.int64(0))
    own = when(found.kept.size == 0, lambda: _recount(problem, run.part(0), found), own)
    independence = xp.asarray(xp.minimum(own.effective / KEPT_SAMPLES, _INDEPENDENCE))
    density, calls = jax.tree.map(xp.asarray, _fit(run.part(1).stream, own.points, independence)), 0
    if by_slopes and len(problem.cut_sets.members) > _FEW_SETS:
        density, calls = _with_design_points(problem, run.part(5), density)
    batch = weighting.draw(problem, density, run.part(2).stream, _DRAWS_PER_ROW * rows)
    weights, effective = batch.failing(problem), batch.sums(problem).effective
    # Sorted by region, so that each gets its exact share of the picks.
    means = xp.asarray(density.means)
    regions = (batch.points @ means.T - (means**2).sum(axis=1) / 2).argmax(axis=1)
    order = xp.argsort(regions, stable=True)
    fresh = batch.points[order[spread_picks(weights[order], rows)]]
    better = effective > xp.minimum(own.effective, rows)
    better &= weights.mean() > found.pf * xp.exp(-4 * xp.hypot(found.cov, effective**-0.5))
    # A fit to few failures may lack a region, however even its weights are.
    seen = xp.where(own.effective < FEW_FAILURES, own.effective, 10 * own.effective)
    return Failures(
        xp.where(better, fresh, own.points[np.arange(rows) % KEPT_SAMPLES]),
        xp.where(better, xp.minimum(effective, seen), own.effective),
        own.calls + calls + len(weights),
    )


def _orbit(problem: Problem, reach: Any, row: tuple[Array, Array, Array]) -> tuple:
    """The first exit each way, and two signs of a safe band that the strides passed over.

    One is that a random time before an exit is safe. A thinner band shows only from close by:
    down the slope of g there is safety, and just beyond it failure again.
    """
    (point, velocity, chances), stride = row, reach / (_PROBES // 2)

    def path(way: Array, t: Array) -> Array:
        return point * jnp.cos(t) + way * velocity * jnp.sin(t)

    def follow(way: Array) -> Crossing:
        return boundary.cross(problem, functools.partial(path, way), 0.0, np.nan, _PROBES, stride)

    def system_margin(u: Array) -> tuple[Array, Array]:
        margin = with_sound_extrema(problem.cut_sets.margin, problem.margins(u))  # type: ignore[arg-type]
        return margin, margin

    ways = jnp.array([1.0, -1.0])
    exits, (gradient, margin) = jax.vmap(follow)(ways), jacobian(system_margin, point)
    slope, near = jnp.linalg.norm(gradient), _NEAR * stride
    depths = jnp.minimum(-margin / slope, near) * 1.001 + jnp.array([0, near])
    uphill = point + jnp.nan_to_num(depths[:, None] * gradient / slope)
    probes = jnp.concatenate([jax.vmap(path)(ways, chances * exits.at), uphill])
    failed = jax.vmap(lambda u: boundary.fails(problem, problem(u).margins))(probes)
    return exits, ~failed[:2], ~failed[2] & failed[3]


def boundary_of(problem: Problem, run: Run, found: Estimate, sample: Failures) -> Boundary:
    xp, rows = arrays(), len(sample.points)
    chances = xp.asarray(random.uniform(run.part(3).stream, (rows, 2)))
    draws = sample.points, standard_points(problem, run.part(4).stream, rows), chances
    beta = xp.sqrt(xp.maximum(-2 * xp.log(found.pf) - 4, 4.0))

    def follow(state: tuple) -> tuple:
        tries, reach = state[0] + 1, _REACH / beta / 4.0 ** state[0]
        orbit = eqx.Partial(_orbit, problem, xp.asarray(reach))
        exits, safe, banded = map_rows(orbit, draws, chunk_size(rows, _CALLS_PER_ROW // 2))
        inside = xp.minimum(exits.at.sum(axis=1, keepdims=True), reach)
        # Weighting by speed, whose mean at an exit is known, all but cancels the time's variation.
        flows = xp.where(exits.found & ~exits.jumps, exits.speed / inside / rows, 0.0)
        beside_edge = rows * flows.sum() * _NEAR * reach / (_PROBES // 2)
        overlooked = safe.sum() > _MOST_OVERLOOKED * safe.size
        return tries, flows, exits, overlooked | (banded.sum() > 1 + _MOST_BANDED * beside_edge)

    start = np.int64(0), np.zeros((rows, 2)), boundary.blank_crossings(problem, rows, 2), np.True_
    tries, flows, exits, overlooked = loop(
        lambda state: state[3] & (state[0] < _MOST_TRIES), follow, start
    )
    resolved = ~overlooked & (sample.effective >= FEW_FAILURES)
    calls = sample.calls + tries * rows * _CALLS_PER_ROW
    masses = np.full(rows, 1 / rows)
    return boundary.assemble(exits, flows, masses, sample.effective, resolved, calls)
