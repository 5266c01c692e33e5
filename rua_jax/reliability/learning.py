"""Active learning of a Kriging surrogate: the loop that AKMCS and AKMCMC share.

Each round surveys the surrogate for pf and for the points whose sign is most in doubt, and runs the
model there. It ends when the expected share of misclassified failures is within the tolerance.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rua_jax.errors import InputError, fraction, one_of, whole_number
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.driver import drive_saved, loop, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.kernels import kriging, random, special
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.kriging import Kriging, Samples
from rua_jax.kernels.random import Stream
from rua_jax.reliability.estimate import Estimate, Kept, Method, NanLog, Run, blank, log_nans
from rua_jax.reliability.problem import Points, Problem, component_scales, nan_as_failed
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays

POOL = 512
# A sign is in doubt within this many standard deviations of the mean.
DOUBT = 2.0

_FIRST_TUNING, _LATER_TUNING = 60, 6
# One good survey may be luck, so the tolerance must hold while more points are added.
_CONFIRMATIONS = 3
_FEWEST_FIRST_POINTS = 12
# The weight of the latest round among the errors, and the most that one error may count.
_RECENT, _GREATEST_SURPRISE = 0.2, 100.0


class Survey(NamedTuple):
    """`doubt` is the expected probability of misclassification, as a share of pf.

    It is `hopeless` if not even the surrogate's doubt allows failure to be reached.
    """

    pf: Any
    cov: Any
    freedom: Any
    doubt: Any
    hopeless: Any
    pool: Any


def misclassified(mean: Any, std: Any) -> Any:
    """Phi(-U), for Echard's U = |mean| / std."""
    return special.ndtr(-jnp.abs(mean) / std)


def urgency(mean: Any, std: Any) -> Any:
    """The log of the expected depth of a wrong sign.

    The least U alone keeps polishing the known boundary. This also values how little is known.
    """
    u = jnp.abs(mean) / std
    return jnp.log(std) - u * u / 2 - jnp.log(1 + 1.25 * u + u * u)


class Learner(Method):
    max_calls: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    kernel: str = eqx.field(static=True)
    trend: str = eqx.field(static=True)

    _nan_rules: ClassVar[tuple[str, ...]] = ("error", "fail")
    _first_radius: ClassVar[float]

    def __init__(
        self, max_calls: int, batch: int, tolerance: float, kernel: str, trend: str
    ) -> None:
        self.batch = whole_number("batch", batch, 1)
        self.max_calls = whole_number(
            "max_calls", max_calls, _FEWEST_FIRST_POINTS + _CONFIRMATIONS * self.batch
        )
        self.tolerance = fraction("tolerance", tolerance)
        self.kernel = one_of("kernel", kernel, kriging.KERNELS)
        self.trend = one_of("trend", trend, kriging.TRENDS)

    @abc.abstractmethod
    def _survey(self, surrogate: Kriging, stream: Stream, final: bool) -> Survey:
        """A quick one guides the learning, and a `final` one gives the estimate."""

    def _run(self, problem: Problem, run: Run) -> Estimate:
        def unfinished(state: State) -> Any:
            broken = (state.nans.total > 0) & run.strict
            room = state.samples.size + self.batch <= self.max_calls
            return (state.streak < _CONFIRMATIONS) & room & ~broken & ~_flat_at_zero(state.samples)

        def describe(state: State) -> str:
            pf, doubt = state.survey.pf, state.survey.doubt
            return f"Kriging: {state.samples.size} calls, pf {pf:.3g}, {min(doubt, 1):.1%} in doubt"

        last = drive_saved(
            unfinished,
            lambda state: step(self, problem, state),
            lambda: init(self, problem, run.stream),
            describe,
            run.progress,
            # A survey runs no model, so its levels are not worth saving.
            Work("learning", (self, problem, run), lambda s: s.nans.total, run.strict, False),
        )
        return _estimate(self, problem, last)


class State(NamedTuple):
    """`margins` are the training points' components. `streak` counts good surveys in a row.

    `surprise` is the recent mean square of the surrogate's errors at new points, over its variance.
    """

    samples: Samples
    margins: Any
    scales: Any
    log_lengths: Any
    survey: Survey
    surrogate: Kriging
    surprise: Any
    streak: Any
    nans: NanLog
    stream: Stream


def _flat_at_zero(samples: Samples) -> Any:
    """A margin clipped at zero makes every failure look like a point of the boundary."""
    return ((samples.values == 0) & (np.arange(len(samples.values)) < samples.size)).sum() > 1


def _training(problem: Problem, points: Points, margins: Any, size: Any, scales: Any) -> Samples:
    """NaN and infinities become the extremes of the rest, on their own side of zero."""
    xp = arrays()
    values = problem.cut_sets.margin(nan_as_failed(margins) / scales)
    most = xp.abs(xp.where(xp.isfinite(values), values, 0.0)).max()
    return Samples(points, xp.clip(values, -most, most), size)


@filter_jit
def _first_points(stream: Stream, dimension: int, count: int, radius: float) -> Points:
    """The origin, and an even spread out to the distance at which failures matter."""
    spread = ndtri(random.sobol(stream, dimension, count)).T
    lengths = jnp.linalg.norm(spread, axis=1, keepdims=True)
    ranks = jnp.argsort(jnp.argsort(lengths, axis=0), axis=0) / (count - 1)
    return spread / lengths * max(radius, 1.2 * dimension**0.5) * ranks ** (1 / (dimension + 1))


def _run_model(problem: Problem, points: Points) -> Any:
    # A model that needs a surrogate is slow, so each point may have its own core.
    return map_rows(problem, points, 1, brief=True).margins


def init(method: Learner, problem: Problem, stream: Stream) -> State:
    xp, dimension = arrays(), problem.dimension
    count = max(
        _FEWEST_FIRST_POINTS, 2 * dimension + 2, kriging.trend_terms(method.trend, dimension) + 8
    )
    if method.max_calls < count + _CONFIRMATIONS * method.batch:
        raise InputError(
            f"With {dimension} random inputs, max_calls must be at least "
            f"{count + _CONFIRMATIONS * method.batch}, not {method.max_calls}."
        )
    points = xp.asarray(
        _first_points(random.substream(stream, 0), dimension, count, method._first_radius)
    )
    margins, room = (
        _run_model(problem, points),
        ((0, kriging.capacity_for(method.max_calls) - count), (0, 0)),
    )
    scales, padded = component_scales(margins), xp.pad(margins, room)
    samples = _training(problem, xp.pad(points, room), padded, np.int64(count), scales)
    first = kriging.first_log_lengths(dimension)
    log_lengths = kriging.tune(method.kernel, method.trend, samples, first, _FIRST_TUNING)
    surrogate = kriging.fit(method.kernel, method.trend, samples, log_lengths)
    survey = method._survey(surrogate, random.substream(stream, 1), False)
    return State(
        samples,
        padded,
        scales,
        log_lengths,
        survey,
        surrogate,
        np.float64(1),
        np.int64(0),
        log_nans(points, margins),
        stream,
    )


@filter_jit
def _most_urgent(surrogate: Kriging, pool: Points) -> tuple[Float[Array, " dimension"], Array]:
    mean, std = surrogate.predict(pool.T)
    gaps = jnp.abs(pool[:, None] / surrogate.lengths - surrogate.scaled_points).max(axis=2)
    best = jnp.where(gaps.min(axis=1) > 1e-12, urgency(mean, std), -jnp.inf).argmax()
    return pool[best], mean[best]


@filter_jit
def _squared_error(surrogate: Kriging, points: Points, values: Array) -> Float[Array, ""]:
    mean, std = surrogate.predict(points.T)
    return jnp.minimum(((values - mean) / std) ** 2, _GREATEST_SURPRISE).mean()


def _placed(buffer: Any, index: Any, rows: Any) -> Any:
    if arrays() is jnp:
        return jax.lax.dynamic_update_slice_in_dim(buffer, rows, index, axis=0)
    return np.concatenate([buffer[:index], rows, buffer[index + len(rows) :]])


def _choose(method: Learner, state: State) -> Samples:
    """Each choice is believed to return its mean, which sends the next one elsewhere."""
    xp = arrays()

    def believe(samples: Samples) -> Samples:
        surrogate = kriging.fit(method.kernel, method.trend, samples, state.log_lengths)
        point, mean = map(xp.asarray, _most_urgent(surrogate, state.survey.pool))
        points, values = (
            _placed(samples.points, samples.size, point[None]),
            _placed(samples.values, samples.size, mean[None]),
        )
        return Samples(points, values, samples.size + 1)

    return loop(lambda s: s.size < state.samples.size + method.batch, believe, state.samples)


def step(method: Learner, problem: Problem, state: State) -> State:
    xp, chosen = arrays(), _choose(method, state)
    added = state.samples.size + np.arange(method.batch)
    points = chosen.points[added]
    found = _run_model(problem, points)
    margins = _placed(state.margins, state.samples.size, found)
    samples = _training(problem, chosen.points, margins, chosen.size, state.scales)
    log_lengths = kriging.tune(
        method.kernel, method.trend, samples, state.log_lengths, _LATER_TUNING
    )
    surrogate = kriging.fit(method.kernel, method.trend, samples, log_lengths)
    error = xp.asarray(_squared_error(state.surrogate, points, samples.values[added]))
    surprise = state.surprise + _RECENT * (error - state.surprise)
    # At a kink a smooth surrogate is far too sure of itself, and only its errors show that.
    humbled = eqx.tree_at(
        lambda s: s.variance,
        surrogate,
        xp.asarray(xp.asarray(surrogate.variance) * xp.maximum(surprise, 1)),
    )
    stream = random.substream(state.stream, samples.size)

    def good(survey: Survey) -> Any:
        return (survey.doubt <= method.tolerance) | survey.hopeless

    survey = method._survey(humbled, stream, False)
    last = good(survey) & ~survey.hopeless & (state.streak == _CONFIRMATIONS - 1)
    survey = when(last, lambda: method._survey(humbled, random.substream(stream, -1), True), survey)
    streak = xp.where(
        good(survey), xp.where(survey.hopeless == state.survey.hopeless, state.streak, 0) + 1, 0
    )
    nans = state.nans.plus(log_nans(points, found))
    return State(
        samples,
        margins,
        state.scales,
        log_lengths,
        survey,
        surrogate,
        surprise,
        streak,
        nans,
        state.stream,
    )


def _estimate(method: Learner, problem: Problem, state: State) -> Estimate:
    xp, survey, samples = arrays(), state.survey, state.samples
    sets = len(problem.cut_sets.members)
    return blank(problem)._replace(
        code=first_fault(
            ((state.streak < _CONFIRMATIONS) | _flat_at_zero(samples), Status.NOT_CONVERGED),
            (survey.hopeless, Status.UNRESOLVED),
        ),
        calls=samples.size,
        pf=xp.where(survey.hopeless, np.nan, survey.pf),
        cov=xp.hypot(survey.cov, survey.doubt),
        freedom=survey.freedom,
        # One surrogate stands for the whole system, so its components are not known.
        by_set=survey.pf * np.full(sets, 1.0 if sets == 1 else np.nan),
        nans=state.nans,
        nan_share=1.0 * (state.nans.total > 0),
        nan_matters=state.nans.total > 0,
        kept=Kept(samples.points, problem.cut_sets.margin(state.margins), samples.size),
        details={"sampling_cov": survey.cov},
    )


STILL_IN_DOUBT = (
    "The surrogate was still in doubt when the calls ran out, or g is clipped at zero, which hides "
    "its boundary. Raise max_calls or tolerance, and let g go negative. If it has jumps or over "
    "about ten inputs, use the default method."
)
