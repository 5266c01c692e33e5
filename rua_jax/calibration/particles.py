"""The state of a population of particles, and the path of levels that it follows."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rua_jax.calibration.sampler import (
    Ledger,
    Points,
    Scalar,
    Scores,
    Vector,
)
from rua_jax.kernels import random
from rua_jax.kernels.resampling import effective_size

_BISECTIONS = 40
_LOG_SMALLEST = -700.0
# While less than this share is possible, each stage keeps the share that misses by least.
_ENOUGH_OVERLAP, _NEAREST_SHARE = 0.2, 0.3
_LEAST_ADVANCE = 1e-3


class Path(eqx.Module):
    """Distributions between the prior, at the level `first`, and the posterior, at `last`."""

    first: eqx.AbstractClassVar[float]
    last: eqx.AbstractClassVar[float]
    # If each level lies in the tail of the one before, moves that thin that tail bias the evidence.
    climbs_tails: ClassVar[bool] = False

    @abc.abstractmethod
    def tilt(self, level: Scalar, log_likelihood: Vector) -> Vector:
        """The log of the factor on the prior, at any level but the first."""

    @abc.abstractmethod
    def following(self, level: Scalar, log_weights: Vector, log_likelihood: Vector) -> Scalar:
        """The next level. Impossible particles have no weight."""

    @abc.abstractmethod
    def describe(self, stage: int, level: float) -> str: ...


class Plan(NamedTuple):
    path: Path
    samples: int
    max_stages: int
    max_moves: int
    gradients: bool = False


class Particles(NamedTuple):
    z: Points
    scores: Scores


class Errors(NamedTuple):
    """Monte Carlo error, carried from stage to stage in so far as the moves fail to erase it."""

    inflation: Scalar  # the variance of a population mean, against independent particles
    evidence_variance: Scalar
    evidence_memory: Scalar


class State(NamedTuple):
    """Before the path starts, particles may first have to approach the possible region.

    They then miss it by at most `reach`. Each such set holds all of it, so nothing is lost.
    """

    stream: random.Stream
    particles: Particles
    log_weights: Vector
    level: Scalar
    reach: Scalar
    approaching: Array
    enough_possible: Array
    log_evidence: Scalar
    step_size: Scalar
    leap_size: Scalar
    stages: Array
    valid_share: Scalar
    highest: Scalar
    ledger: Ledger
    errors: Errors


class Chains(NamedTuple):
    """A stage in progress. `memory` is the correlation of the particles with their seeds."""

    state: State
    seeds: Particles
    efficiency: Scalar
    moves: Array
    memory: Scalar


def largest(holds: Callable[[Scalar], Array], most: Scalar) -> Scalar:
    """The largest value up to `most` that `holds`. A sharp likelihood needs the log scale."""

    def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        up = holds(jnp.exp(middle))
        return jnp.where(up, middle, ends[0]), jnp.where(up, ends[1], middle)

    low, _ = lax.fori_loop(0, _BISECTIONS, halve, (_LOG_SMALLEST, jnp.log(most)))
    return jnp.where(holds(most), most, jnp.exp(low))


def possible_weights(state: State) -> Vector:
    return jnp.where(state.particles.scores.log_likelihood > -jnp.inf, state.log_weights, -jnp.inf)


def next_reach(miss: Vector) -> Scalar:
    return jnp.sort(miss)[(_NEAREST_SHARE * jnp.isfinite(miss).sum()).astype(int)]


def surveyed(state: State) -> State:
    (samples, dimension), miss = state.particles.z.shape, state.particles.scores.miss
    possible, approaching = effective_size(possible_weights(state)), jnp.zeros((), bool)
    if miss is not None:
        scarce = possible < _ENOUGH_OVERLAP * effective_size(state.log_weights)
        approaching = scarce & (next_reach(miss) < state.reach - _LEAST_ADVANCE)
    # Fewer cannot shape the moves, nor fix the share of the prior that is possible.
    enough = possible >= min(2 * dimension + 10, samples / 4)
    return state._replace(approaching=approaching, enough_possible=enough)


def log_density(path: Path, level: Scalar, reach: Scalar, scores: Scores) -> Vector:
    """Relative to the standard normal one."""
    density = path.tilt(level, scores.log_likelihood)
    if scores.miss is not None:
        density = jnp.where(level == path.first, jnp.log(1.0 * (scores.miss <= reach)), density)
    return density + scores.log_prior_weight + (0.0 if scores.earlier is None else scores.earlier)


def stage_stream(state: State, label: Array | int) -> random.Stream:
    return random.substream(state.stream, (state.stages << 32) + label)
