"""Line sampling: along each line, the probability of the parts that fail is known exactly.

Each design point gives a direction and owns a part of the space. A line may enter and leave failure
any number of times. Random spot checks along it correct for what its fixed probes miss.
"""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.errors import whole_number
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.driver import drive
from rua_jax.kernels import random, special
from rua_jax.kernels.random import Stream
from rua_jax.reliability.centres import NO_CENTRE, Centres, locate
from rua_jax.reliability.estimate import Estimate, Method, NanLog, Run
from rua_jax.reliability.problem import Problem, invalid, nan_as_failed
from rua_jax.reliability.weighting import UNEVEN_WEIGHTS, Sums, weighted_estimate
from rua_jax.result import Status
from rua_jax.tracing import arrays

# Each line is probed on the way to its design point, and closely around it.
_APPROACH = np.linspace(0, 1, 6)
_AROUND = np.array([-0.4, 0.1, 0.6, 1.2, 2.0, 3.5])
_BISECTIONS = 8
# The spot checks are unit normals about these multiples of the design point's distance.
_SPOT_CENTRES = np.array([0.5, 1.0])
_CALLS_PER_LINE = len(_APPROACH) + len(_AROUND) + _BISECTIONS + len(_SPOT_CENTRES)
_LARGEST_ROUND = 4096
_END = 40.0
_TIE_BREAK = 1e-4


class LineSampling(Method):
    """`samples` lines of 22 calls each, towards the design points found from `starts` points."""

    samples: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    _advice: ClassVar[dict[Status, str]] = {
        Status.UNRESOLVED: UNEVEN_WEIGHTS,
        Status.NOT_CONVERGED: NO_CENTRE,
    }

    def __init__(self, samples: int = 1000, *, starts: int = 17) -> None:
        self.samples = whole_number("samples", samples, 10)
        self.starts = whole_number("starts", starts, 1)

    def _run(self, problem: Problem, run: Run) -> Estimate:
        xp, centres = arrays(), locate(problem, self.starts, run.part(-1).stream)
        # If the origin fails, so does much of each line, and sharing the space only adds noise.
        alone = 1.0 * (np.arange(len(centres.shares)) == 0)
        centres = centres._replace(shares=xp.where(centres.origin_fails, alone, centres.shares))
        size = -(-self.samples // -(-self.samples // _LARGEST_ROUND))
        sums = drive(
            lambda sums: sums.samples < self.samples,
            lambda sums: step(problem, centres, run.stream, size, sums),
            Sums.empty(problem),
            lambda sums: f"Line sampling: {sums.samples:,} of {self.samples:,} lines",
            run.progress,
        )
        found = weighted_estimate(problem, sums)
        # Lines that all agree show no error, but a few unlike them may not have been drawn.
        cov = xp.hypot(found.cov, 2 / sums.samples)
        return centres.complete(found._replace(calls=sums.samples * _CALLS_PER_LINE, cov=cov))


def _between(low: Array, high: Array) -> Array:
    """The normal probability of an interval, from the nearer tail."""
    flip = low > 0
    return special.ndtr(jnp.where(flip, -low, high)) - special.ndtr(jnp.where(flip, -high, low))


def _failed_spans(
    places: Float[Array, " n"], margins: Float[Array, " n"], start: Array
) -> tuple[Array, Array]:
    """The part of each gap that fails beyond `start`, if the margin is linear between places."""
    low, high, before, after = places[:-1], places[1:], margins[:-1], margins[1:]
    drop = before - after
    crossing = low + (high - low) * jnp.where(jnp.isfinite(drop) & (drop != 0), before / drop, 0.5)
    first, last = jnp.where(before <= 0, low, crossing), jnp.where(after <= 0, high, crossing)
    return jnp.maximum(first, start), jnp.maximum(last, start)


def _indicators(
    problem: Problem, margins: Float[Array, "n components"]
) -> Float[Array, "n events"]:
    """Margins of the system, of having no value, and of each cut set."""
    by_set = problem.cut_sets.by_set(nan_as_failed(margins))
    return jnp.column_stack([by_set.min(axis=1), jnp.where(invalid(margins), -1.0, 1.0), by_set])


def _bisect(probe: Callable, start: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
    """Halve the likeliest gap whose ends differ."""
    places, margins = line
    changes = ((margins[:-1, :2] <= 0) != (margins[1:, :2] <= 0)).any(axis=1)
    doubt = _between(jnp.maximum(places[:-1], start), jnp.maximum(places[1:], start))
    gap = jnp.where(changes, doubt, -1.0).at[0].set(-2.0).argmax()
    middle, index = (places[gap] + places[gap + 1])[None] / 2, jnp.arange(len(places))

    def insert(old: Array, new: Array) -> Array:
        later = jnp.where(index == gap + 1, new.T, jnp.roll(old.T, 1, -1))
        return jnp.where(index <= gap, old.T, later).T

    return insert(places, middle), insert(margins, probe(middle))


def _line(
    problem: Problem, centres: Centres, row: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """The weighted probability of each of `_indicators`, and the count and an example of NaN."""
    chance, (noise, jitter) = row[0], jnp.split(row[1], [problem.dimension])
    totals = centres.shares.cumsum()
    k = (totals < chance * totals[-1]).sum()
    betas, direction = jnp.linalg.norm(centres.points, axis=1), centres.directions[k]
    beta, base = betas[k], noise - (noise @ direction) * direction
    # The line counts from where it lies deeper beyond its own plane than beyond any other.
    order = jnp.arange(len(betas))
    lead = centres.directions @ base + beta - betas + _TIE_BREAK * (k - order)
    entries = lead / jnp.maximum(1 - centres.directions @ direction, 1e-12)
    start = jnp.where((centres.shares > 0) & (order != k), entries, -_END).max().clip(-_END, _END)

    def probe(places: Array) -> Array:
        return _indicators(problem, jax.vmap(problem)(base + places[:, None] * direction).margins)

    grid = jnp.concatenate([_APPROACH * (2 * beta + 2) - beta - 3, beta + _AROUND])
    spots = beta * _SPOT_CENTRES + jitter
    on_grid, at_spots = jnp.split(probe(jnp.concatenate([grid, spots])), [len(grid)])
    # The line's ends, and the room for bisections, repeat the outermost margins.
    padding = (1, 1 + _BISECTIONS)
    line = (
        jnp.pad(grid, padding, constant_values=(-_END, _END)),
        jnp.pad(on_grid, (padding, (0, 0)), "edge"),
    )
    places, margins = lax.fori_loop(
        0, _BISECTIONS, lambda _, line: _bisect(probe, start, line), line
    )
    first, last = jax.vmap(_failed_spans, (None, 1, None))(places, margins, start)
    expected = ((first[..., None] <= spots) & (spots < last[..., None])).any(axis=1)
    surprise = 1.0 * ((at_spots.T <= 0) & (spots >= start)) - expected
    means = beta * _SPOT_CENTRES[:, None]
    weights = 1 / jnp.exp(means * spots - means**2 / 2).sum(axis=0)
    masses = _between(first, last).sum(axis=1) + surprise @ weights
    probed = jnp.concatenate([places, spots])
    bad = (jnp.concatenate([margins, at_spots])[:, 1] <= 0) & (jnp.abs(probed) < _END)
    example = base + probed[jnp.where(bad, jnp.abs(probed), jnp.inf).argmin()] * direction
    return masses / centres.shares[k], bad.sum(), example


def step(problem: Problem, centres: Centres, stream: Stream, size: int, sums: Sums) -> Sums:
    choosing, spreading = arrays().asarray(random.substream(stream, sums.samples + np.arange(2)))
    width = problem.dimension + len(_SPOT_CENTRES)
    rows = random.uniform(choosing, (size,)), random.normal(spreading, (size, width))
    line = eqx.Partial(_line, problem, centres)
    masses, bad, examples = map_rows(line, rows, chunk_size(size, _CALLS_PER_LINE))
    nans = NanLog(bad.sum(), examples[(masses[:, 1] + (bad > 0)).argmax()], np.int64(0))
    return sums.plus(Sums.of(masses[:, 0], masses[:, 2:].sum(axis=0), masses[:, 1].sum(), nans))
