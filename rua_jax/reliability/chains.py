"""Markov chains that stay inside a level: adaptive conditional sampling, on every core."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.execution.chunks import map_rows
from rua_jax.kernels import random
from rua_jax.kernels.random import Stream
from rua_jax.reliability.estimate import NanLog
from rua_jax.reliability.problem import (
    BRIEF_POINTS,
    Landscape,
    Points,
    Values,
    invalid,
    nan_as_failed,
)
from rua_jax.tracing import arrays

# Limits are strict, and being below this one means being zero or less.
AT_MOST_ZERO = float(np.finfo(float).tiny)

_ACCEPTANCE = 0.44
# A group tunes its own step. Its size is fixed, so that results do not depend on the cores.
_LARGEST_GROUP = 256


class Level(NamedTuple):
    """The prior times likelihood ** `exponent`, where the event and g are below their limits.

    An infinite limit is none at all, so a level that excludes g = inf has the largest finite one.
    """

    event_limit: Any
    exponent: Any
    limit: Any


class Population(NamedTuple):
    """Each chain's samples are neighbours."""

    points: Points
    values: Values


class Shape(NamedTuple):
    groups: int
    size: int
    length: int

    @classmethod
    def covering(cls, samples: int, length: int) -> "Shape":
        chains = -(-samples // length)
        groups = -(-chains // _LARGEST_GROUP)
        return cls(groups, -(-chains // groups), length)

    @property
    def chains(self) -> int:
        return self.groups * self.size

    @property
    def total(self) -> int:
        return self.chains * self.length

    @property
    def calls(self) -> int:
        """A chain's first sample is its seed."""
        return self.total - self.chains


def next_limit(margins: Float[Any, " n"], keep: int) -> Any:
    """Only samples strictly below it survive, so ties shrink a level and never bias it."""
    xp = arrays()
    return xp.clip(xp.partition(margins, keep)[keep], AT_MOST_ZERO, np.finfo(float).max)


def scaled_margin(
    problem: Landscape, margins: Float[Any, "n components"], scales: Float[Any, " components"]
) -> Any:
    return problem.cut_sets.margin(nan_as_failed(margins) / scales)


def _accepted(
    problem: Landscape, level: Level, scales: Array, old: Values, new: Values, uniform: Array
) -> Array:
    accepted = (scaled_margin(problem, new.margins, scales) < level.limit) | (
        level.limit == jnp.inf
    )
    if new.event is not None:
        accepted &= new.event < level.event_limit
    if new.log_likelihood is not None:
        gain = level.exponent * (new.log_likelihood - old.log_likelihood)
        accepted &= (level.exponent == 0) | (uniform < jnp.exp(gain))
    return accepted


def _grow_group(
    problem: Landscape,
    level: Level,
    scales: Array,
    spread: Float[Array, " dimension"],
    step_size: Array,
    stream: Stream,
    length: int,
    group: tuple[Population, Array],
) -> tuple[Population, Array, NanLog]:
    seeds, number = group
    for_normals, for_uniforms = random.substream(random.substream(stream, number), np.arange(2))
    # A small group's acceptance is noisy, and following it closely would bias the chains.
    gain = min(1.0, len(seeds.points) / 100)

    def move(carry: tuple, chance: tuple[Array, Array]) -> tuple[tuple, Population]:
        ((u, values), step_size, offenders, nan_counts), (noise, uniform) = carry, chance
        width = jnp.minimum(step_size * spread, 1.0)[:, None]
        proposed = jnp.sqrt(1 - width**2) * u + width * noise
        found = jax.vmap(problem, in_axes=1)(proposed)
        accepted, bad = (
            _accepted(problem, level, scales, values, found, uniform),
            invalid(found.margins),
        )
        moved = Population(
            jnp.where(accepted, proposed, u),
            jax.tree.map(lambda new, old: jnp.where(accepted, new.T, old.T).T, found, values),
        )
        step_size *= jnp.exp(gain * (accepted.mean(dtype=float) - _ACCEPTANCE))
        step_size = jnp.minimum(step_size, 1 / spread.min())
        return (moved, step_size, jnp.where(bad, proposed, offenders), nan_counts + bad), moved

    # Coordinates run along the first axis here, so that each variable is contiguous.
    first = Population(seeds.points.T, seeds.values)
    chances = (
        random.normal(for_normals, (length - 1, *first.points.shape)),
        random.uniform(for_uniforms, (length - 1, len(seeds.points))),
    )
    start = first, step_size, first.points, jnp.zeros(len(seeds.points), int)
    (_, step_size, offenders, nan_counts), later = lax.scan(move, start, chances)
    nans = NanLog.of(offenders.T, nan_counts)
    points, values = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
    values = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), values)
    return Population(points.transpose(2, 0, 1), values), step_size, nans


def _spread(seeds: Points) -> Float[Any, " dimension"]:
    """Each coordinate's width beside the widest. Few seeds say little, and get equal widths."""
    xp = arrays()
    std = xp.minimum(seeds.std(axis=0), 1.0) + 1e-12
    return (std / std.max()) ** (len(seeds) / (len(seeds) + 20))


def grow(
    problem: Landscape,
    seeds: Population,
    level: Level,
    scales: Any,
    step_size: Any,
    shape: Shape,
    stream: Stream,
) -> tuple[Population, Any, NanLog]:
    """A chain from each seed, the step size to go on with, and the points that had no value."""
    xp = arrays()

    def deal(leaf: Any) -> Any:
        return leaf.reshape(shape.groups, shape.size, *leaf.shape[1:])

    def gather(leaf: Any) -> Any:
        return leaf.reshape(shape.total, *leaf.shape[3:])

    numbers = jax.tree.map(xp.asarray, (level, scales, _spread(seeds.points), step_size, stream))
    groups = jax.tree.map(deal, seeds), np.arange(shape.groups)
    grown, step_sizes, nans = map_rows(
        eqx.Partial(_grow_group, problem, *numbers, shape.length),
        groups,
        1,
        brief=shape.total <= BRIEF_POINTS,
    )
    log = NanLog(nans.total.sum(), nans.u[nans.total.argmax()], np.int64(0))
    return jax.tree.map(gather, grown), step_sizes.mean(), log
