"""A sample that can grow, and the weights that carry it to other values of the unknowns."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rua_jax.imprecise.box import Places
from rua_jax.imprecise.niss.simulation import MEMBERS, TILE, Drawn, Plan, Point, Simulator
from rua_jax.imprecise.rows import join, take
from rua_jax.variables import joint
from rua_jax.variables.parameters import Sample

_PROBES = 8192


class Measured(NamedTuple):
    pf: float
    error: float

    @property
    def cov(self) -> float:
        return self.error / self.pf if self.pf > 0 else np.inf


class Events(NamedTuple):
    """Samples of the rarer outcome, with each factor's log density under the plan."""

    x: dict[str, Any]
    places: Places
    log_plan: Float[np.ndarray, "n factors"]
    numbers: Int[np.ndarray, " n"]


def _log_plan(simulator: Simulator, plan: Plan, x: Sample, count: int) -> Float[Any, "n factors"]:
    values = np.empty((count, len(simulator.factors)))
    for k, (factor, members) in enumerate(zip(simulator.factors, plan.members, strict=True)):
        terms = simulator.log_densities(factor, members, x)
        shift = np.nan_to_num(terms.max(axis=0), neginf=0.0)
        values[:, k] = shift + np.log(plan.shares @ np.exp(terms - shift))
    return values


class Counted:
    """Keeps only the number of failures."""

    def __init__(self, simulator: Simulator, plan: Plan) -> None:
        self.simulator, self.plan = simulator, plan
        self.calls = self.size = self.failures = 0

    def grow(self, calls: int) -> None:
        while self.calls < calls:
            drawn, failed = self.simulator.run(self.plan)
            self._keep(drawn, failed)
            self.calls += self.simulator.chunk
            self.size += len(failed)
            self.failures += int(failed.sum())

    def _keep(self, drawn: Drawn, failed: Bool[np.ndarray, " n"]) -> None:
        pass

    def share(self) -> Measured:
        """The error is that of the Beta posterior, which is not zero when nothing has failed."""
        mean = (self.failures + 1) / (self.size + 2)
        error = np.sqrt(mean * (1 - mean) / (self.size + 3))
        return Measured(self.failures / max(self.size, 1), error)


class Located(Counted):
    """Also keeps the sampled unknowns of every sample, for a regression."""

    def __init__(self, simulator: Simulator, plan: Plan) -> None:
        super().__init__(simulator, plan)
        self.chunks: list[tuple[Float[np.ndarray, "n sampled"], Bool[np.ndarray, " n"]]] = []

    def _keep(self, drawn: Drawn, failed: Bool[np.ndarray, " n"]) -> None:
        self.chunks.append((self.simulator.scaled(drawn.theta).astype(np.float32), failed))


class Weighted(Located):
    """Keeps the rarer outcome, as reweighting it has the smaller error: pf = offset + sign mean."""

    def __init__(self, simulator: Simulator, plan: Plan) -> None:
        super().__init__(simulator, plan)
        self.offset, self.sign = 0.0, 1.0
        self._events: list[Events] = []

    def _keep(self, drawn: Drawn, failed: Bool[np.ndarray, " n"]) -> None:
        if not self.simulator.factors:
            super()._keep(drawn, failed)
        if not self._events and 2 * failed.sum() > len(failed):
            self.offset, self.sign = 1.0, -1.0
        rare = np.flatnonzero(failed ^ (self.sign < 0))
        x = take(drawn.x, rare) if self.simulator.factors else {}
        log_plan = _log_plan(self.simulator, self.plan, x, len(rare))
        self._events.append(Events(x, drawn.places[rare], log_plan, self.size + rare))

    @property
    def events(self) -> Events:
        if len(self._events) > 1:
            self._events = [join(self._events)]
        return self._events[0]

    def pieces(self) -> Iterator[tuple[slice, Events]]:
        for start in range(0, len(self.events.numbers), TILE):
            rows = slice(start, start + TILE)
            yield rows, take(self.events, rows)

    def ratios(self, k: int, settings: joint.Setting, events: Events) -> Float[Any, "settings n"]:
        """Factor k's density over the plan's. NaN for a setting that is not valid."""
        values = self.simulator.log_densities(self.simulator.factors[k], settings, events.x)
        np.exp(values - events.log_plan[:, k], out=values)
        values[~np.isfinite(values)] = 0.0
        values[~settings.valid] = np.nan
        return values

    def at(self, place: Point) -> Measured:
        """pf at a place, averaged over whichever coordinates roam."""
        weights, setting = np.ones(len(self.events.numbers)), self.simulator.settings(place[None])
        for k in range(len(self.simulator.factors)):
            weights *= self.ratios(k, setting, self.events)[0]
        mean = weights.sum() / self.size
        variance = max((weights**2).sum() / self.size - mean**2, 1 / self.size)
        pf = np.clip(self.offset + self.sign * mean, 0, 1)
        return Measured(float(pf), float(np.sqrt(variance / self.size)))


class Reach(NamedTuple):
    """Draws from members all over the box, and the log weights that a plan would give them."""

    log_weights: Float[np.ndarray, "n factors"]
    beyond_centre: Bool[np.ndarray, "n factors"]

    @property
    def missed(self) -> Bool[np.ndarray, "n factors"]:
        return np.isposinf(self.log_weights)

    def degenerate_share(self, samples: int) -> float:
        """Of draws in regions so thinly sampled that one sample would weigh a tenth of all."""
        total = self.log_weights.sum(axis=1)
        return float(np.mean(np.isfinite(total) & (total > np.log(samples / 10))))


def probe(simulator: Simulator, plan: Plan) -> Reach:
    """A sample cannot show what it never reaches, so this draws from the members themselves."""
    others = plan._replace(members=simulator.members(), shares=np.full(MEMBERS, 1 / MEMBERS))
    parts = []
    for _ in range(0, _PROBES, simulator.chunk):
        drawn = simulator.draw(others)
        drawn = take(drawn, ~drawn.broken)
        count = len(drawn.valid)
        log_weights = -_log_plan(simulator, plan, drawn.x, count)
        beyond = np.zeros(log_weights.shape, bool)
        for k, factor in enumerate(simulator.factors):
            own = simulator.log_densities(factor, others.members[k], drawn.x)
            log_weights[:, k] += own[drawn.picks[:, k], np.arange(count)]
            centre = take(plan.members[k], slice(1))
            beyond[:, k] = np.isneginf(simulator.log_densities(factor, centre, drawn.x)[0])
        parts.append(Reach(log_weights, beyond))
    return join(parts)
