"""The least or greatest margin of one sample, over everything that is unknown.

Trying the corners alone is right only for a monotone model, so the inside is searched too.
"""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.imprecise import compass
from rua_jax.imprecise.box import Box, Place, Places
from rua_jax.reliability.problem import Point, Values, without_gradient
from rua_jax.reliability.system import CutSets, LimitState
from rua_jax.variables import joint

LEAST, GREATEST = 1.0, -1.0
# How much harder the search that checks another one works.
_DEEPER = 8

_FILLING, _MOST_CORNERS = 16, 16
_STEPS, _STEPS_PER_DOUBLING = 6, 4


class _Found(NamedTuple):
    """`cost` is the margin times the sign sought. Where g was NaN it counts as failed."""

    cost: Any
    met_nan: Any
    nan_place: Any


class Search(eqx.Module):
    """`anchor` is a valid place. `scales` put the components in like units."""

    g: LimitState
    box: Box
    anchor: Place
    scales: Float[Any, " components"]
    effort: Any

    def deeper(self) -> "Search":
        return Search(self.g, self.box, self.anchor, self.scales, self.effort * _DEEPER)

    @property
    def _sets(self) -> int:
        return len(self.g.cut_sets.members)

    @property
    def _rounds(self) -> Any:
        return self.effort * self._sets

    @property
    def _steps(self) -> Any:
        return _STEPS + _STEPS_PER_DOUBLING * (self.effort >= 2 ** np.arange(1, 16)).sum()

    @property
    def _corner_count(self) -> int:
        return min(2**self.box.size, _MOST_CORNERS)

    def _corners(self, filling: Places) -> Places:
        """All of them; or, of too many, the lowest, the highest and those nearest the filling."""
        size = self.box.size
        if 2**size <= _MOST_CORNERS:
            return np.array(list(itertools.product((0.0, 1.0), repeat=size)))
        return jnp.vstack([np.zeros(size), np.ones(size), filling[: _MOST_CORNERS - 2].round()])

    @property
    def calls(self) -> Any:
        """For one sample."""
        climbing = self._steps * compass.trials_per_step(self.box.size)
        return 1 + self._rounds * (self._corner_count + _FILLING + climbing)

    def margins(self, u: Point, t: Place) -> tuple[Float[Array, " components"], Array]:
        """NaN for every component if one has no value; and whether the place is valid."""
        setting = self.box.setting(t)
        x, broken = joint.sample_from_normal(self.box.inputs, setting, u)
        margins = without_gradient(self.g.margins(x))
        return jnp.where(broken | jnp.isnan(margins).any(), jnp.nan, margins), setting.valid

    def _visit(self, u: Point, sign: Any, found: _Found, places: Places) -> tuple[Array, _Found]:
        """The cost of each cut set at each place, and `found` brought up to date."""
        margins, valid = jax.vmap(self.margins, (None, 0))(u, places)
        nan = jnp.isnan(margins[:, 0]) & valid
        by_set = self.g.cut_sets.by_set(jnp.where(nan[:, None], -jnp.inf, margins / self.scales))
        # One failed set fails the system, so each can be sought alone. Safety needs them all.
        costs = jnp.where(sign == LEAST, by_set, -by_set.min(axis=1, keepdims=True))
        costs = jnp.where(valid[:, None], costs, jnp.inf)
        return costs, _Found(
            cost=jnp.minimum(found.cost, costs.min()),
            met_nan=found.met_nan | nan.any(),
            nan_place=jnp.where(found.met_nan, found.nan_place, places[nan.argmax()]),
        )

    def start(self, u: Point, sign: Any) -> _Found:
        nothing = _Found(jnp.inf, jnp.zeros((), bool), self.anchor)
        return self._visit(u, sign, nothing, self.anchor[None])[1]

    def improve(self, u: Point, sign: Any, found: _Found) -> _Found:
        size = self.box.size
        # Each sample tries other places, so that between them they miss no part of the box.
        shift = compass.kronecker(size, 1e3 * u.sum())
        stride = _FILLING ** (-1 / size) if 2**size <= _MOST_CORNERS else 1.0

        def one_round(number: Any, found: _Found) -> _Found:
            filling = compass.kronecker(size, number * _FILLING + np.arange(_FILLING), shift)
            places = jnp.concatenate([self._corners(filling), filling])
            costs, found = self._visit(u, sign, found, places)
            sought = number % self._sets

            def assess(found: _Found, trials: Any, wanted: Any) -> tuple[Array, _Found]:
                costs, found = self._visit(u, sign, found, trials[0])
                return costs[None, :, sought], found

            # Later rounds start from less promising places, which may lie in other valleys.
            rank = (number // self._sets) % (_FILLING // 2)
            first = jnp.argsort(costs[:, sought])[rank][None]
            seeker = compass.Seekers(
                places[first], costs[first, sought], jnp.full(1, stride), number * 100, found
            )
            return lax.fori_loop(
                0, self._steps, lambda _, seeker: compass.advance(assess, seeker), seeker
            ).record

        return lax.fori_loop(jnp.int64(0), self._rounds, one_round, found)

    def extreme(self, u: Point, sign: Any) -> _Found:
        return self.improve(u, sign, self.start(u, sign))


class ExtremeMargin(eqx.Module):
    """A limit state of its own, whose failure probability is one of the bounds."""

    search: Search
    sign: Any
    strict: Any

    @property
    def dimension(self) -> int:
        return joint.dimension(self.search.box.inputs)

    @property
    def cut_sets(self) -> CutSets:
        return CutSets(("g",), ((0,),))

    def __call__(self, u: Point) -> Values:
        found = self.search.extreme(u, self.sign)
        unusable = found.met_nan & (self.strict | (self.sign == LEAST))
        return Values(jnp.where(unusable, jnp.nan, self.sign * found.cost)[None])
