"""A population of particles, led from the prior to the posterior along a path of levels.

`init` draws them. Each `step` takes the next level, resamples, and moves the particles until they
have forgotten where they started. TMCMC and BUS differ only in their path.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from rua_jax.calibration import hamiltonian, proposal
from rua_jax.calibration.sampler import (
    Ledger,
    Points,
    Run,
    Sampled,
    Scalar,
    Scores,
    Target,
    Vector,
)
from rua_jax.execution.driver import drive_saved, loop, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.execution.settings import spread_indices
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit, jit
from rua_jax.kernels.resampling import effective_size, resample
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

_TARGET_ACCEPTANCE = 0.25
# What one stage remembers, the next goes on to erase, so only the last must forget nearly all.
_TARGET_MEMORY, _LAST_MEMORY = 0.3, 0.15
_MOVES_PER_FIT = 8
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


def _possible(state: State) -> Vector:
    return jnp.where(state.particles.scores.log_likelihood > -jnp.inf, state.log_weights, -jnp.inf)


def _next_reach(miss: Vector) -> Scalar:
    return jnp.sort(miss)[(_NEAREST_SHARE * jnp.isfinite(miss).sum()).astype(int)]


def _surveyed(state: State) -> State:
    (samples, dimension), miss = state.particles.z.shape, state.particles.scores.miss
    possible, approaching = effective_size(_possible(state)), jnp.zeros((), bool)
    if miss is not None:
        scarce = possible < _ENOUGH_OVERLAP * effective_size(state.log_weights)
        approaching = scarce & (_next_reach(miss) < state.reach - _LEAST_ADVANCE)
    # Fewer cannot shape the moves, nor fix the share of the prior that is possible.
    enough = possible >= min(2 * dimension + 10, samples / 4)
    return state._replace(approaching=approaching, enough_possible=enough)


def _log_density(path: Path, level: Scalar, reach: Scalar, scores: Scores) -> Vector:
    """Relative to the standard normal one."""
    density = path.tilt(level, scores.log_likelihood)
    if scores.miss is not None:
        density = jnp.where(level == path.first, jnp.log(1.0 * (scores.miss <= reach)), density)
    return density + scores.log_prior_weight + (0.0 if scores.earlier is None else scores.earlier)


@filter_jit
def draw_prior(stream: random.Stream, samples: int, dimension: int) -> Points:
    return random.normal(random.substream(stream, 0), (samples, dimension))


@jit
def _first_state(path: Path, run: tuple, z: Points, scores: Scores) -> State:
    (stream, start), zero = run, jnp.zeros(())
    ledger, scores = Ledger.empty(z.shape[1]).record(z, scores)
    state = State(
        stream=stream,
        particles=Particles(z, scores),
        log_weights=scores.log_prior_weight,
        level=zero + path.first,
        reach=zero + jnp.inf,
        approaching=jnp.zeros((), bool),
        enough_possible=jnp.zeros((), bool),
        log_evidence=zero,
        step_size=zero + 1,
        leap_size=zero + hamiltonian.LONGEST_LEAP,
        stages=jnp.zeros((), int),
        valid_share=jnp.mean(scores.log_prior_weight > -jnp.inf, dtype=float),
        highest=scores.log_likelihood.max(),
        ledger=ledger,
        errors=Errors(zero + 1, zero, zero),
    )
    if start is not None:
        inflation = jnp.maximum(len(z) / start.effective_samples, 1.0)
        state = state._replace(
            log_weights=jnp.zeros(len(z)),
            log_evidence=zero + start.log_evidence,
            valid_share=zero + start.valid_share,
            errors=Errors(
                zero + inflation, zero + jnp.nan_to_num(start.log_evidence_error) ** 2, zero
            ),
        )
    return _surveyed(state)


def init(plan: Plan, target: Target, stream: random.Stream, start: Sampled | None = None) -> State:
    if start is None:
        z = draw_prior(stream, plan.samples, target.dimension)
    else:
        z = start.z[spread_indices(len(start.z), plan.samples)]
    return _first_state(plan.path, (stream, start), z, target(z))


def _halves(values: Array) -> Array:
    """The first and second half, which share the middle row if the length is odd."""
    half = (len(values) + 1) // 2
    return jnp.stack([values[:half], values[-half:]])


def _rejoin(halves: Array, length: int) -> Array:
    return jnp.concatenate([halves[0], halves[1, length % 2 :]])


def _stage_stream(state: State, label: Array | int) -> random.Stream:
    return random.substream(state.stream, (state.stages << 32) + label)


@jit
def _advance(path: Path, state: State) -> Chains:
    samples, scores, possible = len(state.log_weights), state.particles.scores, _possible(state)
    values = jnp.where(possible > -jnp.inf, scores.log_likelihood, scores.log_likelihood.max())
    level, reach = path.following(state.level, possible, values), state.reach
    before = jnp.where(state.level == path.first, 0.0, path.tilt(state.level, values))
    log_weights = possible + (path.tilt(level, values) - before)
    if scores.miss is not None:
        reach = jnp.where(state.approaching, _next_reach(scores.miss), reach)
        level = jnp.where(state.approaching, state.level, level)
        nearest = jnp.where(scores.miss <= reach, state.log_weights, -jnp.inf)
        log_weights = jnp.where(state.approaching, nearest, log_weights)
    gain = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(state.log_weights)
    efficiency = effective_size(log_weights) / samples

    inflation, variance, memory = state.errors
    change = jax.nn.softmax(log_weights) - jax.nn.softmax(state.log_weights)
    error = jnp.sqrt(inflation * (change**2).sum())
    errors = Errors(
        inflation + 1 / efficiency - 1, variance + error * (error + 2 * memory), memory + error
    )

    state = state._replace(stages=state.stages + 1)
    parents = resample(_stage_stream(state, 0), log_weights, samples)
    seeds = jax.tree.map(lambda values: values[parents], state.particles)
    state = state._replace(
        particles=seeds,
        log_weights=jnp.zeros(samples),
        level=level,
        reach=reach,
        log_evidence=state.log_evidence + gain,
        errors=errors,
    )
    return Chains(state, seeds, efficiency, jnp.zeros((), int), jnp.ones(()))


@jit
def _fit(path: Path, particles: Particles, efficiency: Scalar, memory: Scalar) -> proposal.Mixture:
    """Each half moves by the other's fit: one fitted to its own particles biases the evidence."""
    components = proposal.component_count(*particles.z.shape)
    independent = 1 / (1 + memory**2 * (1 / efficiency - 1))

    def fit(z: Points, merit: Vector) -> proposal.Mixture:
        mixture = proposal.fit(z, components, independent)
        if path.climbs_tails:
            return proposal.with_vanguard(mixture, z, merit, independent)
        return mixture

    return jax.vmap(fit)(_halves(particles.z)[::-1], _halves(particles.scores.log_likelihood)[::-1])


@jit
def _propose(
    z: Points, mixtures: proposal.Mixture, step_size: Scalar, stream: random.Stream, label: Array
) -> tuple[Points, Vector]:
    """Candidates, and the log of the factor by which the target must rise to accept each."""
    for_normals, for_uniforms = random.substream(random.substream(stream, label), jnp.arange(2))
    p = random.uniform(for_uniforms, (len(z), 4))
    halves = jax.vmap(proposal.propose, in_axes=(0, 0, None, 0, 0))(
        mixtures,
        _halves(z),
        step_size,
        _halves(random.normal(for_normals, (len(z), proposal.noise_width(z.shape[1])))),
        _halves(p[:, :-1]),
    )
    candidates, log_proposal_ratio = (_rejoin(part, len(z)) for part in halves)
    return candidates, jnp.log(p[:, -1]) - log_proposal_ratio


def _memory(seeds: Particles, particles: Particles) -> Scalar:
    """The greatest correlation with the seeds, of any coordinate or of the log likelihood."""

    def centred(population: Particles) -> Array:
        spread = population.scores.log_likelihood - seeds.scores.log_likelihood.max()
        spread = jnp.where(jnp.isfinite(spread), spread, 0.0)
        columns = jnp.column_stack([population.z, spread / (1 + jnp.abs(spread).max())])
        return columns - columns.mean(axis=0)

    before, after = centred(seeds), centred(particles)
    scale = jnp.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    correlations = jnp.where(scale > 0, (before * after).sum(axis=0) / scale, 0.0)
    # The largest of many estimates is above zero by chance; stuck chains still give one.
    chance = min(0.5, math.sqrt(2 * math.log(before.shape[1]) / len(before)))
    return jnp.maximum(correlations.max() - chance, 0.0) / (1 - chance)


@jit
def _accept(path: Path, chains: Chains, z: Points, threshold: Vector, scores: Scores) -> Chains:
    state, old = chains.state, chains.state.particles
    ledger, scores = state.ledger.record(z, scores)
    after, before = (_log_density(path, state.level, state.reach, s) for s in (scores, old.scores))
    accept = after - before - 0.5 * ((z - old.z) * (z + old.z)).sum(1) > threshold
    particles = jax.tree.map(lambda a, b: jnp.where(accept, a.T, b.T).T, Particles(z, scores), old)
    step_size = state.step_size * jnp.exp(2 * (accept.mean() - _TARGET_ACCEPTANCE))
    state = state._replace(
        particles=particles,
        step_size=jnp.minimum(step_size, 1.0),
        highest=jnp.maximum(state.highest, scores.log_likelihood.max()),
        ledger=ledger,
    )
    return chains._replace(
        state=_surveyed(state), moves=chains.moves + 1, memory=_memory(chains.seeds, particles)
    )


def _read(value: Any) -> Any:
    return arrays().asarray(value)


def _level_density(path: Path, target: Target, level: Scalar, reach: Scalar, z: Array) -> Scalar:
    return _log_density(path, level, reach, target.one(z)) - 0.5 * z @ z


def _glide(path: Path, target: Target, chains: Chains, mixtures: proposal.Mixture) -> Chains:
    """A Hamiltonian move, shaped by the heaviest component of each half's mixture."""
    xp, state = arrays(), chains.state
    roots = _read(mixtures.roots)[xp.arange(2), _read(mixtures.log_weights).argmax(axis=1)]
    z, leap_size = hamiltonian.move(
        eqx.Partial(_level_density, path, target, state.level, state.reach),
        state.particles.z,
        roots,
        state.leap_size,
        _stage_stream(state, 2**31 + chains.moves),
    )
    moved = _accept(path, chains, z, xp.full(len(z), -xp.inf), target(z)).state
    spent = _read(moved.ledger.evaluations) + len(z) * (hamiltonian.LEAPS + 1)
    ledger = moved.ledger._replace(evaluations=spent)
    return chains._replace(
        state=moved._replace(step_size=state.step_size, leap_size=leap_size, ledger=ledger)
    )


def step(plan: Plan, target: Target, state: State) -> State:
    """One stage. Likelihoods are cached, so each move evaluates each particle once."""

    def fit(chains: Chains) -> proposal.Mixture:
        return _fit(plan.path, chains.state.particles, chains.efficiency, chains.memory)

    def move(carry: tuple[Chains, proposal.Mixture]) -> tuple[Chains, proposal.Mixture]:
        chains, mixtures = carry
        moves = _read(chains.moves)
        # Copies of few seeds give a poor fit, and a better one once they have spread.
        mixtures = when((moves > 0) & (moves % _MOVES_PER_FIT == 0), lambda: fit(chains), mixtures)
        if plan.gradients:
            chains = _glide(plan.path, target, chains, mixtures)
        state = chains.state
        label = (_read(state.stages) << 32) + 1 + moves
        z, threshold = _propose(state.particles.z, mixtures, state.step_size, state.stream, label)
        return _accept(plan.path, chains, z, threshold, target(z)), mixtures

    def unmixed(carry: tuple[Chains, proposal.Mixture]) -> Array:
        chains = carry[0]
        last = _read(chains.state.level) == plan.path.last
        allowed = arrays().where(last, _LAST_MEMORY, _TARGET_MEMORY)
        return (_read(chains.memory) > allowed) & (_read(chains.moves) < plan.max_moves)

    chains = _advance(plan.path, state)
    chains, _ = loop(unmixed, move, (chains, fit(chains)))
    kept, (inflation, variance, memory) = _read(chains.memory), map(_read, chains.state.errors)
    return chains.state._replace(
        errors=Errors(1 + kept**2 * (inflation - 1), variance, kept * memory)
    )


def simulate(plan: Plan, target: Target, run: Run) -> State:
    def unfinished(state: State) -> Array:
        going = (_read(state.level) < plan.path.last) & (_read(state.stages) < plan.max_stages)
        sound = (_read(state.ledger.invalid) == 0) | (not run.strict)
        return going & sound & (_read(state.enough_possible) | _read(state.approaching))

    def describe(state: State) -> str:
        if state.level == plan.path.first:
            return f"Stage {state.stages}: bringing the simulations to the observations"
        return plan.path.describe(int(state.stages), float(state.level))

    last = drive_saved(
        unfinished,
        lambda state: step(plan, target, state),
        lambda: init(plan, target, run.stream, run.start),
        describe,
        run.progress,
        Work("population", (plan, target, run), lambda state: state.ledger.invalid, run.strict),
    )
    return jax.tree.map(_read, last)


def sampled(plan: Plan, state: State, strict: bool) -> Sampled:
    scores, arrived = state.particles.scores, state.level == plan.path.last
    effective, variance = plan.samples / state.errors.inflation, state.errors.evidence_variance
    return Sampled(
        code=first_fault(
            (state.valid_share == 0, Status.BAD_PARAMETERS),
            ((state.ledger.invalid > 0) & strict, Status.NOT_A_NUMBER),
            ((scores.log_likelihood == -jnp.inf).all(), Status.ALL_IMPOSSIBLE),
            (~state.enough_possible, Status.TOO_FEW_POSSIBLE),
            (~arrived, Status.STAGE_LIMIT),
            (~(effective > plan.samples / 10) | ~(variance < 1), Status.POOR_MIXING),
        ),
        z=state.particles.z,
        log_likelihood=scores.log_likelihood + (0.0 if scores.earlier is None else scores.earlier),
        log_evidence=arrays().where(arrived, state.log_evidence, float("nan")),
        log_evidence_error=variance**0.5,
        effective_samples=effective,
        valid_share=state.valid_share,
        stages=state.stages,
        ledger=state.ledger,
    )
