"""The result of `Sampling`: building it, reweighting its draws, and drawing them afresh."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike
from scipy.special import ndtri

from rua_jax.calibration.peaks import bandwidth
from rua_jax.display import Blocks, Table
from rua_jax.errors import InputError, fraction, warn
from rua_jax.execution.provenance import following
from rua_jax.execution.settings import prior_remarks, settings_of
from rua_jax.imprecise.distribution import cautions, sampling
from rua_jax.imprecise.distribution.atlas import another_model
from rua_jax.imprecise.distribution.knowledge import (
    Knowledge,
    Likelihood,
    Sampler,
    Update,
    settings_at,
)
from rua_jax.imprecise.distribution.outcome import (
    FROM_PRIOR,
    Data,
    FailureDistribution,
    Limit,
    check_levels,
    read_only,
    read_update,
    require_whole,
)
from rua_jax.imprecise.distribution.readings import seed_of
from rua_jax.imprecise.distribution.sampling import DEFAULT_DRAWS, RESOLVED_FAILURES, Sampling
from rua_jax.imprecise.faults import NAN_REMEDY, Halt, counted_as_failed, nan_rule, refuse_tracing
from rua_jax.imprecise.rows import take
from rua_jax.kernels.index_laws import Vector, WeightedSample, effective_count, normal_pdf
from rua_jax.kernels.resampling import spread_picks
from rua_jax.kernels.tempered_importance import fair_picks, normalised
from rua_jax.reliability.counting import describe_draw, invalid_samples_problem
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.system import LimitState, limit_state
from rua_jax.result import Status, conclude, first_fault, grave
from rua_jax.tracing import arrays, concrete, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

# The 97.5 % point of a Poisson mean after RESOLVED_FAILURES - 1 events.
_UNRESOLVED_COUNT = 17.1
_FEWEST_EFFECTIVE, _POINTS_PER_DRAW, _RECOUNTED = 100, 16, 8


class SampledDistribution(FailureDistribution):
    """Its `error` is that of the mean, from the number of draws and samples."""

    failures: Any
    samples_per_draw: Any
    unknowns: dict[str, Any]
    weights: Any
    nan_count: Any
    valid_share: Any
    # The status of the draws and their counts, which no update can mend.
    counted: Any
    inputs: Inputs
    stream: Any
    updates: tuple[Update, ...]
    method: Sampling = eqx.field(static=True)
    on_nan: str = eqx.field(static=True)
    nan_example: str = eqx.field(static=True)
    from_prior: bool = eqx.field(static=True)
    problem: str = eqx.field(static=True, default="")
    lost: tuple[str, ...] = eqx.field(static=True, default=())
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    def __check_init__(self) -> None:
        read_only((self.failures, self.unknowns, self.weights))

    @property
    def samples(self) -> Any:
        """pf at each draw of the unknowns."""
        return self.failures / self._arrays().asarray(self.samples_per_draw)[..., None]

    @property
    def mean(self) -> Any:
        return (self.weights * self.samples).sum(axis=-1)

    @property
    def std(self) -> Any:
        with np.errstate(all="ignore"):
            return (self._squares(self.weights) / (1 - (self.weights**2).sum(axis=-1))) ** 0.5

    @property
    def error(self) -> Any:
        with np.errstate(all="ignore"):
            error = 2 * self._squares(self.weights**2) ** 0.5 / self.mean
        return self._arrays().where(self.mean > 0, error, np.inf)[()]

    def _squares(self, weights: Any) -> Any:
        offsets = self.samples - self._arrays().asarray(self.mean)[..., None]
        return (weights * offsets**2).sum(axis=-1)

    @property
    def beta(self) -> WeightedSample:
        self._require_single("beta")
        self._warn_if_unresolved(0.0)
        return WeightedSample.of(self._betas(), np.asarray(self.weights))

    def _betas(self) -> Vector:
        return -ndtri((np.asarray(self.failures) + 0.5) / (self.samples_per_draw + 1))

    def _count_quantiles(self, q: ArrayLike) -> Any:
        xp = self._arrays()
        if not self.updates:
            return xp.quantile(self.failures, xp.asarray(q), axis=-1)
        return WeightedSample.of(1.0 * self.failures, self.weights).quantile(q)

    def quantile(self, q: ArrayLike) -> Any:
        check_levels(q)
        value = self._count_quantiles(q) / self.samples_per_draw
        self._warn_if_unresolved(value)
        return value

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        tail, xp = (1 - fraction("level", level)) / 2, self._arrays()
        low, high = self._count_quantiles(np.array([tail, 1 - tail]))
        low = xp.where(low < RESOLVED_FAILURES, 0.0, low / self.samples_per_draw)
        high = xp.where(high < RESOLVED_FAILURES, self._floor(), high / self.samples_per_draw)
        return low[()], high[()]

    def cdf(self, pf: ArrayLike) -> Any:
        self._warn_if_unresolved(pf)
        below = self.samples <= self._arrays().asarray(pf)[..., None]
        return (self.weights * below).sum(axis=-1) / self.weights.sum(axis=-1)

    def pdf(self, pf: ArrayLike) -> Any:
        self._require_single("pdf")
        self._warn_if_unresolved(pf)
        return super().pdf(pf)

    def _index_density(self, beta: Any) -> Any:
        """A kernel estimate, since counts are too few and too tied for a spline."""
        betas, weights = self._betas(), np.asarray(self.weights)
        even = betas[spread_picks(weights, max(round(effective_count(weights)), 2))]
        width = max(bandwidth(even), self.samples_per_draw**-0.5)
        return normal_pdf((beta[..., None] - betas) / width) @ weights / width

    def _resolved_mean(self) -> float:
        seen = self.mean * self.samples_per_draw * effective_count(self.weights)
        return self.mean if seen >= RESOLVED_FAILURES else np.nan

    def _resolved_quantiles(self, q: Vector) -> Vector:
        counts = self._count_quantiles(q)
        return np.where(counts < RESOLVED_FAILURES, np.nan, counts / (self.samples_per_draw + 0.5))

    def _warn_if_unresolved(self, pf: ArrayLike) -> None:
        if not (self._single() and concrete(pf)) or self._share_unresolved() < 1e-6:
            return
        if np.any(np.asarray(pf) * self.samples_per_draw < RESOLVED_FAILURES):
            warn(
                f"There pf is only known to be below {self._floor():.2g}: fewer than "
                f"{RESOLVED_FAILURES} samples failed. Give Sampling more samples."
            )

    def _share_unresolved(self) -> float:
        return float(self.weights @ (self.failures < RESOLVED_FAILURES))

    def _arrays(self) -> Any:
        return np if concrete(self.failures) else jnp

    def _floor(self) -> Any:
        """With fewer failures than are needed, pf is below this at 97.5 %."""
        return self._arrays().minimum(_UNRESOLVED_COUNT / self.samples_per_draw, 1.0)

    def update(self, data: Data, *, throw: bool = True) -> Self:
        refuse_tracing("update")
        self._require_single("update")
        if self.problem and not self._finished():
            raise InputError(f"Update the result from before this fault: {self.problem}")
        update = read_update(self.inputs, self.lost, data)
        return conclude(following(self._updated(update), self, "update", update), throw)

    def _updated(self, update: Update) -> Self:
        result = dataclasses.replace(
            self, calls=0, updates=(*self.updates, update), earlier=self.history
        )
        try:
            log_likelihood = Likelihood(self.inputs, [update]).at_thetas(self.unknowns)
        except Halt as halt:
            return result._with_status(halt.status, halt.problem)
        with np.errstate(divide="ignore"):
            weights = normalised(np.log(self.weights) + log_likelihood)
        if not weights.any():
            problem = f"None of the draws can have given these data. {self._redraw()}"
            return result._with_status(Status.ALL_IMPOSSIBLE, problem)
        return dataclasses.replace(result, weights=weights)._judged()

    def _with_status(self, status: Status, problem: str) -> Self:
        return dataclasses.replace(self, code=int(status), problem=problem)

    def _judged(self) -> Self:
        """With its status after an update."""
        if self.counted:
            return self._with_status(self.counted, "")
        even = spread_picks(self.weights, len(self.weights))
        noisy = sampling.too_noisy(self.failures[even], self.samples_per_draw)
        effective = effective_count(self.weights)
        if effective < min(_FEWEST_EFFECTIVE, len(self.weights) / 2):
            problem = f"The update leaves the weight of {effective:.3g} draws. {self._redraw()}"
            return self._with_status(Status.POOR_APPROXIMATION, problem)
        if noisy:
            problem = f"Sampling noise now makes up much of the spread of pf. {self._redraw()}"
            return self._with_status(Status.POOR_APPROXIMATION, problem)
        thetas = take(self.unknowns, spread_picks(self.weights, cautions.DRAWS))
        misfit = cautions.misfit(self.inputs, self.updates, thetas)
        return self._with_status(Status.POOR_FIT if misfit else Status.OK, misfit)

    def _redraw(self) -> str:
        if self.from_prior:
            return "Call .refine(g), which draws from the posterior."
        return "Calibrate again with all the data."

    def refine(
        self, g: Limit, *, throw: bool = True, progress: bool | None = None
    ) -> "SampledDistribution":
        refuse_tracing("refine")
        self._require_single("refine")
        require_whole(self.lost, self.inputs, "refine")
        if not self.from_prior or any(update is None for update in self.updates):
            raise InputError(
                "New draws need the prior and every likelihood, and after a calibration or a saved "
                "log likelihood only samples are left. Start again, with all the data."
            )
        return conclude(following(self._refined(g, progress), self, "refine"), throw)

    def _refined(self, g: Limit, progress: bool | None) -> "SampledDistribution":
        model, draws = limit_state(g, self.inputs), self.method.draws or DEFAULT_DRAWS
        checked = self._check_same(model)
        try:
            sampler = Sampler(Knowledge(self.inputs, self.updates), seed_of(self.stream))
            cloud = sampler.cloud(2 ** int(np.log2(2 * _POINTS_PER_DRAW * max(draws, 256))))
        except Halt as halt:
            return self._with_status(halt.status, halt.problem)
        settings, _ = settings_at(self.inputs, cloud.z[fair_picks(cloud.weights, draws)])
        if (effective := effective_count(cloud.weights)) < draws:
            problem = f"The posterior rests on only {effective:.0f} effective points. Use infer."
            return self._with_status(Status.POOR_MIXING, problem)
        run = Run(self.stream, self.on_nan == "error", progress)
        result = count(self.method, model, self.inputs, settings, (0, self.valid_share), True, run)
        result = dataclasses.replace(
            result._plain(),
            calls=result.calls + checked,
            updates=self.updates,
            earlier=self.earlier,
            notes=tuple(cautions.conflict(cloud.weights @ cloud.z)),
        )
        return result._judged() if result.ok else result

    def _check_same(self, g: LimitState) -> int:
        """Counts a few draws again, which another limit state would change. Returns the calls."""
        order = np.argsort(self.failures)
        numbers = np.unique(order[np.linspace(0, len(order) - 1, _RECOUNTED).astype(int)])
        settings = settings_of(self.inputs, take(self.unknowns, numbers))
        draws, samples = len(order), self.samples_per_draw
        again = sampling.recount(
            self.method, g, self.inputs, settings, self.stream, numbers, draws, samples
        )
        # Another machine may round a sample on the limit the other way.
        if np.abs(again - self.failures[numbers]).sum() > 1:
            raise another_model()
        return len(numbers) * samples

    def _made_by(self, method: Any, on_nan: str) -> bool:
        return on_nan == self.on_nan and bool((method or Sampling()) == self.method)

    def _method(self) -> Sampling:
        return self.method

    def _inputs(self) -> Inputs:
        return self.inputs

    def _updates(self) -> tuple[Update, ...]:
        return self.updates

    def _calibrated(self) -> bool:
        return not self.from_prior

    def _problem(self) -> str:
        if self.problem:
            return self.problem
        if self.status == Status.NOT_A_NUMBER and self.nan_count:
            calls = self.samples_per_draw * len(self.failures)
            return invalid_samples_problem(self.nan_count, calls, self.nan_example, NAN_REMEDY)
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
        return cautions.inherited(self.status)

    def _warnings(self) -> list[str]:
        return [*super()._warnings(), *self.notes]

    def _remarks(self) -> list[str]:
        remarks = []
        if self.from_prior and not self.updates:
            remarks.append(FROM_PRIOR)
            remarks += prior_remarks(self.valid_share)
        if self.ok and self.nan_count:
            remarks.append(counted_as_failed(self.nan_count))
        if self.ok and (share := self._share_unresolved()) >= sampling.LEAST_RESOLVED:
            remarks.append(
                f"In {share:.0%} of the draws, pf is only known to be below {self._floor():.2g}."
            )
        return remarks

    def _blocks(self) -> Blocks:
        median, below = self._count_quantiles(0.5), f"below {self._floor():.2g}"
        mean = below if np.isnan(self._resolved_mean()) else f"{self.mean:.3g}"
        mean += f", to within {self.error:.1%}" * bool(self.ok and mean != below)
        resolved, effective = median >= RESOLVED_FAILURES, effective_count(self.weights)
        # Two standard errors of its rank.
        levels = np.clip(0.95 + np.array([-2, 2]) * (0.95 * 0.05 / effective) ** 0.5, 0, 1)
        ends = self._resolved_quantiles(levels)
        unsure = [
            ("its upper end", "{:.3g} to {:.3g}, from {:,.0f} draws".format(*ends, effective))
        ]
        rows = [
            ("mean pf", mean),
            ("median", f"{median / self.samples_per_draw:.3g}" if resolved else below),
            ("90 % interval", "[{:.3g}, {:.3g}]".format(*self.interval(0.9))),
            *unsure * bool(self.ok and np.isfinite(ends).all()),
        ]
        return [Table(rows)]


def count(
    method: Sampling,
    g: LimitState,
    inputs: Inputs,
    settings: joint.Setting,
    source: tuple[Any, Any],
    from_prior: bool,
    run: Run,
) -> SampledDistribution:
    """`source` holds the status of the draws, and the share of their prior that is valid."""
    inherited, valid_share = source
    samples, tally = sampling.run(method, g, inputs, settings, *run)
    failures, invalid, example = tally.failed + tally.invalid, tally.invalid.sum(), ""
    if not tracing() and invalid:
        draw = tally.invalid.argmax()
        index, stream = tally.after_last_invalid[draw] - 1, sampling.draw_stream(run.stream, draw)
        example = describe_draw(inputs, take(settings.theta, draw), stream, index)
    faults = (grave(inherited), inherited), ((invalid > 0) & run.strict, Status.NOT_A_NUMBER)
    noisy = sampling.too_noisy(failures, samples), Status.UNRESOLVED
    return SampledDistribution(
        code=first_fault(*faults, noisy, (True, inherited)),
        calls=samples * len(failures),
        earlier=(),
        calibrated_on={},
        failures=failures,
        samples_per_draw=samples,
        unknowns=settings.theta,
        weights=arrays().full(len(failures), 1 / len(failures)),
        nan_count=invalid,
        valid_share=valid_share,
        counted=first_fault(*faults, (True, inherited)),
        inputs=inputs,
        stream=run.stream,
        updates=(),
        method=method,
        on_nan=nan_rule(run),
        nan_example=example,
        from_prior=from_prior,
    )
