"""Line sampling: along each line, the probability of the parts that fail is known exactly.

Each design point gives a direction and owns a part of the space. A line may enter and leave failure
any number of times. Random spot checks along it correct for what its fixed probes miss.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.errors import whole_number
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.driver import drive_saved, once
from rua_jax.execution.resuming.journal import Work
from rua_jax.kernels import random, special
from rua_jax.kernels.random import Stream
from rua_jax.reliability import boundary
from rua_jax.reliability.boundary import Boundary, Crossing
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
# A gradient takes each line's likeliest crossings, and must not leave out more than this share.
_CROSSINGS, _HALVINGS, _MOST_LEFT_OUT = 2, 10, 0.01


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
        xp, given = arrays(), (self, problem, run)
        centres = once(
            lambda: locate(problem, self.starts, run.part(-1).stream),
            Work("centres", given, lambda centres: centres.nans.total),
        )
        # If the origin fails, so does much of each line, and sharing the space only adds noise.
        alone = 1.0 * (np.arange(len(centres.shares)) == 0)
        centres = centres._replace(shares=xp.where(centres.origin_fails, alone, centres.shares))
        size = -(-self.samples // -(-self.samples // _LARGEST_ROUND))
        sums = drive_saved(
            lambda sums: sums.samples < self.samples,
            lambda sums: step(problem, centres, run.stream, size, sums),
            lambda: Sums.empty(problem),
            lambda sums: f"Line sampling: {sums.samples:,} of {self.samples:,} lines",
            run.progress,
            Work("lines", (given, centres), lambda sums: sums.nan_mass),
        )
        found = weighted_estimate(problem, sums)
        # Lines that all agree show no error, but a few unlike them may not have been drawn.
        cov = xp.hypot(found.cov, 2 / sums.samples)
        calls = sums.samples * _CALLS_PER_LINE
        return centres.complete(found._replace(calls=calls, cov=cov, details=centres))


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


class _Line(NamedTuple):
    """The line is `base` plus multiples of `direction`, and counts with `weight` beyond `start`.

    `masses` holds the probability of each of `_indicators`, of which spot checks gave `surprise`.
    """

    base: Any
    direction: Any
    start: Any
    weight: Any
    places: Any
    margins: Any
    masses: Any
    surprise: Any
    nan_count: Any
    nan_example: Any


def _follow(problem: Problem, centres: Centres, row: tuple[Array, Array]) -> _Line:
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
    seen = places, margins, masses, surprise[0] @ weights, bad.sum(), example
    return _Line(base, direction, start, 1 / centres.shares[k], *seen)


def _line(problem: Problem, centres: Centres, row: tuple[Array, Array]) -> tuple[Array, ...]:
    line = _follow(problem, centres, row)
    return line.masses * line.weight, line.nan_count, line.nan_example


def _draw(problem: Problem, stream: Stream, first: Any, size: int) -> tuple[Array, Array]:
    choosing, spreading = arrays().asarray(random.substream(stream, first + np.arange(2)))
    width = problem.dimension + len(_SPOT_CENTRES)
    return random.uniform(choosing, (size,)), random.normal(spreading, (size, width))


def step(problem: Problem, centres: Centres, stream: Stream, size: int, sums: Sums) -> Sums:
    rows = _draw(problem, stream, sums.samples, size)
    line = eqx.Partial(_line, problem, centres)
    masses, bad, examples = map_rows(line, rows, chunk_size(size, _CALLS_PER_LINE))
    nans = NanLog(bad.sum(), examples[(masses[:, 1] + (bad > 0)).argmax()], np.int64(0))
    return sums.plus(Sums.of(masses[:, 0], masses[:, 2:].sum(axis=0), masses[:, 1].sum(), nans))


def _crossings(problem: Problem, centres: Centres, row: tuple[Array, Array]) -> tuple:
    """A line's crossings and their flows; its mass; and the mass that they do not account for."""
    line = _follow(problem, centres, row)
    low, high, failed = line.places[:-1], line.places[1:], line.margins[:, 0] <= 0
    nearest = jnp.clip(0.0, jnp.maximum(low, line.start), high)
    changes = (failed[:-1] != failed[1:]) & (high > line.start)
    tails = jnp.where(changes, special.ndtr(-jnp.abs(nearest)), 0.0)
    likeliest, gaps = lax.top_k(tails, _CROSSINGS)

    def cross(gap: Array) -> Crossing:
        ends = (
            jnp.where(failed[gap], low[gap], high[gap]),
            jnp.where(failed[gap], high[gap], low[gap]),
        )
        return boundary.cross(problem, lambda t: line.base + t * line.direction, *ends, _HALVINGS)

    crossings = jax.vmap(cross)(gaps)
    found = (likeliest > 0) & (crossings.at >= line.start)
    flows = jnp.exp(special.normal_log_pdf(crossings.at)) / crossings.speed
    left_out = tails.sum() - likeliest.sum() + jnp.abs(line.surprise)
    weighted = (line.weight * part for part in (flows, line.masses[0], left_out))
    return crossings._replace(found=found, jumps=crossings.jumps & found), *weighted


def boundary_of(problem: Problem, run: Run, found: Estimate, rows: int) -> Boundary:
    """Each crossing moves with the parameters as the implicit function theorem says."""
    calls = _CALLS_PER_LINE + _CROSSINGS * (_HALVINGS + 1)
    crossings, flows, masses, left_out = map_rows(
        eqx.Partial(_crossings, problem, found.details),
        _draw(problem, run.stream, 0, rows),
        chunk_size(rows, _CALLS_PER_LINE),
    )
    total = masses.sum()
    resolved = left_out.sum() <= _MOST_LEFT_OUT * total
    return boundary.assemble(
        crossings, flows / total, masses / total, np.inf, resolved, rows * calls
    )
