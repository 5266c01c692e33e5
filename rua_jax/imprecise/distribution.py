"""`failure_distribution` and its result."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from rua_jax.calibration.peaks import bandwidth
from rua_jax.calibration.posterior import Posterior
from rua_jax.errors import AnalysisWarning, InputError, fraction, one_of
from rua_jax.execution.settings import (
    prior_remarks,
    settings_from_normal,
    settings_of,
    spread_indices,
    unknown_count,
)
from rua_jax.imprecise import sampling
from rua_jax.imprecise.sampling import RESOLVED_FAILURES, Sampling
from rua_jax.kernels import random
from rua_jax.kernels.resampling import effective_size, resample
from rua_jax.reliability.counting import describe_draw, invalid_samples_problem
from rua_jax.reliability.system import System, limit_state
from rua_jax.result import (
    Result,
    Status,
    check_throw,
    conclude,
    first_fault,
    grave,
    table,
)
from rua_jax.tracing import Key, arrays, as_stream, concrete, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample

_DEFAULT_DRAWS = 1000
_CANDIDATES_PER_DRAW = 8
# With fewer of the draws resolved, the result is an upper bound and not a distribution.
_LEAST_RESOLVED = 0.05
# The 97.5 % point of a Poisson mean after RESOLVED_FAILURES - 1 events.
_UNRESOLVED_COUNT = 17.1


class FailureDistribution(Result):
    """`samples` holds pf for each draw of the unknowns, and `unknowns` the draws themselves."""

    failures: Any
    samples_per_draw: Any
    unknowns: dict[str, Any]
    nan_count: Any
    valid_share: Any
    nan_example: str = eqx.field(static=True)
    from_prior: bool = eqx.field(static=True)

    @property
    def samples(self) -> Any:
        return self.failures / self._arrays().asarray(self.samples_per_draw)[..., None]

    @property
    def mean(self) -> Any:
        """The predictive failure probability."""
        return self.samples.mean(axis=-1)

    @property
    def std(self) -> Any:
        return self.samples.std(axis=-1, ddof=1)

    def quantile(self, q: ArrayLike) -> Any:
        """The value that pf stays below with probability q. Warns if too few failures fix it."""
        if concrete(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise InputError(f"q must lie in [0, 1], not {q!r}.")
        value = self._arrays().quantile(self.samples, self._arrays().asarray(q), axis=-1)
        self._warn_if_unresolved(value)
        return value

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """The equal-tail interval. An end that sampling did not resolve is widened to hold it."""
        tail, xp = (1 - fraction("level", level)) / 2, self._arrays()
        low, high = xp.quantile(self.failures, xp.asarray([tail, 1 - tail]), axis=-1)
        low = xp.where(low < RESOLVED_FAILURES, 0.0, low / self.samples_per_draw)
        high = xp.where(high < RESOLVED_FAILURES, self._floor(), high / self.samples_per_draw)
        return low[()], high[()]

    def cdf(self, pf: ArrayLike) -> Any:
        """The probability that the failure probability is at most `pf`."""
        self._warn_if_unresolved(pf)
        return (self.samples <= self._arrays().asarray(pf)[..., None]).mean(axis=-1)

    def pdf(self, pf: ArrayLike) -> Any:
        """A kernel estimate of the density, smoothed on the scale of the reliability index."""
        from scipy.special import ndtri

        if not self._single():
            raise InputError("pdf needs one computed result, not a traced one or a batch.")
        self._warn_if_unresolved(pf)
        count, points = float(self.samples_per_draw), np.asarray(pf, float)
        scores = ndtri((np.asarray(self.failures) + 0.5) / (count + 1))
        width = max(bandwidth(scores), count**-0.5)
        outside = (points <= 0) | (points >= 1)
        u = ndtri(np.where(outside, 0.5, points))[..., None]
        density = np.exp(0.5 * u**2 - 0.5 * ((u - scores) / width) ** 2).mean(axis=-1) / width
        return np.where(outside, 0.0, density)[()]

    def _warn_if_unresolved(self, pf: ArrayLike) -> None:
        if not (self._single() and concrete(pf)) or self.failures.min() >= RESOLVED_FAILURES:
            return
        if np.any(np.asarray(pf) * self.samples_per_draw < RESOLVED_FAILURES):
            warnings.warn(
                f"There pf is only known to be below {self._floor():.2g}: fewer than "
                f"{RESOLVED_FAILURES} samples failed. Give Sampling more samples.",
                AnalysisWarning,
                stacklevel=3,
            )

    def _arrays(self) -> Any:
        return np if concrete(self.failures) else jnp

    def _floor(self) -> Any:
        """With fewer failures than are needed, pf is below this at 97.5 %."""
        return self._arrays().minimum(_UNRESOLVED_COUNT / self.samples_per_draw, 1.0)

    def _problem(self) -> str:
        if self.status == Status.NOT_A_NUMBER and self.nan_count:
            remedy = 'on_nan="fail" to count them as failed'
            return invalid_samples_problem(self.nan_count, self.calls, self.nan_example, remedy)
        if self.status == Status.UNRESOLVED:
            return (
                f"With {self.samples_per_draw:,} samples a draw, sampling noise makes up much of "
                f"the spread of pf, whose mean is {self.mean:.3g}. Give Sampling more samples."
            )
        if self.from_prior:
            return (
                "Too few draws of the unknowns gave valid distributions. Check that the ranges of "
                "parameters, moments and correlations can hold together."
            )
        return f"The posterior is not ok ({self.status}), so neither is this: see its message."

    def _remarks(self) -> list[str]:
        remarks = []
        if self.from_prior:
            remarks.append("The unknowns follow their prior, in which an interval is uniform.")
            remarks += prior_remarks(self.valid_share)
        if self.ok and self.nan_count:
            remarks.append(f"{int(self.nan_count):,} samples were NaN, and count as failed.")
        if self.ok and (share := 1 - sampling.share_resolved(self.failures)) >= _LEAST_RESOLVED:
            remarks.append(
                f"In {share:.0%} of the draws, pf is only known to be below {self._floor():.2g}."
            )
        return remarks

    def _table(self) -> str:
        median = np.median(self.samples)
        counted = self.failures.sum() >= RESOLVED_FAILURES
        resolved = np.median(self.failures) >= RESOLVED_FAILURES
        return table(
            [
                ("mean pf", f"{self.mean:.3g}" if counted else f"below {self._floor():.2g}"),
                ("median", f"{median:.3g}" if resolved else f"below {self._floor():.2g}"),
                ("90 % interval", "[{:.3g}, {:.3g}]".format(*self.interval(0.9))),
            ]
        )


def _prior_settings(
    inputs: Inputs, draws: int, stream: random.Stream
) -> tuple[joint.Setting, Any, Any]:
    """Draws from the prior, a status that says whether enough of it was valid, and that share."""
    z, for_resampling = _candidates(stream, _CANDIDATES_PER_DRAW * draws, unknown_count(inputs))
    settings, log_weights = settings_from_normal(inputs, z)
    chosen, effective = jax.tree.map(arrays().asarray, _choose(for_resampling, log_weights, draws))
    code = first_fault((effective < draws / 4, Status.TOO_FEW_POSSIBLE))
    return (
        jax.tree.map(lambda values: values[chosen], settings),
        code,
        arrays().isfinite(log_weights).mean(),
    )


@eqx.filter_jit
def _candidates(stream: random.Stream, count: int, size: int) -> tuple[Any, random.Stream]:
    # The draws' own streams are numbered from zero.
    for_scores, for_resampling = random.substream(stream, np.array([-1, -2]))
    return random.normal(for_scores, (count, size)), for_resampling


@eqx.filter_jit
def _choose(stream: random.Stream, log_weights: Any, draws: int) -> tuple[Any, Any]:
    return resample(stream, log_weights, draws), effective_size(log_weights)


def _posterior_settings(posterior: Posterior, inputs: Inputs, draws: int | None) -> joint.Setting:
    if posterior.fit is None:
        raise InputError(
            "A posterior from infer fixes every variable, so each draw either fails or does not. "
            "Its failure probability is the share of posterior.predictive(model=g).outputs <= 0."
        )
    if np.ndim(posterior.code):
        raise InputError("failure_distribution takes one posterior: use vmap for a batch.")
    available = len(posterior.log_likelihood)
    if draws is not None and draws > available:
        raise InputError(f"draws must be at most {available}, the posterior's number of samples.")
    chosen = spread_indices(available, draws or min(available, _DEFAULT_DRAWS))
    return settings_of(inputs, {name: v[chosen] for name, v in posterior.samples.items()})


def failure_distribution(
    g: Callable[[Sample], Any] | System,
    inputs: Inputs | Posterior,
    method: Sampling | None = None,
    *,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> FailureDistribution:
    """How P(g(x) <= 0) varies over a posterior from `calibrate`, or over the prior of `Inputs`.

    Where g is NaN, `on_nan` raises an `"error"` or counts the sample as a `"fail"`. The result is
    `ok` only if the posterior was.
    """
    posterior = inputs if isinstance(inputs, Posterior) else None
    problem = current_inputs(inputs if posterior is None else posterior.inputs)
    method = Sampling() if method is None else method
    if not isinstance(method, Sampling):
        raise InputError(f"failure_distribution takes rua.Sampling(), not {method!r}.")
    strict = one_of("on_nan", on_nan, ("error", "fail")) == "error"
    check_throw(throw)
    model, stream = limit_state(g, problem), as_stream(key)
    if posterior is not None:
        settings = _posterior_settings(posterior, problem, method.draws)
        inherited, valid_share = posterior.code, posterior.valid_share
    elif problem.unknowns:
        settings, inherited, valid_share = _prior_settings(
            problem, method.draws or _DEFAULT_DRAWS, stream
        )
    else:
        raise InputError(
            "Nothing in the inputs is unknown, so pf is one number: use failure_probability."
        )

    samples, tally = sampling.run(method, model, problem, settings, stream, strict, progress)
    failures, invalid, example = tally.failed + tally.invalid, tally.invalid.sum(), ""
    if not tracing() and invalid:
        draw = tally.invalid.argmax()
        theta = {name: np.asarray(values[draw]) for name, values in settings.theta.items()}
        index = tally.after_last_invalid[draw] - 1
        example = describe_draw(problem, theta, sampling.draw_stream(stream, draw), index)
    informative = sampling.share_resolved(failures) >= _LEAST_RESOLVED
    result = FailureDistribution(
        code=first_fault(
            (grave(inherited), inherited),
            ((invalid > 0) & strict, Status.NOT_A_NUMBER),
            (informative & ~sampling.noise_is_small(failures, samples), Status.UNRESOLVED),
            (True, inherited),
        ),
        calls=samples * len(failures),
        failures=failures,
        samples_per_draw=samples,
        unknowns=settings.theta,
        nan_count=invalid,
        valid_share=valid_share,
        nan_example=example,
        from_prior=posterior is None,
    )
    return conclude(result, throw)
