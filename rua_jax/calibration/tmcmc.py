"""Transitional Markov chain Monte Carlo (Ching and Chen 2007; Kitahara 2022, 1.1.2).

Particles live in the prior's standard normal space. `init` draws them; each `step` raises the
likelihood's exponent, resamples, and moves them until they have forgotten where they started.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from rua_jax.calibration import proposal
from rua_jax.errors import whole_number
from rua_jax.execution.driver import drive, loop
from rua_jax.kernels import random
from rua_jax.kernels.resampling import effective_size, resample
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Points = Float[Array, "n d"]
# Maps particles to their log likelihoods and log prior weights.
Evaluate = Callable[[Points], tuple[Any, Any]]

_TARGET_ACCEPTANCE = 0.3
_TARGET_MEMORY = 0.15
_BISECTIONS = 40
_LOG_SMALLEST_RISE = -700.0


class TMCMC(eqx.Module):
    """`samples` particles, at most `max_stages` stages, and at most `max_moves` moves in each."""

    samples: int = eqx.field(static=True)
    max_stages: int = eqx.field(static=True)
    max_moves: int = eqx.field(static=True)

    def __init__(self, samples: int = 1000, *, max_stages: int = 200, max_moves: int = 60) -> None:
        self.samples = whole_number("samples", samples, 20)
        self.max_stages = whole_number("max_stages", max_stages, 1)
        self.max_moves = whole_number("max_moves", max_moves, 1)


class Particles(NamedTuple):
    z: Points
    log_likelihood: Vector
    log_prior_weight: Vector


class Ledger(NamedTuple):
    """Likelihood evaluations, how many were NaN or plus infinity, and where one of those was."""

    evaluations: Array
    invalid: Array
    invalid_z: Float[Array, " d"]


class Errors(NamedTuple):
    """Monte Carlo error, carried from stage to stage in so far as the moves fail to erase it."""

    inflation: Scalar  # the variance of a population mean, against independent particles
    evidence_variance: Scalar
    evidence_memory: Scalar


class State(NamedTuple):
    stream: random.Stream
    particles: Particles
    log_weights: Vector
    exponent: Scalar
    log_evidence: Scalar
    step_size: Scalar
    stages: Array
    valid_share: Scalar
    enough_possible: Array
    ledger: Ledger
    errors: Errors


class Chains(NamedTuple):
    """A stage in progress. `memory` is the correlation of the particles with their seeds."""

    state: State
    seeds: Particles
    mixtures: proposal.Mixture
    moves: Array
    memory: Scalar


def _record(
    ledger: Ledger, z: Points, log_likelihood: Vector, log_prior_weight: Vector
) -> tuple[Ledger, Particles]:
    """Count the evaluations, and make the invalid ones impossible."""
    allowed = log_prior_weight > -jnp.inf
    invalid = allowed & ~(log_likelihood < jnp.inf)
    example = jnp.where(
        invalid.any() & (ledger.invalid == 0), z[invalid.argmax()], ledger.invalid_z
    )
    particles = Particles(
        z,
        jnp.where(allowed & ~invalid, log_likelihood, -jnp.inf),
        jnp.where(allowed, log_prior_weight, -jnp.inf),
    )
    return Ledger(ledger.evaluations + len(z), ledger.invalid + invalid.sum(), example), particles


def _possible(log_weights: Vector, log_likelihood: Vector) -> Vector:
    return jnp.where(log_likelihood > -jnp.inf, log_weights, -jnp.inf)


@eqx.filter_jit
def _draw_prior(stream: random.Stream, samples: int, dimension: int) -> Points:
    return random.normal(random.substream(stream, 0), (samples, dimension))


@jax.jit
def _first_state(stream: random.Stream, z: Points, scores: tuple[Vector, Vector]) -> State:
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    ledger, particles = _record(Ledger(none, none, z[0]), z, *scores)
    possible = effective_size(_possible(particles.log_prior_weight, particles.log_likelihood))
    return State(
        stream=stream,
        particles=particles,
        log_weights=particles.log_prior_weight,
        exponent=zero,
        log_evidence=zero,
        step_size=zero + 1,
        stages=none,
        valid_share=jnp.mean(particles.log_prior_weight > -jnp.inf, dtype=float),
        # Fewer cannot shape the moves, nor fix the share of the prior that is possible.
        enough_possible=possible >= min(2 * z.shape[1] + 10, len(z) / 4),
        ledger=ledger,
        errors=Errors(zero + 1, zero, zero),
    )


def init(method: TMCMC, evaluate: Evaluate, dimension: int, stream: random.Stream) -> State:
    z = _draw_prior(stream, method.samples, dimension)
    return _first_state(stream, z, evaluate(z))


def _next_rise(log_weights: Vector, log_likelihood: Vector, most: Scalar) -> Scalar:
    """The rise of the exponent that halves the effective size: weights with a cov of one.

    The search is on a log scale, because a sharp likelihood needs very small first steps.
    """
    wanted = effective_size(_possible(log_weights, log_likelihood)) / 2

    def gentle(rise: Scalar) -> Array:
        return effective_size(log_weights + rise * log_likelihood) >= wanted

    def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        up = gentle(jnp.exp(middle))
        return jnp.where(up, middle, ends[0]), jnp.where(up, ends[1], middle)

    low, _ = lax.fori_loop(0, _BISECTIONS, halve, (_LOG_SMALLEST_RISE, jnp.log(most)))
    return jnp.where(gentle(most), most, jnp.exp(low))


def _halves(values: Array) -> Array:
    """The first and second half, which share the middle row if the length is odd."""
    half = (len(values) + 1) // 2
    return jnp.stack([values[:half], values[-half:]])


def _rejoin(halves: Array, length: int) -> Array:
    return jnp.concatenate([halves[0], halves[1, length % 2 :]])


def _stage_stream(state: State, label: Array | int) -> random.Stream:
    return random.substream(state.stream, (state.stages << 32) + label)


@jax.jit
def _temper(state: State) -> Chains:
    samples, dimension = state.particles.z.shape
    log_likelihood = state.particles.log_likelihood
    best = log_likelihood.max()
    rise = _next_rise(state.log_weights, log_likelihood - best, 1 - state.exponent)
    log_weights = state.log_weights + rise * (log_likelihood - best)
    gain = rise * best + jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(state.log_weights)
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
    # Each half moves by the other's fit: one fitted to its own particles biases the evidence.
    components = proposal.component_count(samples, dimension)
    mixtures = jax.vmap(lambda z: proposal.fit(z, components, efficiency))(_halves(seeds.z)[::-1])
    state = state._replace(
        particles=seeds,
        log_weights=jnp.zeros(samples),
        exponent=jnp.where(rise == 1 - state.exponent, 1.0, state.exponent + rise),
        log_evidence=state.log_evidence + gain,
        errors=errors,
    )
    return Chains(state, seeds, mixtures, jnp.zeros((), int), jnp.ones(()))


@jax.jit
def _propose(chains: Chains) -> tuple[Points, Vector]:
    """Candidates, and the log of the factor by which the target must rise to accept each."""
    state = chains.state
    z = state.particles.z
    width = proposal.noise_width(z.shape[1])
    for_normals, for_uniforms = random.substream(
        _stage_stream(state, 1 + chains.moves), jnp.arange(2)
    )
    p = random.uniform(for_uniforms, (len(z), 4))
    halves = jax.vmap(proposal.propose, in_axes=(0, 0, None, 0, 0))(
        chains.mixtures,
        _halves(z),
        state.step_size,
        _halves(random.normal(for_normals, (len(z), width))),
        _halves(p[:, :-1]),
    )
    candidates, log_proposal_ratio = (_rejoin(part, len(z)) for part in halves)
    return candidates, jnp.log(p[:, -1]) - log_proposal_ratio


def _memory(seeds: Particles, particles: Particles) -> Scalar:
    """The greatest correlation with the seeds, of any coordinate or of the log likelihood."""

    def centred(population: Particles) -> Array:
        spread = population.log_likelihood - seeds.log_likelihood.max()
        columns = jnp.column_stack([population.z, spread / (1 - spread.min())])
        return columns - columns.mean(axis=0)

    before, after = centred(seeds), centred(particles)
    scale = jnp.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    correlations = jnp.where(scale > 0, (before * after).sum(axis=0) / scale, 0.0)
    # The largest of many estimates is above zero by chance; stuck chains still give one.
    chance = min(0.5, math.sqrt(2 * math.log(before.shape[1]) / len(before)))
    return jnp.maximum(correlations.max() - chance, 0.0) / (1 - chance)


@jax.jit
def _accept(chains: Chains, z: Points, threshold: Vector, scores: tuple[Vector, Vector]) -> Chains:
    state, old = chains.state, chains.state.particles
    ledger, new = _record(state.ledger, z, *scores)
    log_prior_ratio = (
        new.log_prior_weight
        - old.log_prior_weight
        - 0.5 * ((new.z - old.z) * (new.z + old.z)).sum(1)
    )
    accept = (
        log_prior_ratio + state.exponent * (new.log_likelihood - old.log_likelihood) > threshold
    )
    particles = jax.tree.map(lambda a, b: jnp.where(accept, a.T, b.T).T, new, old)
    step_size = jnp.minimum(
        state.step_size * jnp.exp(2 * (accept.mean() - _TARGET_ACCEPTANCE)), 1.0
    )
    return chains._replace(
        state=state._replace(particles=particles, step_size=step_size, ledger=ledger),
        moves=chains.moves + 1,
        memory=_memory(chains.seeds, particles),
    )


def _close_stage(chains: Chains) -> State:
    kept, (inflation, variance, memory) = _read(chains.memory), map(_read, chains.state.errors)
    errors = Errors(1 + kept**2 * (inflation - 1), variance, kept * memory)
    return chains.state._replace(errors=errors)


def _read(value: Any) -> Any:
    return arrays().asarray(value)


def step(method: TMCMC, evaluate: Evaluate, state: State) -> State:
    """One stage. Likelihoods are cached, so each move evaluates each particle once."""

    def move(chains: Chains) -> Chains:
        candidates, threshold = _propose(chains)
        return _accept(chains, candidates, threshold, evaluate(candidates))

    def unmixed(chains: Chains) -> Array:
        return (_read(chains.memory) > _TARGET_MEMORY) & (_read(chains.moves) < method.max_moves)

    return _close_stage(loop(unmixed, move, _temper(state)))


def run(
    method: TMCMC,
    evaluate: Evaluate,
    dimension: int,
    stream: random.Stream,
    stop_at_invalid: bool,
    progress: bool | None,
) -> State:
    def unfinished(state: State) -> Array:
        going = (_read(state.exponent) < 1) & (_read(state.stages) < method.max_stages)
        sound = (_read(state.ledger.invalid) == 0) | (not stop_at_invalid)
        return going & sound & _read(state.enough_possible)

    def describe(state: State) -> str:
        return f"TMCMC: stage {state.stages}, likelihood exponent {state.exponent:.2g} of 1"

    first = init(method, evaluate, dimension, stream)
    last = drive(unfinished, lambda state: step(method, evaluate, state), first, describe, progress)
    return jax.tree.map(_read, last)


def status(state: State, stop_at_invalid: bool) -> Array:
    samples = len(state.log_weights)
    effective = samples / state.errors.inflation
    return first_fault(
        (state.valid_share == 0, Status.BAD_PARAMETERS),
        ((state.ledger.invalid > 0) & stop_at_invalid, Status.NOT_A_NUMBER),
        ((state.particles.log_likelihood == -jnp.inf).all(), Status.ALL_IMPOSSIBLE),
        (~state.enough_possible, Status.TOO_FEW_POSSIBLE),
        (state.exponent < 1, Status.STAGE_LIMIT),
        (~(effective > samples / 10) | ~(state.errors.evidence_variance < 1), Status.POOR_MIXING),
    )
