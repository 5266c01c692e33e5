"""The no-U-turn sampler, by BlackJAX, in the prior's normal scores."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.calibration import population
from rua_jax.calibration.sampler import Ledger, Points, Run, Sampled, Sampler, Scores, Target
from rua_jax.calibration.tmcmc import Tempering
from rua_jax.errors import fraction, whole_number
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.driver import drive_saved, once, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit, jit
from rua_jax.kernels.extrema import with_sound_extrema
from rua_jax.kernels.resampling import blackjax, jax_key, resample
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

_MOST_RHAT, _MOST_DIVERGENT = 1.05, 0.01
_MOST_DOUBLINGS = 8
# Beyond this dimension a warm-up is too short to learn a full covariance.
_DENSE_UP_TO = 20
_CHAINS_PER_ROUND = 2


class NUTS(Sampler):
    """`samples` draws in all, rounded up to fill `chains` chains, each after `warmup` steps."""

    chains: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    target_acceptance: float = eqx.field(static=True)

    _advice: ClassVar[dict[Status, str]] = {
        Status.POOR_MIXING: "The chains disagree. If there may be several modes, use TMCMC; "
        "otherwise give NUTS more warmup and samples.",
        Status.NOT_CONVERGED: "Over 1 % of the trajectories diverged, so part of the posterior may "
        "be missing. Raise target_acceptance, or use TMCMC if the likelihood has edges or jumps.",
    }

    def __init__(
        self,
        samples: int = 2000,
        *,
        chains: int = 8,
        warmup: int = 400,
        target_acceptance: float = 0.85,
    ) -> None:
        self.chains = whole_number("chains", chains, 2)
        self.samples = self.chains * -(-whole_number("samples", samples, 20 * chains) // chains)
        self.warmup = whole_number("warmup", warmup, 50)
        self.target_acceptance = fraction("target_acceptance", target_acceptance)

    @property
    def _needs_gradient(self) -> bool:
        return True

    def _run(self, target: Target, run: Run) -> Sampled:
        work = Work("NUTS", (self, target, run), lambda found: found.ledger.invalid, run.strict)
        return once(lambda: _sample(self, target, run), work)


class Chain(NamedTuple):
    z: Float[Array, "draws d"]
    gradients: Array
    divergent: Array
    # For each draw, the end of its trajectory that may have had no value, and whether it had none.
    ends: Float[Array, "draws d"]
    lost: Array


def _chain(method: NUTS, target: Target, row: tuple[Array, random.Stream]) -> Chain:
    (start, stream), library = row, blackjax()

    def log_posterior(z: Array) -> Array:
        scores = target.one(z)
        value = scores.log_likelihood + scores.log_prior_weight - 0.5 * z @ z
        return jnp.where(scores.log_prior_weight > -jnp.inf, value, -jnp.inf)

    density = functools.partial(with_sound_extrema, log_posterior)
    for_warmup, for_draws = jax.random.split(jax_key(stream))
    (state, tuned), warming = library.window_adaptation(
        library.nuts,
        density,
        is_mass_matrix_diagonal=len(start) > _DENSE_UP_TO,
        initial_step_size=0.1,
        target_acceptance_rate=method.target_acceptance,
        adaptation_info_fn=lambda state, info, _: info.num_integration_steps,
        max_num_doublings=_MOST_DOUBLINGS,
    ).run(for_warmup, start, method.warmup)
    kernel = library.nuts(density, **tuned)

    def draw(state: Any, key: Array) -> tuple[Any, Chain]:
        state, info = kernel.step(key, state)
        left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        end = jax.tree.map(lambda a, b: jnp.where(left.logdensity < jnp.inf, b, a), left, right)
        lost = ~(end.logdensity < jnp.inf) & jnp.isfinite(end.position).all()
        steps = info.num_integration_steps
        return state, Chain(state.position, steps, info.is_divergent, end.position, lost)

    _, chain = lax.scan(draw, state, jax.random.split(for_draws, method.samples // method.chains))
    return chain._replace(gradients=1 + warming.sum() + chain.gradients.sum())


@filter_jit
def _starts(z: Points, scores: Scores, chains: int, stream: random.Stream) -> tuple:
    """Prior draws that lean only a little to the likelihood, so that chains start far apart."""
    ledger, scores = Ledger.empty(z.shape[1]).record(z, scores)
    possible = scores.log_likelihood > -jnp.inf
    log_weights = jnp.where(possible, scores.log_prior_weight, -jnp.inf)
    values = jnp.where(possible, scores.log_likelihood, scores.log_likelihood.max())
    log_weights += Tempering().following(jnp.zeros(()), log_weights, values) * values
    valid_share = jnp.mean(scores.log_prior_weight > -jnp.inf, dtype=float)
    return z[resample(stream, log_weights, chains)], ledger, possible.any(), valid_share


@jit
def _diagnose(z: Float[Array, "chains draws d"]) -> tuple[Array, Array]:
    """The worst split R-hat and effective size, of the scores and of their deviations."""
    half, diagnostics = z.shape[1] // 2, blackjax().diagnostics
    split = jnp.concatenate([z[:, :half], z[:, -half:]])
    both = jnp.concatenate([split, jnp.abs(split - split.mean(axis=(0, 1)))], axis=-1)
    return (
        diagnostics.potential_scale_reduction(both).max(),
        jnp.minimum(diagnostics.effective_sample_size(both).min(), z.shape[0] * z.shape[1]),
    )


def _sample(method: NUTS, target: Target, run: Run) -> Sampled:
    xp, chains, dimension = arrays(), method.chains, target.dimension
    streams = xp.asarray(random.substream(run.stream, np.arange(1, chains + 2)))
    z = population.draw_prior(run.stream, method.samples, dimension)
    starts, ledger, possible, valid_share = once(
        lambda: jax.tree.map(xp.asarray, _starts(z, target(z), chains, streams[-1])),
        Work("starts", (target, z, streams), lambda chosen: chosen[1].invalid),
    )
    size, length = math.gcd(chains, _CHAINS_PER_ROUND), method.samples // chains
    points, flags = xp.zeros((chains, length, dimension)), xp.zeros((chains, length), bool)
    blank = Chain(points, xp.zeros(chains, int), flags, points, flags)

    def run_round(state: tuple[Any, Chain]) -> tuple[Any, Chain]:
        done, numbers = state[0], xp.arange(chains)
        chosen = done + xp.arange(size)
        new = map_rows(eqx.Partial(_chain, method, target), (starts[chosen], streams[chosen]), 1)
        return done + size, jax.tree.map(
            lambda old, part: xp.where(numbers < done, old.T, part[numbers % size].T).T,
            state[1],
            new,
        )

    def run_chains() -> Chain:
        return drive_saved(
            lambda state: state[0] < chains,
            run_round,
            lambda: (xp.zeros((), int), blank),
            lambda state: f"NUTS: {state[0]} of {chains} chains",
            run.progress,
            Work("chains", (method, target, starts, streams), lambda state: state[1].lost),
        )[1]

    found = when(possible & ((ledger.invalid == 0) | (not run.strict)), run_chains, blank)
    z, lost = found.z.reshape(-1, dimension), found.lost.ravel()
    ledger = Ledger(
        ledger.evaluations + found.gradients.sum() + len(z),
        ledger.invalid + lost.sum(),
        xp.where(ledger.invalid > 0, ledger.invalid_z, found.ends.reshape(z.shape)[lost.argmax()]),
    )
    rhat, effective = map(xp.asarray, _diagnose(found.z))
    return Sampled(
        code=first_fault(
            (valid_share == 0, Status.BAD_PARAMETERS),
            ((ledger.invalid > 0) & run.strict, Status.NOT_A_NUMBER),
            (~possible, Status.ALL_IMPOSSIBLE),
            (~(rhat < _MOST_RHAT) | ~(effective > 10 * chains), Status.POOR_MIXING),
            (found.divergent.mean() > _MOST_DIVERGENT, Status.NOT_CONVERGED),
        ),
        z=z,
        log_likelihood=target(z).log_likelihood,
        log_evidence=xp.asarray(np.nan),
        log_evidence_error=xp.asarray(np.nan),
        effective_samples=effective,
        valid_share=valid_share,
        stages=xp.asarray(0),
        ledger=ledger,
    )
