"""For each way of failing, the points nearest to it at the distance where it would start to matter.

They exist whether pf is nil or certain, where samples show nothing. So they lead the search from a
poor start, and warn of a way of failing before a cheaper design brings it on.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rua_jax.design.lines import Lines
from rua_jax.imprecise.rows import take
from rua_jax.kernels.compiling import filter_jit
from rua_jax.reliability.boundary import plain_face
from rua_jax.reliability.derivatives import jacobian
from rua_jax.reliability.design_search import fixed_starts
from rua_jax.reliability.problem import Point, Points, Problem

_STEPS, _SPARES, _ALIKE = 6, 8, 0.9


def _lowest(problem: Problem, radius: Any, cut_set: Array, start: Point) -> tuple:
    """A damped form of the advanced mean value method. It also tries the origin."""
    members = jnp.asarray(problem.cut_sets.table)[cut_set]

    def margin(u: Point) -> tuple[Array, tuple[Array, Array]]:
        every = problem.margins(u)
        margins = every[members]
        value = jnp.where(jnp.isnan(every).any(), jnp.nan, margins[margins.argmax()])
        return value, (value, members[margins.argmax()])

    def step(k: Any, state: tuple) -> tuple:
        trial, best = state
        gradient, (value, component) = jacobian(margin, trial)
        slope = jnp.linalg.norm(gradient)
        usable = jnp.isfinite(value) & (slope > 0) & jnp.isfinite(slope)
        found = trial, component, value, slope, -gradient / slope
        best = jax.tree.map(lambda a, b: jnp.where(usable & (value < best[2]), a, b), found, best)
        towards = jnp.where(usable, found[4], best[4]) + (k > 1) * trial / radius
        # Half way back from where g has no value or no slope.
        onward = jnp.where(usable, radius * towards / jnp.linalg.norm(towards), trial / 2)
        return jnp.where(k == 0, start, onward), best

    nothing = start, members[0], jnp.inf, jnp.ones(()), start / radius
    return jax.lax.fori_loop(0, _STEPS, step, (0 * start, nothing))[1]


@filter_jit
def _search(problem: Problem, radius: Any, sets: Int[Any, " n"], starts: Points) -> tuple:
    points, components, *rest = jax.vmap(_lowest, (None, None, 0, 0))(problem, radius, sets, starts)
    return plain_face(problem, points, components), *rest


def guard_count(sets: int) -> int:
    return sets + _SPARES


class Guards:
    """One for each cut set, and spares for ways of failing that a `min` inside g hides."""

    def __init__(self, sets: tuple[int, ...], dimension: int, count: int) -> None:
        self.sets = np.resize(sets, count)
        self.directions = fixed_starts(dimension, count + 1)[1:].copy()
        self.free = np.zeros(count, bool)
        self.calls = _STEPS * count

    def lines(self, problem: Problem, radius: float) -> Lines | None:
        """As likely as their tangent planes; or None, if g has no slope at any of them."""
        starts = radius * self.directions / np.linalg.norm(self.directions, axis=1, keepdims=True)
        faces, margins, slopes, normals = jax.device_get(
            _search(problem, np.array(radius), self.sets, starts)
        )
        offsets = (normals * faces.point).sum(axis=1) + margins / slopes
        self.directions = np.where(faces.point.any(axis=1, keepdims=True), faces.point, normals)
        order = np.argsort(offsets)
        sets, units = self.sets[order], normals[order]
        repeats = np.tril((units @ units.T > _ALIKE) & (sets[:, None] == sets), -1).any(axis=1)
        self.free[order] = repeats
        kept = order[~repeats & np.isfinite(offsets[order])]
        lines = Lines(faces, margins, 1 / slopes, offsets, np.zeros(len(offsets)))
        return take(lines, kept) if len(kept) else None

    def learn(self, points: Float[np.ndarray, "n dimension"], sets: Int[np.ndarray, " n"]) -> None:
        """Moves spare guards to the sampled points that lie farthest from the others."""
        units = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
        for slot in np.flatnonzero(self.free)[: _SPARES // 2]:
            held = self.directions[~self.free]
            nearness = (units @ (held / np.linalg.norm(held, axis=1, keepdims=True)).T).max(axis=1)
            if points[pick := nearness.argmin()].any():
                self.directions[slot], self.sets[slot] = points[pick], sets[pick]
                self.free[slot] = False
