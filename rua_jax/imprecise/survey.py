"""The failure probability at many places in the box, all on the same random numbers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.driver import once, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.imprecise.box import Box, Places
from rua_jax.imprecise.rows import stack, take
from rua_jax.kernels.extrema import keeping_nan
from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.random import Stream
from rua_jax.reliability.estimate import Method, NanLog, Run
from rua_jax.reliability.given import Given
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.problem import Problem, prepare, without_gradient
from rua_jax.reliability.system import LimitState
from rua_jax.result import grave
from rua_jax.tracing import arrays, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

# Places counted together share the work of drawing their samples. A block is at most this share
# of a batch, so that every core gets some and little is spent on padding.
_LARGEST_BLOCK, _BLOCKS_PER_BATCH = 64, 8


class _Reading(NamedTuple):
    """`score` ranks places as pf does, and goes on ranking them where none or all samples fail.

    It is NaN where no distribution exists, or the method gave no number.
    """

    score: Any
    valid: Any
    doubtful: Any
    calls: Any
    nans: NanLog


class Record(NamedTuple):
    """Totals over the places read so far. The example in `nans` was met at `nan_place`."""

    calls: Any
    valid: Any
    doubtful: Any
    nans: NanLog
    nan_place: Any

    @classmethod
    def empty(cls, box: Box) -> "Record":
        zero, nans = np.int64(0), NanLog.empty(joint.dimension(box.inputs))
        return cls(zero, zero, zero, nans, np.zeros(box.size))

    def plus(self, places: Places, readings: _Reading) -> "Record":
        xp, first = arrays(), (readings.nans.total > 0).argmax()
        met = take(readings.nans, first)
        return Record(
            calls=self.calls + readings.calls.sum(),
            valid=self.valid + readings.valid.sum(),
            doubtful=self.doubtful + readings.doubtful.sum(),
            nans=self.nans.plus(met._replace(total=readings.nans.total.sum())),
            nan_place=xp.where(self.nans.total > 0, self.nan_place, xp.asarray(places)[first]),
        )


def problem_at(g: LimitState, inputs: Inputs, setting: joint.Setting) -> Problem:
    return Problem(g, Given(), inputs, setting, joint.dimension(inputs))


def setting_at(inputs: Inputs, theta: dict[str, Any]) -> joint.Setting:
    return jax.device_get(prepare(inputs, jax.tree.map(np.asarray, theta)))


def only_counts(method: Method) -> bool:
    """Whether `count_at` gives what the method would."""
    return isinstance(method, MonteCarlo) and not (method.target_cov or method.target_pf)


def count_at(
    g: LimitState, inputs: Inputs, stream: Stream, samples: int, block: int, setting: Any
) -> _Reading:
    """Monte Carlo, written so that `block` settings under `vmap` share their draws."""

    def tally(size: int, first: Any) -> tuple[Array, ...]:
        # Stored, or their reshaping joins each place's loop and stops it vectorising.
        points = compute_once(lambda: joint.random_points(inputs, stream, first, size, False))
        margin, broken = without_gradient(
            joint.evaluate(lambda x: system_margin(g, x), inputs, setting, points)
        )
        invalid = broken | jnp.isnan(margin)
        margin = jnp.where(invalid, -jnp.inf, margin)
        terms = (margin <= 0).astype(int), invalid.astype(int), -margin, margin
        last = jnp.where(invalid, points.numbers + 1, 0)
        return lax.reduce((*terms, last), _NOTHING_COUNTED, _merge, (0,))

    size = chunk_size(samples, max(block // 2, 1) * (1 + joint.dimension(inputs) // 64))
    chunks, left = divmod(samples, size)
    total = lax.fori_loop(
        0, chunks, lambda k, t: _merge(t, tally(size, k * size)), _NOTHING_COUNTED
    )
    if left:
        total = _merge(total, tally(left, jnp.asarray(samples - left)))
    failed, invalid, deepest, safest, last = total
    score = jnp.where(failed == samples, 1 - safest, failed / samples)
    return _Reading(
        score=jnp.where(setting.valid, jnp.where(failed == 0, deepest, score), jnp.nan),
        valid=setting.valid,
        doubtful=jnp.zeros((), bool),
        calls=jnp.asarray(samples),
        nans=NanLog(invalid * setting.valid, jnp.zeros(joint.dimension(inputs)), last),
    )


_NOTHING_COUNTED = (np.int64(0), np.int64(0), -np.float64("inf"), -np.float64("inf"), np.int64(0))


def _merge(a: Any, b: Any) -> tuple[Array, ...]:
    return a[0] + b[0], a[1] + b[1], *map(jnp.maximum, a[2:], b[2:])


def system_margin(g: LimitState, x: Any) -> Array:
    """NaN if any component is. Scalars are joined one by one, which vectorises over samples."""
    if not g.cut_sets.series:
        return jnp.asarray(g.cut_sets.margin(g.margins(x)))
    least, *others = (keeping_nan("min", value) for value in g.model(x).values())
    for other in others:
        least = jnp.minimum(least, other)
    return least


def _estimate(g: LimitState, box: Box, method: Method, run: Run, setting: Any) -> _Reading:
    def compute() -> _Reading:
        found = method._run(problem_at(g, box.inputs, setting), run._replace(progress=False))
        doubtful = grave(found.code) & ~found.bound_only
        nans = found.nans._replace(total=found.nans.total * found.nan_matters)
        # Short of failure, pf is only a ceiling, which would rank a safe place above the rest.
        return _Reading(
            arrays().where(found.bound_only, 0.0, found.pf), np.True_, doubtful, found.calls, nans
        )

    work = _reading("place", (g, box, method, setting), run)
    return when(setting.valid, lambda: once(compute, work), _unread(box))


def _reading(name: str, given: tuple, run: Run) -> Work:
    return Work(name, (*given, run), lambda reading: reading.nans.total, run.strict)


def _unread(box: Box) -> _Reading:
    nans = NanLog.empty(joint.dimension(box.inputs))
    return _Reading(np.float64(np.nan), np.False_, np.False_, np.int64(0), nans)


class Surveyor:
    """On the host it reads `batch` places at a time, so that the model is compiled once."""

    def __init__(self, g: LimitState, box: Box, method: Method, run: Run, batch: int) -> None:
        self.g, self.box, self.method, self.run, self.batch = g, box, method, run, batch
        most = min(max(batch // _BLOCKS_PER_BATCH, 1), _LARGEST_BLOCK)
        self.block = next(n for n in range(most, 0, -1) if batch % n == 0 or n <= most // 2)
        self.batch += -batch % self.block
        self.known: dict[bytes, float] = {}

    def scores(self, record: Record, places: Places, wanted: Bool[Any, " n"]) -> tuple[Any, Record]:
        if tracing():
            readings = self._read(self.box.settings(places), len(places))
            return readings.score, record.plus(places, readings)
        keys = [place.tobytes() for place in places]
        fresh = {k: n for n, k in enumerate(keys) if wanted[n] and k not in self.known}
        numbers = np.array(list(fresh.values()), int)
        for start in range(0, len(numbers), self.batch):
            if record.nans.total and self.run.strict:
                break
            chosen = numbers[start : start + self.batch]
            # The search keeps notes as it goes, so it resumes by going over its saved readings.
            readings = once(
                functools.partial(self._read_at, places[chosen]),
                _reading("places", (self.g, self.box, self.method, places[chosen]), self.run),
            )
            own = take(readings, slice(len(chosen)))
            record = record.plus(places[chosen], own._replace(calls=readings.calls))
            self.known |= zip((keys[n] for n in chosen), own.score, strict=True)
        return np.array([self.known.get(key, np.nan) for key in keys]), record

    def _read_at(self, places: Places) -> _Reading:
        padded = take(self.box.settings(places), np.resize(np.arange(len(places)), self.batch))
        return self._read(padded, len(places))

    def _read(self, settings: joint.Setting, count: int) -> _Reading:
        method = self.method
        if isinstance(method, MonteCarlo) and only_counts(method):
            one: Callable = eqx.Partial(
                count_at, self.g, self.box.inputs, self.run.stream, method.samples, self.block
            )
            blocks = None if tracing() else np.asarray(-(-count // self.block))
            return map_rows(one, settings, self.block, blocks)
        one = eqx.Partial(_estimate, self.g, self.box, method, self.run)
        if tracing():
            return lax.map(one, settings)
        return stack(one(take(settings, k)) for k in range(count))
