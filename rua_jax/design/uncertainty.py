"""What pf means when the inputs leave something unknown, and how a design is checked against it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.calibration.posterior import Posterior
from rua_jax.design.smoothing import smoothed
from rua_jax.design.task import Requirement
from rua_jax.errors import InputError
from rua_jax.imprecise.bounds import checked_method, failure_bounds
from rua_jax.imprecise.box import Box, random_sets
from rua_jax.imprecise.distribution import Sampling, SparseGrid, failure_distribution
from rua_jax.imprecise.distribution.sampled import SampledDistribution
from rua_jax.imprecise.distribution.verb import check_posterior, posterior_settings, prior_settings
from rua_jax.imprecise.double_loop import DoubleLoop, DoubleLoopBounds
from rua_jax.imprecise.faults import NOTHING_VALID, Halt
from rua_jax.imprecise.interval_sampling import IntervalMonteCarlo
from rua_jax.imprecise.niss.outcome import NISSBounds
from rua_jax.imprecise.responses import least_places
from rua_jax.imprecise.rows import by_tiles, take
from rua_jax.imprecise.survey import setting_at
from rua_jax.kernels.random import Stream
from rua_jax.kernels.resampling import spread_picks
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.form import FORM
from rua_jax.reliability.probability import check_method, failure_probability
from rua_jax.result import Result, Status
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

# The local model's log pf for a batch of settings; NaN where a setting is not valid.
_Rank = Callable[[joint.Setting], Float[np.ndarray, " n"]]

_BATCH = 64
_CHECK_COV, _DRAWS = 0.01, 512
# A new worst case must beat the others by this much of log pf.
_WORSE = 0.02


class Verdict(NamedTuple):
    """An independent `result`. pf is surely under `limit`; `value` is NaN if that is all it shows.

    `worst` is the setting that gave it, if there is one.
    """

    result: Result
    value: float
    cov: float
    limit: float
    worst: joint.Setting | None = None


def _require_sampling(method: Any) -> None:
    if isinstance(method, FORM):
        raise InputError("The check must give the true pf and its error: use a sampling method.")


class Uncertainty(abc.ABC):
    """The search analyses up to `slots` scenarios, which are settings of the unknowns."""

    slots, meaning = 1, "pf"
    # As the user `stated` them, and in a form that can be differentiated.
    stated: Inputs
    inputs: Inputs
    method: Any

    @abc.abstractmethod
    def first(self) -> list[joint.Setting]: ...

    @abc.abstractmethod
    def check(self, need: Requirement, inputs: Inputs, key: Stream) -> Verdict:
        """`inputs` hold the design."""


class Known(Uncertainty):
    def __init__(self, inputs: Inputs, method: Any) -> None:
        self.stated = self.inputs = inputs
        self.method = method or Automatic(target_cov=_CHECK_COV)
        check_method(self.method, inputs, False, "error")
        _require_sampling(self.method)

    def first(self) -> list[joint.Setting]:
        return [setting_at(self.inputs, {})]

    def check(self, need: Requirement, inputs: Inputs, key: Stream) -> Verdict:
        found = failure_probability(
            need.system, inputs, self.method, key=key, throw=False, progress=False
        )
        if not (found.ok or found.estimate.bound_only):
            return Verdict(found, np.nan, np.nan, np.nan)
        seen = found.ok and found.pf > 0
        return Verdict(found, found.pf if seen else np.nan, found.cov, found.interval()[1])


class WorstCase(Uncertainty):
    slots, meaning = 4, "worst pf"

    def __init__(self, inputs: Inputs, g: Any, method: Any, stream: Stream) -> None:
        default = IntervalMonteCarlo() if random_sets(inputs) else DoubleLoop()
        self.method = checked_method(g, inputs, method or default, None)
        _require_sampling(getattr(self.method, "inner", None))
        self.stated, self.inputs = inputs, smoothed(inputs)
        self.box = Box(self.inputs)
        self.places = self.box.spread(stream, 2 * _BATCH)

    def first(self) -> list[joint.Setting]:
        if (settings := self.box.settings(self.places)).valid.any():
            return [take(settings, settings.valid.argmax())]
        raise Halt(Status.BAD_PARAMETERS, NOTHING_VALID)

    def worse(self, rank: _Rank, highest: float) -> joint.Setting | None:
        """The worst place by the local model, if it is clearly above `highest`."""

        def costs_at(places: np.ndarray) -> np.ndarray:
            return -by_tiles(lambda some: rank(self.box.settings(some)), places, _BATCH)[:, None]

        best, _ = least_places(costs_at, self.places, True, False)
        # Later searches start from here too.
        self.places = np.concatenate([self.places[:1], best, self.places[1:-1]])
        worse = -costs_at(best)[0, 0] > highest + _WORSE
        return take(self.box.settings(best), 0) if worse else None

    def check(self, need: Requirement, inputs: Inputs, key: Stream) -> Verdict:
        found = failure_bounds(
            need.system, inputs, self.method, key=key, throw=False, progress=False
        )
        unreached = hasattr(found, "ends") and found.ends[1].bound_only
        if not (found.ok or (unreached and found.status == Status.STAGE_LIMIT)):
            return Verdict(found, np.nan, np.nan, np.nan)
        placed = isinstance(found, DoubleLoopBounds | NISSBounds)
        worst = setting_at(self.inputs, found.at_upper) if placed else None  # type: ignore[attr-defined]
        value = found.upper if found.ok and found.upper > 0 else np.nan
        return Verdict(found, value, found.upper_error / value, found.interval()[1], worst)


class Belief(Uncertainty):
    """A `quantile` of pf, or else its mean, over a prior or a posterior."""

    slots = 4

    def __init__(
        self,
        inputs: Inputs,
        posterior: Posterior | None,
        quantile: float | None,
        method: Any,
        stream: Stream,
    ) -> None:
        if not isinstance(method, SparseGrid | Sampling | None):
            raise InputError(f"check must be rua.SparseGrid() or rua.Sampling(), not {method!r}.")
        inputs._require_priors()
        self.stated = self.inputs = inputs
        self.posterior, self.quantile, self.method = posterior, quantile, method
        self.meaning = "mean pf" if quantile is None else f"pf at quantile {quantile:g}"
        if posterior is None:
            self.draws = prior_settings(inputs, _DRAWS, stream)[0]
        else:
            check_posterior(posterior)
            count = min(_DRAWS, len(posterior.log_likelihood))
            self.draws = posterior_settings(posterior, inputs, count)

    @property
    def ranks(self) -> Float[np.ndarray, " draws"] | None:
        """The quantile is smoothed over nearby ranks, or its slope would be that of one draw."""
        if (q := self.quantile) is None:
            return None
        levels = (np.arange(len(self.draws.valid)) + 0.5) / len(self.draws.valid)
        weights = np.exp(-(((levels - q) / max(q * (1 - q) / 3, 2 * levels[0])) ** 2) / 2)
        return weights / weights.sum()

    def first(self) -> list[joint.Setting]:
        if not self.draws.valid.all():
            raise Halt(Status.BAD_PARAMETERS, NOTHING_VALID)
        return self.telling(np.zeros(len(self.draws.valid)))

    def telling(self, logs: Float[np.ndarray, " draws"]) -> list[joint.Setting]:
        """Draws that matter to the figure, if these are the logs of their pf."""
        order, ranks = np.argsort(logs), self.ranks
        weights = np.nan_to_num(np.exp(logs[order] - np.nanmax(logs))) if ranks is None else ranks
        return [take(self.draws, k) for k in order[spread_picks(weights, self.slots)]]

    def check(self, need: Requirement, inputs: Inputs, key: Stream) -> Verdict:
        source = self.posterior and dataclasses.replace(self.posterior, inputs=inputs)
        found = failure_distribution(
            need.system, source or inputs, self.method, key=key, throw=False, progress=False
        )
        if not found.ok:
            return Verdict(found, np.nan, np.nan, np.nan)
        if self.quantile is None:
            value, limit = found._resolved_mean(), found.mean * (1 + found.error)
            limit = limit if np.isfinite(value) else found.interval(0.999)[1]
            return Verdict(found, value, found.error / 2, limit)
        q, value = self.quantile, found._resolved_quantiles(np.array([self.quantile]))[0]
        limit = value * (1 + found.error)
        if isinstance(found, SampledDistribution):
            # The draws are themselves a sample, so the quantile's rank is in doubt.
            q += 2 * np.sqrt(q * (1 - q) / len(found.samples))
            limit = found.interval(np.clip(2 * q - 1, 1e-9, 1 - 1e-9))[1]
            limit = np.fmin(limit, found._resolved_quantiles(np.array([min(q, 1.0)]))[0])
        return Verdict(found, value, np.log(limit / value) / 2, limit)
