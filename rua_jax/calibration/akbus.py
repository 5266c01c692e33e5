"""BUS on a Kriging surrogate that learns where the posterior is (Kitahara 2022, 2.3.2).

Rounds take turns: one samples the surrogate's posterior, and the next a hopeful one, two standard
deviations higher, which visits modes that cannot yet be ruled out. At the end, true likelihoods at
fresh posterior draws measure the surrogate's error and correct the evidence.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rua_jax.calibration import population
from rua_jax.calibration.bus import BUS
from rua_jax.calibration.sampler import (
    Ledger,
    Points,
    Run,
    Sampled,
    Sampler,
    Scalar,
    Scores,
    Target,
    Vector,
)
from rua_jax.errors import InputError, fraction, whole_number
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.driver import drive_saved, once
from rua_jax.execution.resuming.journal import Work
from rua_jax.execution.settings import spread_indices
from rua_jax.kernels import kriging, random
from rua_jax.kernels.compiling import filter_jit, jit
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

_KERNEL, _TREND = "matern", "constant"
# In standard deviations, and the share of the calls after which all go to the modes in hand.
_HOPE, _HOPEFUL_SHARE = 2.0, 0.6
_CHECKS = 32
_TUNING_STEPS = 12
# The first points are spread this many times as widely as the prior.
_FIRST_SPREAD = 1.3


class AKBUS(Sampler):
    """At most `max_calls` evaluations of the likelihood, `batch` a round, and `samples` draws.

    The result is ok if the surrogate's errors in the log likelihood scatter by at most `tolerance`.
    """

    max_calls: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    _advice: ClassVar[dict[Status, str]] = {
        Status.POOR_MIXING: "Give AKBUS more samples, or use TMCMC.",
        Status.NOT_CONVERGED: "The surrogate's log likelihood is out by about {:.2g}, which is "
        "over the tolerance. Raise max_calls, narrow the prior, or use TMCMC.",
    }

    def __init__(
        self, samples: int = 2000, *, max_calls: int = 400, batch: int = 8, tolerance: float = 0.5
    ) -> None:
        self.samples = whole_number("samples", samples, 200)
        self.batch = whole_number("batch", batch, 1)
        self.max_calls = whole_number("max_calls", max_calls, 100)
        self.tolerance = fraction("tolerance", tolerance)
        if self.batch > self.max_calls // 8:
            raise InputError(f"batch must be at most an eighth of max_calls, not {batch}.")

    def _whole_batches(self, points: int) -> int:
        return self.batch * -(-points // self.batch)

    @property
    def _budget(self) -> int:
        """For learning; the rest is for the final check."""
        return self.max_calls - self._whole_batches(_CHECKS)

    def _run(self, target: Target, run: Run) -> Sampled:
        def unfinished(state: State) -> Any:
            sound = (state.ledger.invalid == 0) | (not run.strict)
            room = state.known.size + self.batch <= self._budget
            return sound & room & (state.quiet < max(8, 48 // self.batch))

        # Sampling the surrogate runs no model, so it is not worth saving.
        work = Work("AKBUS", (self, target, run), lambda s: s.ledger.invalid, run.strict, False)
        state = drive_saved(
            unfinished,
            lambda state: step(self, target, state),
            lambda: init(self, target, run.stream),
            lambda state: f"AKBUS: {state.known.size} of at most {self.max_calls} likelihoods",
            run.progress,
            work,
        )
        checking = work._replace(name="AKBUS check", given=(work.given, state))
        return once(lambda: _finish(self, target, state, run.strict), checking)

    def _remarks(self, sampled: Sampled) -> list[str]:
        learnt = sampled.ledger.evaluations - self._whole_batches(_CHECKS)
        unsure = int(learnt > _HOPEFUL_SHARE * self._budget)
        return [
            f"The surrogate's log likelihood is out by about {sampled.surrogate_error:.2g}.",
            *["It had too few calls to rule out a mode far from its points."] * unsure,
        ]


class Surrogate(Target):
    """Kriging of -log(1 + depth / `scale`), where depth is below the `best` log likelihood.

    That is linear near the top, and keeps the depths far from it from swamping the fit.
    """

    true: Target
    model: kriging.Kriging
    centre: Float[Array, " d"]
    whitening: Float[Array, "d d"]
    best: Scalar
    scale: Scalar
    hope: Any

    def predict(self, z: Points) -> tuple[Vector, Vector]:
        """The log likelihood, and its standard deviation in units of `scale`."""
        mean, std = self.model.predict(self.whitening @ (z - self.centre).T)
        return self.best - self.scale * jnp.expm1(jnp.minimum(-mean - self.hope * std, 40.0)), std

    def __call__(self, z: Points) -> Scores:
        return Scores(_predicted(self, z), self.log_prior_weights(z))

    def log_prior_weights(self, z: Points) -> Vector:
        return self.true.log_prior_weights(z)


def _predict_block(surrogate: Surrogate, z: Points) -> Vector:
    return surrogate.predict(z)[0]


def _predicted(surrogate: Surrogate, z: Points) -> Vector:
    size = min(len(z), 500)
    blocks = arrays().asarray(z)[np.arange(size * -(-len(z) // size)) % len(z)]
    blocks = blocks.reshape(-1, size, z.shape[1])
    return map_rows(eqx.Partial(_predict_block, surrogate), blocks, 1).ravel()[: len(z)]


class State(NamedTuple):
    """`quiet` counts the latest rounds whose new points held no surprise."""

    known: kriging.Samples
    log_lengths: Float[Any, " d"]
    rounds: Any
    quiet: Any
    log_evidence: Any
    ledger: Ledger
    stream: random.Stream


def _evaluate(method: AKBUS, target: Target, z: Points) -> Scores:
    """A batch at a time, so that the model is compiled for one shape."""
    parts = [target(z[k : k + method.batch]) for k in range(0, len(z), method.batch)]
    return jax.tree.map(lambda *leaves: arrays().concatenate(leaves), *parts)


@jit
def _add(state: State, z: Points, scores: Scores) -> tuple[State, Vector]:
    ledger, scores = state.ledger.record(z, scores)
    points, values, size = state.known
    # Where the prior has no weight the likelihood means nothing, and NaN keeps it out of the fit.
    new = jnp.where(scores.log_prior_weight > -jnp.inf, scores.log_likelihood, jnp.nan)
    known = kriging.Samples(
        lax.dynamic_update_slice_in_dim(points, z, size, 0),
        lax.dynamic_update_slice_in_dim(values, new, size, 0),
        size + len(z),
    )
    return state._replace(known=known, ledger=ledger), new


def init(method: AKBUS, target: Target, stream: random.Stream) -> State:
    xp, dimension = arrays(), target.dimension
    count = method._whole_batches(min(16 + 8 * dimension, method._budget // 3))
    z = _FIRST_SPREAD * xp.asarray(ndtri(random.sobol(stream, dimension, count))).T
    capacity, none = kriging.capacity_for(method._budget), np.int64(0)
    known = kriging.Samples(np.zeros((capacity, dimension)), np.full(capacity, np.nan), none)
    log_lengths, ledger = kriging.first_log_lengths(dimension), Ledger.empty(dimension)
    state = State(known, log_lengths, none, none, np.float64(0), ledger, stream)
    return jax.tree.map(xp.asarray, _add(state, z, _evaluate(method, target, z))[0])


@filter_jit
def _fit(target: Target, state: State, hope: Scalar) -> tuple[Surrogate, Array]:
    points, values, _ = state.known
    dimension, usable = points.shape[1], ~jnp.isnan(values)
    order = jnp.argsort(jnp.where(usable, -values, jnp.nan))
    points, values, size = points[order], values[order], jnp.maximum(usable.sum(), 3)
    best, scale = jnp.where(values[0] > -jnp.inf, values[0], 0.0), jnp.array(6.0 + 2 * dimension)
    warped = -jnp.log1p((best - values) / scale)
    floor = jnp.min(warped, where=jnp.isfinite(warped), initial=0.0)
    warped = jnp.where(jnp.isfinite(warped), warped, floor - 1)
    # Axes fitted to the best points let a length for each describe a tilted, narrow posterior.
    leading = 1.0 * (jnp.arange(len(values)) < jnp.maximum(size // 3, 4 * dimension))
    leading /= leading.sum()
    centre = leading @ points
    covariance = ((points - centre).T * leading) @ (points - centre)
    root = jnp.linalg.cholesky(covariance + jnp.diag(1e-6 * jnp.diag(covariance) + 1e-24))
    whitening = solve_triangular(root, jnp.eye(dimension), lower=True)
    samples = kriging.Samples((points - centre) @ whitening.T, warped, size)
    log_lengths = kriging.tune(_KERNEL, _TREND, samples, state.log_lengths, _TUNING_STEPS)
    model = kriging.fit(_KERNEL, _TREND, samples, log_lengths)
    return Surrogate(dimension, target, model, centre, whitening, best, scale, hope), log_lengths


def _explore(samples: int, moves: int, surrogate: Surrogate, state: State) -> Sampled:
    plan = BUS(samples, level_probability=0.2, max_stages=60, max_moves=moves)._plan
    run = Run(random.substream(state.stream, -1 - state.rounds), False, False)
    return population.sampled(plan, population.simulate(plan, surrogate, run), False)


@filter_jit
def _choose(surrogate: Surrogate, z: Points, count: int) -> tuple[Points, Vector]:
    """The least certain draws, kept apart, and the log likelihoods expected there."""
    expected, doubt = surrogate.predict(z)
    unit = (z - z.mean(axis=0)) / z.std(axis=0)

    def pick(doubt: Vector, _: None) -> tuple[Vector, Array]:
        index = doubt.argmax()
        return doubt * -jnp.expm1(-((unit - unit[index]) ** 2).mean(axis=1)), index

    _, chosen = lax.scan(pick, doubt, length=count)
    return z[chosen], expected[chosen]


def step(method: AKBUS, target: Target, state: State) -> State:
    xp = arrays()
    hopeful = (state.rounds % 2 == 1) & (state.known.size < _HOPEFUL_SHARE * method._budget)
    # The surrogate can be too sure of a far valley, so hope doubles while nothing turns up.
    hope = _HOPE * xp.minimum(1 + state.quiet / 4, 2.0) * hopeful
    surrogate, log_lengths = _fit(target, state, xp.asarray(hope))
    found = _explore(min(method.samples, 500), 3, surrogate, state)
    z, expected = map(xp.asarray, _choose(surrogate, found.z[::5], method.batch))
    state, true = jax.tree.map(xp.asarray, _add(state, z, _evaluate(method, target, z)))
    # A hopeful round is quiet if hope adds little to the evidence.
    gain = found.log_evidence - state.log_evidence - 2 * found.log_evidence_error
    surprise = xp.where(hopeful, gain, xp.abs(true - expected).mean())
    return state._replace(
        log_lengths=xp.asarray(log_lengths),
        rounds=state.rounds + 1,
        quiet=xp.where(surprise < method.tolerance / 4, state.quiet + 1, 0),
        log_evidence=xp.where(hopeful, state.log_evidence, found.log_evidence),
    )


@jit
def _check(ledger: Ledger, z: Points, scores: Scores, expected: Vector) -> tuple:
    ledger, scores = ledger.record(z, scores)
    errors = scores.log_likelihood - expected
    weights = jax.nn.softmax(errors)
    correction = jax.nn.logsumexp(errors) - np.log(len(z))
    scatter = jnp.where(jnp.isfinite(errors).all(), errors.std(ddof=1), jnp.inf)
    return ledger, correction, ((weights - 1 / len(z)) ** 2).sum(), scatter


def _finish(method: AKBUS, target: Target, state: State, strict: bool) -> Sampled:
    xp = arrays()
    found = _explore(method.samples, 30, _fit(target, state, xp.asarray(0.0))[0], state)
    chosen = spread_indices(method.samples, method._whole_batches(_CHECKS))
    z = found.z[chosen]
    ledger, correction, variance, scatter = jax.tree.map(
        xp.asarray,
        _check(state.ledger, z, _evaluate(method, target, z), found.log_likelihood[chosen]),
    )
    return found._replace(
        code=first_fault(
            ((ledger.invalid > 0) & strict, Status.NOT_A_NUMBER),
            (found.valid_share == 0, Status.BAD_PARAMETERS),
            (~(state.known.values > -np.inf).any(), Status.ALL_IMPOSSIBLE),
            (~(scatter <= method.tolerance), Status.NOT_CONVERGED),
            (True, found.code),
        ),
        log_evidence=found.log_evidence + correction,
        log_evidence_error=(found.log_evidence_error**2 + variance) ** 0.5,
        ledger=ledger,
        surrogate_error=scatter,
    )
