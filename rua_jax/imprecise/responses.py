"""Every output of a model, sample by sample, at places in the box; and a search among them."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.driver import drive
from rua_jax.execution.model import Model, element_names
from rua_jax.imprecise import compass
from rua_jax.imprecise.box import Box, Places
from rua_jax.imprecise.faults import no_number, with_unknowns
from rua_jax.imprecise.rows import take
from rua_jax.kernels.random import Stream
from rua_jax.reliability.counting import describe_draw
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

Values = Float[np.ndarray, "places outputs samples"]
_Costs = Float[np.ndarray, "places aims"]

# Places are read in batches of one size, so that the model is compiled once.
_MOST_PLACES, _MOST_VALUES = 64, 2**20
STILL_IMPROVING = (
    f"The search of the unknowns was still improving after {compass.MOST_STEPS} steps."
)


def output_names(model: Model) -> tuple[str, ...]:
    return tuple(n for name, shape in model.outputs for n in element_names(name or "y", shape))


def _respond(
    model: Model, inputs: Inputs, stream: Stream, samples: int, at: tuple[joint.Setting, Array]
) -> Float[Array, "outputs samples"]:
    setting, first = at

    def chunk(size: int, start: Any) -> Array:
        points = joint.random_points(inputs, stream, first + start, size)
        values, broken = joint.evaluate(model, inputs, setting, points)
        rows = [values[name].reshape(size, -1).T for name, _ in model.outputs]
        return jnp.where(broken, jnp.nan, jnp.concatenate(rows))

    size = chunk_size(samples, 1 + joint.dimension(inputs) // 64)
    chunks, left = divmod(samples, size)
    whole = lax.map(lambda start: chunk(size, start), size * jnp.arange(chunks))
    whole = whole.swapaxes(0, 1).reshape(-1, chunks * size)
    return jnp.concatenate([whole, chunk(left, samples - left)], axis=1) if left else whole


class Responses:
    """Runs the model and counts the calls. NaN halts it; so does infinity, if `finite`."""

    def __init__(self, model: Model, box: Box, samples: int, finite: bool) -> None:
        self.model, self.box, self.samples, self.finite = model, box, samples, finite
        self.outputs = len(output_names(model))
        most = _MOST_PLACES if box.size else 1
        self.batch = int(np.clip(_MOST_VALUES // (self.outputs * samples), 2, most))
        self.calls = 0

    def read(
        self, places: Places, stream: Stream, shared: bool = True
    ) -> Iterator[tuple[Int[np.ndarray, " n"], Values]]:
        """The numbers of some valid places, and the values there.

        Unless samples are `shared`, those of place k are numbered from k times their count.
        """
        respond = eqx.Partial(_respond, self.model, self.box.inputs, stream, self.samples)
        for first in range(0, len(places), _MOST_PLACES):
            settings = self.box.settings(places[first : first + _MOST_PLACES])
            valid = np.flatnonzero(settings.valid)
            for start in range(0, len(valid), self.batch):
                chosen = valid[start : start + self.batch]
                padded = np.resize(chosen, self.batch)
                at = take(settings, padded), (first + padded) * (0 if shared else self.samples)
                values = map_rows(respond, at, 1, np.asarray(len(chosen)))[: len(chosen)]
                self.calls += len(chosen) * self.samples
                self._check(values, stream, *at)
                yield first + chosen, values

    def _check(self, values: Values, stream: Stream, settings: joint.Setting, firsts: Any) -> None:
        bad = (~np.isfinite(values) if self.finite else np.isnan(values)).any(axis=1)
        if not bad.any():
            return
        place, sample = np.unravel_index(bad.argmax(), bad.shape)
        inputs, theta = self.box.inputs, take(settings.theta, place)
        drawn = describe_draw(inputs, theta, stream, firsts[place] + sample)
        example = with_unknowns(drawn, inputs, theta)
        raise no_number(self.model, self.finite, int(bad.sum()), self.calls, example)


def consume(
    batches: Iterator[Any], describe: Callable[[], str], progress: bool | None = False
) -> None:
    """Runs a generator to its end, showing progress."""
    end = object()
    drive(
        lambda last: last is not end,
        lambda _: next(batches, end),
        None,
        lambda _: describe(),
        progress,
    )


class Chart:
    """A summary of each place read on common random numbers: NaN where no distribution exists."""

    def __init__(
        self,
        responses: Responses,
        stream: Stream,
        summarise: Callable[[Values], np.ndarray],
        shape: tuple[int, ...],
    ) -> None:
        self.responses, self.stream, self.summarise = responses, stream, summarise
        self.blank = np.full(shape, np.nan)
        self.known: dict[bytes, np.ndarray] = {}

    def at(self, places: Places, progress: bool | None = False) -> Float[np.ndarray, "n ..."]:
        keys = [place.tobytes() for place in places]
        fresh = list({key: n for n, key in enumerate(keys) if key not in self.known}.values())
        self.known |= {keys[n]: self.blank for n in fresh}

        def batches() -> Iterator[None]:
            for numbers, values in self.responses.read(places[fresh], self.stream):
                summaries = zip(numbers, self.summarise(values), strict=True)
                self.known |= {keys[fresh[n]]: summary for n, summary in summaries}
                yield

        consume(batches(), lambda: f"Double loop: {self.responses.calls:,} calls", progress)
        return np.array([self.known[key] for key in keys]).reshape(-1, *self.blank.shape)


def least_places(
    costs_at: Callable[[Places], _Costs], starts: Places, climb: bool, progress: bool | None
) -> tuple[Float[np.ndarray, "aims size"], bool]:
    """For each aim the place of least cost, and whether the `climb` from there came to rest."""

    def assess(record: None, trials: Any, wanted: Any) -> tuple[Any, None]:
        costs = np.full(wanted.shape, np.inf)
        if wanted.any():
            places, numbers = np.unique(trials[wanted], axis=0, return_inverse=True)
            costs[wanted] = compass.ranked(costs_at(places))[numbers.ravel(), wanted.nonzero()[0]]
        return costs, record

    costs = compass.ranked(costs_at(starts))
    stride = np.full(costs.shape[1], float(climb and starts.shape[1] > 0))
    seekers = drive(
        compass.unfinished,
        lambda seekers: compass.advance(assess, seekers, compass.FINEST_STRIDE),
        compass.Seekers(starts[costs.argmin(axis=0)], costs.min(axis=0), stride, 0, None),
        lambda seekers: f"Double loop: optimising, step {seekers.steps}",
        progress,
    )
    return seekers.place, not compass.moving(seekers)


def failure_score(margins: Float[np.ndarray, "... samples"]) -> Float[np.ndarray, "..."]:
    """Ranks places as pf does, and goes on ranking them where none or all of the samples fail."""
    pf = np.count_nonzero(margins <= 0, axis=-1) / margins.shape[-1]
    return np.where(pf == 0, -margins.min(axis=-1), np.where(pf == 1, 1 - margins.max(axis=-1), pf))
