"""Plain Monte Carlo, streamed in constant memory."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from rua_jax.errors import whole_number
from rua_jax.execution.chunks import chunk_size, map_rows, worker_count
from rua_jax.execution.driver import drive
from rua_jax.execution.model import Model
from rua_jax.kernels.random import Stream
from rua_jax.reliability.counting import Tally, count_failures, empty_tally
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

# Enough that the threads' start is lost in a step, and few enough to keep Ctrl-C quick.
_CHUNKS_PER_WORKER = 512
# Beyond this many coordinates a chunk shrinks, so that memory does not grow with the dimension.
_WIDE = 64


class MonteCarlo(eqx.Module):
    """Counts the failures among `samples` independent samples."""

    samples: int = eqx.field(static=True)

    def __init__(self, samples: int = 1_000_000) -> None:
        self.samples = whole_number("samples", samples, 1)


class Problem(NamedTuple):
    g: Model
    inputs: Inputs
    setting: joint.Setting
    stream: Stream


class State(NamedTuple):
    drawn: Any
    tally: Tally


def samples_per_chunk(inputs: Inputs, samples: int) -> int:
    return chunk_size(samples, 1 + joint.dimension(inputs) // _WIDE)


@eqx.filter_jit
def pose(g: Model, inputs: Inputs, stream: Stream) -> Problem:
    return Problem(g, inputs, joint.prepare(inputs, {}), stream)


def init(problem: Problem) -> State:
    return State(np.zeros((), int), empty_tally(problem.g))


def step(state: State, problem: Problem, size: int, stop: int) -> State:
    """Count a round of chunks of `size` samples, ending at sample `stop` at the latest."""
    most = _CHUNKS_PER_WORKER * worker_count()
    chunks = ((stop - state.drawn) // size).clip(max=most)
    count = eqx.Partial(count_failures, *problem, size)
    tallies = map_rows(count, state.drawn + size * np.arange(most), 1, chunks)
    return State(state.drawn + chunks * size, state.tally.plus(tallies.merged()))


def run(method: MonteCarlo, problem: Problem, progress: bool | None) -> State:
    def describe(state: State) -> str:
        share = state.drawn / method.samples
        return (
            f"Monte Carlo: {share:.0%} of {method.samples:,} samples, {state.tally.failed} failed"
        )

    size = samples_per_chunk(problem.inputs, method.samples)
    left = method.samples % size
    stop = method.samples - left
    state = drive(
        lambda state: (state.drawn < stop) & problem.setting.valid,
        lambda state: step(state, problem, size, stop),
        init(problem),
        describe,
        progress,
    )
    return step(state, problem, left, state.drawn + left) if left else state
