"""Drawing inputs and unknowns together, and running the model on them."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rua_jax.errors import InputError
from rua_jax.imprecise.box import Box, Places
from rua_jax.imprecise.faults import NAN_REMEDY, Halt
from rua_jax.imprecise.niss.density import Factor, log_densities, with_constants
from rua_jax.imprecise.rows import by_tiles, join, take, tiles
from rua_jax.kernels import random
from rua_jax.reliability.counting import invalid_samples_problem
from rua_jax.reliability.system import LimitState
from rua_jax.result import Status
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, varying_names
from rua_jax.variables.parameters import Sample, show_sample
from rua_jax.variables.unknowns import Theta

# Settings are prepared and weighed in tiles of one shape, so that nothing is compiled twice.
MEMBERS, TILE = 64, 2048
_CANDIDATES = 1024

Point = Float[np.ndarray, " size"]


class Plan(NamedTuple):
    """Each factor draws one of its `members` by `shares`.

    `roaming` is each coordinate's chance of leaving `place` for a uniform value.
    """

    place: Point
    roaming: Float[np.ndarray, " size"]
    members: tuple[joint.Setting, ...]
    shares: Float[np.ndarray, " members"]


class Drawn(NamedTuple):
    x: dict[str, Any]
    theta: Theta
    places: Places
    picks: Int[Any, "n factors"]
    valid: Bool[Any, " n"]
    broken: Bool[Any, " n"]


def _mixed_setting(
    box: Box, factors: tuple[Factor, ...], base: joint.Setting, plan: Plan, t: Array, picks: Array
) -> joint.Setting:
    theta, natives, matrix = box.theta(t), dict(base.natives), base.factor
    for factor, members, pick in zip(factors, plan.members, picks, strict=True):
        member = take(members, pick)
        theta |= {name: member.theta[name] for name in factor.unknowns}
        natives |= {name: member.natives[name] for name in factor.variables if name in natives}
        matrix = member.factor if factor.linked else matrix
    return base._replace(theta=theta, natives=natives, factor=matrix)


@eqx.filter_jit
def _draw(
    box: Box,
    factors: tuple[Factor, ...],
    base: joint.Setting,
    plan: Plan,
    places: Places,
    stream: random.Stream,
) -> Drawn:
    normals = joint.dimension(box.inputs)
    streams = random.substream(stream, jnp.arange(normals + len(factors)))
    u, p, _ = random.draw(streams, normals, 0, len(places), in_order=False)
    picks = (p.T[..., None] > jnp.cumsum(plan.shares)[:-1]).sum(axis=-1)

    def one(u: Array, t: Array, picks: Array) -> Drawn:
        setting = _mixed_setting(box, factors, base, plan, t, picks) if factors else box.setting(t)
        x, broken = joint.sample_from_normal(box.inputs, setting, u)
        varying = {name: x[name] for name in varying_names(box.inputs)}
        return Drawn(varying, setting.theta, t, picks, setting.valid, broken)

    return jax.vmap(one)(u.T, places, picks)


@eqx.filter_jit
def _judge(g: LimitState, inputs: Inputs, x: Sample, count: int) -> tuple[Array, Array]:
    margins = jax.vmap(lambda one: g.margins(with_constants(inputs, one)), axis_size=count)(x)
    return jnp.asarray(g.cut_sets.margin(margins)) <= 0, jnp.isnan(margins).any(axis=1)


@eqx.filter_jit
def _settings(box: Box, places: Places) -> joint.Setting:
    return jax.vmap(box.setting)(places)


class Simulator:
    """Counts the model's calls. Coordinates of `factors` are reweighted and the rest `sampled`."""

    def __init__(
        self,
        g: LimitState,
        box: Box,
        factors: tuple[Factor, ...],
        chunk: int,
        stream: random.Stream,
        strict: bool,
    ) -> None:
        self.g, self.box, self.factors, self.chunk, self.strict = g, box, factors, chunk, strict
        self.calls = self.nans = 0
        self._stream, self._streams_used = stream, 0
        self.rng = np.random.default_rng(np.asarray(self.fresh_stream()))
        self.sampled = np.ones(box.size, bool)
        self.sampled[[k for factor in factors for k in factor.coordinates]] = False
        self.centre = self._valid_centre()
        self._base = take(self.settings(self.centre[None]), 0)
        self._defenders = self.members()
        seen = self.box.values(
            self.settings(self.spread(self.centre, range(box.size), _CANDIDATES)).theta
        )
        self._least, most = np.nanmin(seen, 0), np.nanmax(seen, 0)
        self._widths = np.where(most > self._least, most - self._least, 1.0)

    def fresh_stream(self) -> random.Stream:
        self._streams_used += 1
        return random.substream(self._stream, self._streams_used)

    def settings(self, places: Places) -> joint.Setting:
        return by_tiles(functools.partial(_settings, self.box), places, MEMBERS)

    def scaled(self, theta: Theta) -> Float[np.ndarray, "n sampled"]:
        """The sampled unknowns on about [0, 1]. pf is smooth in them, where a cube's map bends."""
        return ((self.box.values(theta) - self._least) / self._widths)[:, self.sampled]

    def spread(self, around: Point, coordinates: Any, count: int) -> Places:
        """Places that differ in `coordinates` alone: corners and inner places by turns."""
        values = self.rng.random((count, len(coordinates)))
        values[::2] = values[::2].round()
        places = np.tile(around, (count, 1))
        places[:, list(coordinates)] = values
        return places

    def _valid_centre(self) -> Point:
        centre = np.full(self.box.size, 0.5)
        if self.settings(centre[None]).valid[0]:
            return centre
        places = self.rng.random((4 * _CANDIDATES, self.box.size))
        places = places[self.settings(places).valid]
        if not len(places):
            raise InputError(
                "NISS found no values of the unknowns that give a valid distribution. Narrow the "
                "ranges of moments and correlations that contradict each other, or add bins."
            )
        return places[np.argmin(((places - centre) ** 2).sum(axis=1))]

    def members(self) -> tuple[joint.Setting, ...]:
        """For each factor, valid settings from all over its range."""

        def valid_ones(factor: Factor) -> joint.Setting:
            places = self.spread(self.centre, factor.coordinates, _CANDIDATES)
            first = np.sort(np.unique(places, axis=0, return_index=True)[1])
            settings = self.settings(np.vstack([places[first], self.centre]))
            return take(settings, np.resize(np.flatnonzero(settings.valid), MEMBERS))

        return tuple(map(valid_ones, self.factors))

    def plan(self, place: Point, *, roam: float = 0.0, defensive: float = 0.0) -> Plan:
        own = self.settings(place[None])
        members = tuple(join([own, take(rest, slice(MEMBERS - 1))]) for rest in self._defenders)
        shares = np.append(1 - defensive, np.full(MEMBERS - 1, defensive / (MEMBERS - 1)))
        return Plan(place, self.sampled * roam, members, shares)

    def draw(self, plan: Plan, places: Places | None = None) -> Drawn:
        """A chunk of inputs, at no cost in calls."""
        if places is None:
            leaves, places = self.rng.random((2, self.chunk, self.box.size))
            places = np.where(leaves < plan.roaming, places, plan.place)
        stream = self.fresh_stream()
        return jax.device_get(_draw(self.box, self.factors, self._base, plan, places, stream))

    def run(self, plan: Plan, places: Places | None = None) -> tuple[Drawn, Bool[np.ndarray, " n"]]:
        """A chunk without its impossible places, and which of its samples failed."""
        drawn = self.draw(plan, places)
        failed, nan = jax.device_get(_judge(self.g, self.box.inputs, drawn.x, self.chunk))
        nan = (nan | drawn.broken) & drawn.valid
        self.calls += self.chunk
        self.nans += int(nan.sum())
        if self.strict and nan.any():
            example = show_sample(take(drawn.x | drawn.theta, nan.argmax()))
            problem = invalid_samples_problem(self.nans, self.calls, example, NAN_REMEDY)
            raise Halt(Status.NOT_A_NUMBER, problem)
        return take(drawn, drawn.valid), (failed | nan)[drawn.valid]

    def log_densities(
        self, factor: Factor, settings: joint.Setting, x: Sample
    ) -> Float[np.ndarray, "settings samples"]:
        samples = len(x[factor.variables[0]])
        values = np.empty((len(settings.valid), samples))
        for rows, height in tiles(len(values), MEMBERS):
            some = take(settings, rows)
            for columns, width in tiles(samples, TILE):
                tile = np.asarray(log_densities(self.box.inputs, factor, some, take(x, columns)))
                top, left = rows[0], columns[0]
                values[top : top + height, left : left + width] = tile[:height, :width]
        return values
