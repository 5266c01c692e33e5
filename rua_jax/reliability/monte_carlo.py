"""Plain Monte Carlo, streamed in constant memory, and rules for stopping it early."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.scipy.special
import numpy as np
import scipy.special

from rua_jax.errors import InputError, fraction, whole_number
from rua_jax.execution.chunks import chunk_size, map_rows, worker_count
from rua_jax.execution.driver import drive_saved, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.kernels.random import Stream
from rua_jax.reliability.binomial import Counts, samples_needed
from rua_jax.reliability.counting import Tally, count_failures, empty_tally
from rua_jax.reliability.estimate import Estimate, Method, NanLog, Run, blank, missed_target
from rua_jax.reliability.problem import Problem
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

# Enough that the threads' start is lost in a step, and few enough to keep Ctrl-C quick.
_CHUNKS_PER_WORKER = 512
# Beyond this many coordinates a chunk shrinks, so that memory does not grow with the dimension.
_WIDE = 64
_FIRST_LOOK, _GROWTH = 1024, 1.5
# Room above the highest log likelihood so far, so that a slightly higher one forces no restart.
_HEADROOM = 0.1
# With fewer matches, the highest likelihood seen may be far below the true one.
_FEWEST_MATCHES = 30


class State(NamedTuple):
    """The tally is judged whenever `drawn` reaches `look`. `wasted` samples preceded a restart."""

    drawn: Any
    tally: Tally
    look: Any
    looks: Any
    finished: Any
    log_bound: Any
    wasted: Any

    @property
    def counts(self) -> tuple[Any, Any]:
        """Failures, with the samples that had no value, and the samples that match."""
        return self.tally.failed + self.tally.invalid, self.drawn - self.tally.rejected


def _risk(credibility: float, looks: Any) -> Any:
    """Each look at the counts is another chance to be misled, so the looks share the risk."""
    return (1 - credibility) / ((looks + 1) * (looks + 2))


def _decided(failures: Any, trials: Any, target: float, risk: Any) -> Any:
    """Whether pf is shown to lie on one side of `target`, by Bolshev's binomial tail."""
    special = jax.scipy.special if tracing() else scipy.special

    def at_most(count: Any, p: float) -> Any:
        return special.gammaincc(count + 1.0, (2 * trials - count) * p / (2 - p))

    rare, p = (failures, target) if target <= 0.5 else (trials - failures, 1 - target)
    return (at_most(rare, p) <= risk) | ((rare > 0) & (1 - at_most(rare - 1, p) <= risk))


def precise(failures: Any, trials: Any, target_cov: float) -> Any:
    """With one more failure and survivor, so that a short run of equal samples is not enough."""
    return (failures > 0) & ((trials - failures + 1) / ((trials + 2.0) * failures) <= target_cov**2)


class MonteCarlo(Method):
    """Counts the failures among `samples` independent samples.

    It stops sooner once the coefficient of variation is at most `target_cov`, or once it has shown
    with `credibility` (by default 0.95) on which side of `target_pf` the failure probability lies.
    """

    samples: int = eqx.field(static=True)
    target_cov: float | None = eqx.field(static=True)
    target_pf: float | None = eqx.field(static=True)
    credibility: float = eqx.field(static=True)

    _takes_given: ClassVar[bool] = True
    _advice: ClassVar[dict[Status, str]] = {
        Status.TOO_FEW_POSSIBLE: "Too few samples match what is given. Check it, or use "
        "SubsetSimulation(), which moves towards it."
    }

    def __init__(
        self,
        samples: int = 1_000_000,
        *,
        target_cov: float | None = None,
        target_pf: float | None = None,
        credibility: float | None = None,
    ) -> None:
        if credibility is not None and target_pf is None:
            raise InputError("credibility applies to a target_pf, and none is given.")
        self.samples = whole_number("samples", samples, 1)
        self.target_cov = None if target_cov is None else fraction("target_cov", target_cov)
        self.target_pf = None if target_pf is None else fraction("target_pf", target_pf)
        self.credibility = 0.95 if credibility is None else fraction("credibility", credibility)

    def _enough(self, state: State) -> Any:
        failures, trials = state.counts
        enough = np.False_
        if self.target_cov is not None:
            enough |= precise(failures, trials, self.target_cov)
        if self.target_pf is not None:
            risk = _risk(self.credibility, state.looks)
            enough |= _decided(failures, trials, self.target_pf, risk)
        return enough & (trials >= _FEWEST_MATCHES)

    def _run(self, problem: Problem, run: Run) -> Estimate:
        watched = self.target_cov or self.target_pf or problem.given.likelihoods
        first = _FIRST_LOOK if watched else self.samples
        size = samples_per_chunk(problem.inputs, min(first, self.samples))
        if self.target_pf is not None and self.target_cov is None:
            first = samples_needed(self.target_pf, 1 - _risk(self.credibility, 0)) + 1
        return simulate(problem, run, self.samples, size, first, self._enough)

    def _warnings(self, estimate: Estimate) -> list[str]:
        if estimate.details["stopped"]:
            return []
        if self.target_pf is None:
            return missed_target(estimate, self.target_cov, "samples")
        return [f"The samples ran out before they settled whether pf <= {self.target_pf:g}."]

    def _remarks(self, estimate: Estimate) -> list[str]:
        if self.target_pf is None:
            return []
        credibility = Counts(int(estimate.failures), int(estimate.trials)).cdf(self.target_pf)
        return [f"pf <= {self.target_pf:g} has a credibility of {credibility:.4g}."]


def samples_per_chunk(inputs: Inputs, samples: int) -> int:
    return chunk_size(samples, 1 + joint.dimension(inputs) // _WIDE)


def init(problem: Problem, look: int) -> State:
    zero = np.int64(0)
    return State(
        zero, empty_tally(problem.g), np.int64(look), zero, np.False_, np.float64(-np.inf), zero
    )


def _count(problem: Problem, stream: Stream, size: int, log_bound: Any, first: Any) -> Tally:
    return count_failures(
        problem.g, problem.inputs, problem.setting, stream, size, first, problem.given, log_bound
    )


def step(state: State, problem: Problem, stream: Stream, size: int) -> State:
    """Count a round of chunks of `size` samples, ending at the next look at the latest."""
    xp, most = arrays(), _CHUNKS_PER_WORKER * worker_count()
    chunks = xp.minimum((state.look - state.drawn) // size, most)
    count = eqx.Partial(_count, problem, stream, size, xp.asarray(state.log_bound))
    tallies = map_rows(count, state.drawn + size * np.arange(most), 1, chunks)
    tops = xp.where(np.arange(most) < chunks, tallies.top_log_likelihood, -np.inf)
    total = tallies._replace(top_log_likelihood=tops).merged()
    return state._replace(drawn=state.drawn + chunks * size, tally=state.tally.plus(total))


def _estimate(problem: Problem, state: State, stopped: Any) -> Estimate:
    xp, tally = arrays(), state.tally
    failures, trials = state.counts
    measured = bool(problem.given.likelihoods)
    pf = xp.divide(failures, trials)
    return blank(problem)._replace(
        code=first_fault((trials < (_FEWEST_MATCHES if measured else 1), Status.TOO_FEW_POSSIBLE)),
        calls=state.drawn + state.wasted,
        pf=pf,
        cov=xp.sqrt(xp.divide(1 - pf, failures)),
        failures=failures,
        trials=trials,
        by_set=xp.divide(tally.by_set + tally.invalid, trials),
        log_evidence=xp.log(xp.divide(trials, state.drawn)) + (state.log_bound if measured else 0),
        nans=NanLog(tally.invalid, np.zeros(problem.dimension), tally.after_last_invalid),
        nan_share=tally.invalid / xp.maximum(failures, 1),
        nan_matters=tally.invalid > 0,
        details={"stopped": stopped},
    )


def simulate(
    problem: Problem, run: Run, samples: int, size: int, first: int, enough: Callable[[State], Any]
) -> Estimate:
    """Up to `samples` samples, with looks at about `first` and then at growing intervals."""
    xp, left = arrays(), samples % size
    first = min(size * math.ceil(first / size), samples)

    def judge(state: State) -> State:
        if left:
            state = when(
                state.look == samples, lambda: step(state, problem, run.stream, left), state
            )
        broken, top = (state.tally.invalid > 0) & run.strict, state.tally.top_log_likelihood
        finished = (state.look == samples) | broken | enough(state)
        look = xp.minimum(size * xp.ceil(state.look * _GROWTH / size).astype(int), samples)
        following = state._replace(look=look, looks=state.looks + ~finished, finished=finished)
        # Rejection is exact only if no likelihood exceeds the bound, so a new record restarts it.
        restarted = init(problem, first)._replace(
            log_bound=top + _HEADROOM, wasted=state.wasted + state.drawn
        )
        return when((top > state.log_bound) & ~broken, lambda: restarted, following)

    def advance(state: State) -> State:
        state = step(state, problem, run.stream, size)
        return when(state.look - state.drawn < size, lambda: judge(state), state)

    def describe(state: State) -> str:
        share = state.drawn / samples
        return f"Monte Carlo: {share:.0%} of {samples:,} samples, {state.tally.failed} failed"

    def unfinished(state: State) -> Any:
        return ~state.finished & xp.asarray(problem.setting.valid)

    given = problem, run, samples, size, first
    work = Work("Monte Carlo", given, lambda state: state.tally.invalid, run.strict)
    state = drive_saved(
        unfinished, advance, lambda: init(problem, first), describe, run.progress, work
    )
    return _estimate(problem, state, enough(state))
