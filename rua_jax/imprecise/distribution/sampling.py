"""The distribution of pf by brute force: a Monte Carlo run for each draw of the unknowns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from rua_jax.errors import whole_number
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.driver import drive_saved
from rua_jax.execution.resuming.journal import Work
from rua_jax.imprecise.rows import take
from rua_jax.kernels import random
from rua_jax.reliability.counting import Tally, count_failures, empty_tally
from rua_jax.reliability.monte_carlo import samples_per_chunk
from rua_jax.reliability.system import LimitState
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

# Below this many failures a draw's pf is known only as a bound.
RESOLVED_FAILURES = 10
# With fewer of the draws resolved, the result is an upper bound and not a distribution.
LEAST_RESOLVED = 0.05
DEFAULT_DRAWS = 1000
# Sampling noise is negligible below either share: of the variance of pf, or of its mean.
_NOISE_OF_VARIANCE, _NOISE_OF_MEAN = 0.1, 0.05
_DEFAULT_ROUNDS = 32


class Sampling(eqx.Module):
    """Monte Carlo for each of `draws` values of the unknowns: by default up to 1,000.

    Each draw gets `samples` samples, and as many again, up to `max_samples` (by default 32 rounds),
    until sampling noise is small beside the spread of pf.
    """

    draws: int | None = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    max_samples: int = eqx.field(static=True)

    def __init__(
        self, *, draws: int | None = None, samples: int = 8192, max_samples: int | None = None
    ) -> None:
        self.draws = None if draws is None else whole_number("draws", draws, 2)
        self.samples = whole_number("samples", samples, 1)
        most = _DEFAULT_ROUNDS * self.samples if max_samples is None else max_samples
        self.max_samples = whole_number("max_samples", most, self.samples)


class _State(NamedTuple):
    samples: Any
    tally: Tally


def draw_stream(stream: random.Stream, number: Any) -> random.Stream:
    """Each draw has its own samples. Shared ones would shift every pf by the same error."""
    return random.substream(stream, number)


def _count_draw(
    g: LimitState, inputs: Inputs, stream: random.Stream, samples: int, first: Array, row: Any
) -> Tally:
    setting, number = row
    own = draw_stream(stream, number)
    size = samples_per_chunk(inputs, samples)
    chunks, left = divmod(samples, size)

    def count(size: int, start: Array) -> Tally:
        return count_failures(g, inputs, setting, own, size, first + start)

    tally = lax.map(lambda start: count(size, start), size * jnp.arange(chunks)).merged()
    return tally.plus(count(left, jnp.asarray(samples - left))) if left else tally


def _noise_is_small(failures: Any, samples: Any) -> Any:
    pf = failures / arrays().maximum(samples, 1)
    noise = (pf * (1 - pf)).mean() / arrays().maximum(samples - 1, 1)
    small = (noise <= _NOISE_OF_VARIANCE * pf.var()) | (noise <= (_NOISE_OF_MEAN * pf.mean()) ** 2)
    return small & (samples >= RESOLVED_FAILURES)


def _share_resolved(failures: Any) -> Any:
    return (failures >= RESOLVED_FAILURES).mean()


def too_noisy(failures: Any, samples: Any) -> Any:
    return (_share_resolved(failures) >= LEAST_RESOLVED) & ~_noise_is_small(failures, samples)


def run(
    method: Sampling,
    g: LimitState,
    inputs: Inputs,
    settings: joint.Setting,
    stream: random.Stream,
    stop_at_invalid: bool,
    progress: bool | None,
) -> _State:
    draws = len(settings.valid)

    def unfinished(state: _State) -> Any:
        failures = state.tally.failed + state.tally.invalid
        enough = _noise_is_small(failures, state.samples) & (_share_resolved(failures) >= 0.5)
        sound = (state.tally.invalid.sum() == 0) | (not stop_at_invalid)
        return ~enough & sound & (state.samples + method.samples <= method.max_samples)

    def step(state: _State) -> _State:
        first = arrays().asarray(state.samples)
        count = eqx.Partial(_count_draw, g, inputs, stream, method.samples, first)
        tally = map_rows(count, (settings, np.arange(draws)), 1)
        return _State(state.samples + method.samples, state.tally.plus(tally))

    def describe(state: _State) -> str:
        return f"Failure probability: {state.samples:,} samples for each of {draws:,} draws"

    first = _State(np.zeros((), int), empty_tally(g, (draws,)))
    given = method, g, inputs, settings, stream
    work = Work("draws", given, lambda state: state.tally.invalid, stop_at_invalid)
    return drive_saved(unfinished, step, lambda: first, describe, progress, work)


def recount(
    method: Sampling,
    g: LimitState,
    inputs: Inputs,
    settings: joint.Setting,
    stream: random.Stream,
    numbers: Any,
    draws: int,
    samples: int,
) -> Any:
    """The failures of the draws with these numbers, on the samples that `run` gave them."""
    # Padded to all the draws, so that the code of `run` serves. The padding is not run.
    rows = take((settings, numbers), np.resize(np.arange(len(numbers)), draws))
    failures = 0
    for first in range(0, samples, method.samples):
        count = eqx.Partial(_count_draw, g, inputs, stream, method.samples, np.asarray(first))
        tally = map_rows(count, rows, 1, np.asarray(len(numbers)))
        failures += (tally.failed + tally.invalid)[: len(numbers)]
    return failures
