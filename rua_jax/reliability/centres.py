"""Design points as places to sample around. A rough one will do: it costs variance, not bias."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rua_jax.kernels import special
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.random import Stream
from rua_jax.reliability import design_search
from rua_jax.reliability.estimate import Estimate, NanLog
from rua_jax.reliability.problem import Problem
from rua_jax.reliability.scouting import wide_starts
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

NO_CENTRE = (
    "The searches found no design point, or so many that others must be left. Raise starts, or use "
    "the default method."
)

_SCOUTS, _SCOUT_STARTS = 1000, 4
_MOST, _MAX_STEPS, _GAP = 128, 40, 0.5
# Far beyond any probability that a float can hold.
_FARTHEST = 35.0
# A tangent plane can understate a region a hundredfold, so this share is spread more evenly.
_EVEN_SHARE = 0.3


class Centres(NamedTuple):
    """The `shares` add up to one, and are zero for padding. `directions` are unit vectors."""

    points: Any
    directions: Any
    shares: Any
    found: Any
    partial: Any
    origin_fails: Any
    calls: Any
    nans: NanLog

    def complete(self, estimate: Estimate) -> Estimate:
        """With the search's calls, and its failure to find anything."""
        lost = ~self.found & (estimate.code != int(Status.OK))
        blamed = lost & (self.nans.total > 0) & (estimate.nans.total == 0)
        return estimate._replace(
            code=first_fault((lost | self.partial, Status.NOT_CONVERGED), (True, estimate.code)),
            calls=estimate.calls + self.calls,
            nans=jax.tree.map(lambda a, b: arrays().where(blamed, a, b), self.nans, estimate.nans),
        )


@filter_jit
def _locate(problem: Problem, starts: int, stream: Stream) -> Centres:
    scouted = wide_starts(problem, stream, _SCOUTS, _SCOUT_STARTS)
    every = jnp.concatenate([design_search.fixed_starts(problem.dimension, starts), scouted])
    state = design_search.search(problem, every, _MAX_STEPS)
    searches = state.searches
    # At a kink or a jump a search cannot converge, and the nearest failure that it met must do.
    rough = ~searches.converged & jnp.isfinite(state.nearest[:, 0])
    points = jnp.where(rough[:, None], state.nearest, searches.tangent.u)
    radii = jnp.linalg.norm(points, axis=1)
    # A search that stalled short of its target counts as no nearer than that.
    distances = jnp.maximum(radii, jnp.linalg.norm(searches.target, axis=1))
    distances = jnp.where(rough, radii, jnp.where(searches.started, distances, jnp.inf))
    # One that never met failure may be anywhere, so it counts only if no other got as far.
    arrived = rough | searches.converged
    distances = jnp.where((arrived | ~arrived.any()) & (distances < _FARTHEST), distances, jnp.inf)
    chosen, size, left = design_search.distinct(state, points, distances, _GAP, _MOST)
    real = jnp.arange(len(chosen)) < jnp.maximum(size, 1)
    log_masses = jnp.where(size > 0, special.log_ndtr(-distances[chosen]), 0.0)
    by_mass, evenly = (jax.nn.softmax(power * log_masses, where=real) for power in (1, 0.25))
    outward = jnp.where(radii[:, None] > 1e-6, points, searches.tangent.normals[:, 0])[chosen]
    outward = jnp.where(outward.any(axis=1, keepdims=True), outward, 1.0)
    return Centres(
        points=jnp.where(size > 0, points[chosen], 0.0),
        directions=outward / jnp.linalg.norm(outward, axis=1, keepdims=True),
        shares=(1 - _EVEN_SHARE) * by_mass + _EVEN_SHARE * evenly,
        found=size > 0,
        partial=design_search.more_to_find(state, len(every))
        | (left < distances.min() + design_search.MATTERS_WITHIN),
        origin_fails=state.origin_fails,
        calls=state.calls + _SCOUTS,
        nans=state.nans,
    )


def locate(problem: Problem, starts: int, stream: Stream) -> Centres:
    return jax.tree.map(arrays().asarray, _locate(problem, starts, stream))
