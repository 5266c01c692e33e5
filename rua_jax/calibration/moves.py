"""Moving resampled particles until they have forgotten where they started."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from rua_jax.calibration import hamiltonian, proposal
from rua_jax.calibration.particles import (
    Chains,
    Particles,
    Path,
    Plan,
    log_density,
    stage_stream,
    surveyed,
)
from rua_jax.calibration.sampler import (
    Points,
    Scalar,
    Scores,
    Target,
    Vector,
)
from rua_jax.execution.driver import loop, when
from rua_jax.kernels import random
from rua_jax.kernels.compiling import jit
from rua_jax.tracing import arrays, readable

_TARGET_ACCEPTANCE = 0.25
# What one stage remembers, the next goes on to erase, so only the last must forget nearly all.
_TARGET_MEMORY, _LAST_MEMORY = 0.3, 0.15
_MOVES_PER_FIT = 8


def _halves(values: Array) -> Array:
    """The first and second half, which share the middle row if the length is odd."""
    half = (len(values) + 1) // 2
    return jnp.stack([values[:half], values[-half:]])


def _rejoin(halves: Array, length: int) -> Array:
    return jnp.concatenate([halves[0], halves[1, length % 2 :]])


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
    after, before = (log_density(path, state.level, state.reach, s) for s in (scores, old.scores))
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
        state=surveyed(state), moves=chains.moves + 1, memory=_memory(chains.seeds, particles)
    )


def _level_density(path: Path, target: Target, level: Scalar, reach: Scalar, z: Array) -> Scalar:
    return log_density(path, level, reach, target.one(z)) - 0.5 * z @ z


def _glide(path: Path, target: Target, chains: Chains, mixtures: proposal.Mixture) -> Chains:
    """A Hamiltonian move, shaped by the heaviest component of each half's mixture."""
    xp, state = arrays(), chains.state
    roots = readable(mixtures.roots)[xp.arange(2), readable(mixtures.log_weights).argmax(axis=1)]
    z, leap_size = hamiltonian.move(
        eqx.Partial(_level_density, path, target, state.level, state.reach),
        state.particles.z,
        roots,
        state.leap_size,
        stage_stream(state, 2**31 + chains.moves),
    )
    moved = _accept(path, chains, z, xp.full(len(z), -xp.inf), target(z)).state
    spent = readable(moved.ledger.evaluations) + len(z) * (hamiltonian.LEAPS + 1)
    ledger = moved.ledger._replace(evaluations=spent)
    return chains._replace(
        state=moved._replace(step_size=state.step_size, leap_size=leap_size, ledger=ledger)
    )


def mix(plan: Plan, target: Target, chains: Chains) -> Chains:
    """Likelihoods are cached, so each move evaluates each particle once."""

    def fit(chains: Chains) -> proposal.Mixture:
        return _fit(plan.path, chains.state.particles, chains.efficiency, chains.memory)

    def move(carry: tuple[Chains, proposal.Mixture]) -> tuple[Chains, proposal.Mixture]:
        chains, mixtures = carry
        moves = readable(chains.moves)
        # Copies of few seeds give a poor fit, and a better one once they have spread.
        mixtures = when((moves > 0) & (moves % _MOVES_PER_FIT == 0), lambda: fit(chains), mixtures)
        if plan.gradients:
            chains = _glide(plan.path, target, chains, mixtures)
        state = chains.state
        label = (readable(state.stages) << 32) + 1 + moves
        z, threshold = _propose(state.particles.z, mixtures, state.step_size, state.stream, label)
        return _accept(plan.path, chains, z, threshold, target(z)), mixtures

    def unmixed(carry: tuple[Chains, proposal.Mixture]) -> Array:
        chains = carry[0]
        last = readable(chains.state.level) == plan.path.last
        allowed = arrays().where(last, _LAST_MEMORY, _TARGET_MEMORY)
        return (readable(chains.memory) > allowed) & (readable(chains.moves) < plan.max_moves)

    return loop(unmixed, move, (chains, fit(chains)))[0]
