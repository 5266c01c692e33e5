"""A population of particles, led from the prior to the posterior along a path of levels.

`init` draws them. Each `step` takes the next level, resamples, and moves the particles until they
have forgotten where they started. TMCMC and BUS differ only in their path.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from rua_jax.calibration import hamiltonian, moves
from rua_jax.calibration.particles import (
    Chains,
    Errors,
    Particles,
    Path,
    Plan,
    State,
    next_reach,
    possible_weights,
    stage_stream,
    surveyed,
)
from rua_jax.calibration.sampler import (
    Ledger,
    Points,
    Run,
    Sampled,
    Scores,
    Target,
)
from rua_jax.execution.driver import drive_saved
from rua_jax.execution.resuming.journal import Work
from rua_jax.execution.settings import spread_indices
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit, jit
from rua_jax.kernels.resampling import effective_size, resample
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays, readable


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
    return surveyed(state)


def init(plan: Plan, target: Target, stream: random.Stream, start: Sampled | None = None) -> State:
    if start is None:
        z = draw_prior(stream, plan.samples, target.dimension)
    else:
        z = start.z[spread_indices(len(start.z), plan.samples)]
    return _first_state(plan.path, (stream, start), z, target(z))


@jit
def _advance(path: Path, state: State) -> Chains:
    samples, scores, possible = (
        len(state.log_weights),
        state.particles.scores,
        possible_weights(state),
    )
    values = jnp.where(possible > -jnp.inf, scores.log_likelihood, scores.log_likelihood.max())
    level, reach = path.following(state.level, possible, values), state.reach
    before = jnp.where(state.level == path.first, 0.0, path.tilt(state.level, values))
    log_weights = possible + (path.tilt(level, values) - before)
    if scores.miss is not None:
        reach = jnp.where(state.approaching, next_reach(scores.miss), reach)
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
    parents = resample(stage_stream(state, 0), log_weights, samples)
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


def step(plan: Plan, target: Target, state: State) -> State:
    """One stage."""
    chains = moves.mix(plan, target, _advance(plan.path, state))
    kept, (inflation, variance, memory) = (
        readable(chains.memory),
        map(readable, chains.state.errors),
    )
    return chains.state._replace(
        errors=Errors(1 + kept**2 * (inflation - 1), variance, kept * memory)
    )


def simulate(plan: Plan, target: Target, run: Run) -> State:
    def unfinished(state: State) -> Array:
        going = (readable(state.level) < plan.path.last) & (
            readable(state.stages) < plan.max_stages
        )
        sound = (readable(state.ledger.invalid) == 0) | (not run.strict)
        return going & sound & (readable(state.enough_possible) | readable(state.approaching))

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
    return jax.tree.map(readable, last)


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
