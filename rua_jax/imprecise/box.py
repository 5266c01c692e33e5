"""The epistemic box: every value that the unknowns can take, as the image of a unit cube."""

import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.model import element_names
from rua_jax.execution.settings import CALLS_PER_THETA
from rua_jax.imprecise.rows import by_tiles
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit
from rua_jax.tracing import arrays, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.random_set import RandomSet
from rua_jax.variables.unknowns import Theta

Place = Float[Array, " size"]
Places = Float[Any, "n size"]

# On a CPU, this many settings are one chunk.
_TILE = 64


class Box(eqx.Module):
    """An interval's ends lie at 0 and 1. One of zero width has no coordinate.

    Not every place need give a valid `Setting`: the moments of a staircase, or several
    correlations, can contradict each other.
    """

    inputs: Inputs
    unknowns: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    # Where each coordinate goes among the elements of all the unknowns.
    slots: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, inputs: Inputs) -> None:
        labels, wide, blocks = [], [], inputs._blocks()
        for block in blocks:
            if block.span is None:
                raise InputError(
                    f"{block.names[0]} has a prior, and bounds need a range. Give it an Interval, "
                    "or use failure_distribution."
                )
            labels += [e for name in block.names for e in element_names(name, block.span.shape)]
            wide += block.span.wide
        self.inputs, self.unknowns = inputs, tuple(n for block in blocks for n in block.names)
        self.slots = tuple(k for k, has_width in enumerate(wide) if has_width)
        self.labels = tuple(labels[k] for k in self.slots)

    @property
    def size(self) -> int:
        return len(self.slots)

    def theta(self, t: Place) -> Theta:
        own = dict(zip(self.slots, t, strict=True))
        theta: Theta = {}
        start = 0
        for block in self.inputs._blocks():
            assert block.span is not None
            coordinates = [own.get(k, 0.5) for k in range(start, start + block.size)]
            theta |= block.span.place(jnp.stack(coordinates))
            start += block.size
        return theta

    def setting(self, t: Place) -> joint.Setting:
        return joint.prepare(self.inputs, self.theta(t))

    def thetas(self, places: Places) -> Theta:
        return map_rows(eqx.Partial(Box.theta, self), places, chunk_size(len(places)), brief=True)

    def settings(self, places: Places) -> joint.Setting:
        """On the host, it is compiled once for any number of places."""

        def prepare(places: Places) -> joint.Setting:
            chunk = chunk_size(len(places), CALLS_PER_THETA)
            return map_rows(eqx.Partial(Box.setting, self), places, chunk, brief=True)

        if tracing():
            return prepare(places)
        return by_tiles(prepare, np.asarray(places), _TILE if self.size else 1)

    def values(self, theta: Theta) -> Float[np.ndarray, "n size"]:
        """The unknown that each coordinate stands for."""
        names = self.inputs.unknowns
        columns = [np.reshape(theta[name], (len(theta[name]), -1)) for name in names]
        return np.hstack(columns)[:, list(self.slots)] if names else np.zeros((1, 0))

    def spread(self, stream: random.Stream, count: int) -> Places:
        """The centre, then corners for up to half of the places, then an even filling."""
        xp = arrays()
        if not self.size:
            return np.zeros((count, 0))
        if 2**self.size <= count // 2:
            corners: Any = np.array(list(itertools.product((0.0, 1.0), repeat=self.size)))
        else:
            corners = filling(random.substream(stream, 1), self.size, count)[: count // 4].round()
        inner = filling(stream, self.size, count)
        return xp.concatenate([np.full((1, self.size), 0.5), corners, inner])[:count]


@filter_jit
def _sobol_rows(stream: random.Stream, size: int, count: int) -> Places:
    return random.sobol(stream, size, count).T


def filling(stream: random.Stream, size: int, count: int) -> Places:
    """Places that are uniform on the cube, and more even than random ones."""
    return arrays().asarray(_sobol_rows(stream, size, count)) if size else np.zeros((count, 0))


def random_sets(inputs: Inputs) -> Mapping[str, RandomSet]:
    return {name: value for name, value in inputs.items() if isinstance(value, RandomSet)}


def refuse_random_sets(inputs: Inputs, who: str) -> None:
    for name, variable in random_sets(inputs).items():
        raise InputError(
            f"{who} varies the parameters of known families, but {name} is a "
            f"{type(variable).__name__}, of no family. Use failure_bounds with "
            "IntervalMonteCarlo(), or with MomentLP() for Moments."
        )
