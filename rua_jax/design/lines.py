"""A local model of log pf, from lines that cross the edge of the failure region.

On each line the edge moves by the change in g over its slope, so the model has the gradient of pf
and follows g far beyond that. Guards add the ways of failing that are too rare to be sampled.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special as host

from rua_jax.design.space import Place, Space
from rua_jax.imprecise.rows import join, take
from rua_jax.imprecise.survey import problem_at
from rua_jax.kernels import special
from rua_jax.kernels.resampling import spread_picks
from rua_jax.reliability.boundary import Boundary, Face, face_margin
from rua_jax.reliability.system import LimitState
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

_HAZARD_AT_ZERO = np.sqrt(2 / np.pi)
# Scenarios within about this much of the worst share its role, which keeps the maximum smooth.
_SOFTNESS = 0.02


def log_tail(z: Any) -> Any:
    """log Phi(-z), but still rising where failure is likelier than not, so that it has a slope."""
    xp, log_ndtr = (jnp, special.log_ndtr) if isinstance(z, jax.Array) else (np, host.log_ndtr)
    rising = np.log(0.5) - _HAZARD_AT_ZERO * xp.arcsinh(z)
    return xp.where(z > 0, log_ndtr(-xp.where(z > 0, z, 1.0)), rising)


def hazard(z: Any) -> Any:
    return np.exp(-(z**2) / 2 - host.log_ndtr(-z)) / np.sqrt(2 * np.pi)


class Lines(NamedTuple):
    """Each lies `offsets` from failure, plus `rates` times the rise of g above its `margins`."""

    faces: Face
    margins: Float[Any, " lines"]
    rates: Float[Any, " lines"]
    offsets: Float[Any, " lines"]
    log_weights: Float[Any, " lines"]

    def log_value(self) -> float:
        return float(host.logsumexp(self.log_weights + log_tail(self.offsets)))

    def times(self, log_factor: Any) -> "Lines":
        return self._replace(log_weights=self.log_weights + log_factor)

    def padded(self, count: int) -> "Lines":
        """With weightless repeats."""
        own, filled = len(self.offsets), take(self, np.arange(count) % len(self.offsets))
        log_weights = np.where(np.arange(count) < own, filled.log_weights, -np.inf)
        return filled._replace(log_weights=log_weights)


def across_edge(edge: Boundary, pf: float, count: int) -> Lines:
    """At most `count` lines, among which each component keeps exactly its share of the flow."""
    faces, margins, slopes, flows = jax.tree.map(
        lambda leaf: np.asarray(leaf).reshape(edge.flows.size, *leaf.shape[2:]),
        (edge.faces, edge.margins, edge.slopes, edge.flows),
    )
    totals, used = np.bincount(faces.component, flows), np.flatnonzero(flows > 0)
    picks, shares = used, flows[used]
    if len(used) > count:
        order = used[np.argsort(faces.component[used], kind="stable")]
        # Minor components get more than their share of lines, since they may grow.
        picks = order[spread_picks(flows[order] / totals[faces.component[order]] ** 0.5, count)]
        shares = (totals / np.bincount(faces.component[picks], minlength=len(totals)))[
            faces.component[picks]
        ]
    beta = max(-host.ndtri(pf), 0.5)
    rates = flows.sum() / hazard(beta) / slopes
    lines = take(Lines(faces, margins, rates, np.full(len(flows), beta), flows), picks)
    lines = lines._replace(log_weights=np.log(shares))
    return lines.times(np.log(pf) - lines.log_value())


def through_failures(faces: Face, margins: Float[np.ndarray, " n"], pf: float) -> Lines:
    """For the severity, whose gradient is minus the mean of that of g over the failures."""
    beta, depth, even = max(-host.ndtri(pf), 2.0), -margins.mean(), np.ones(len(margins))
    lines = Lines(faces, margins, even / (depth * hazard(beta)), beta * even, 0 * even)
    return lines.times(np.log(pf * depth) - lines.log_value())


def log_value(g: LimitState, inputs: Inputs, lines: Lines, setting: joint.Setting) -> Array:
    margins = jax.vmap(face_margin, (None, 0))(problem_at(g, inputs, setting), lines.faces)
    distances = lines.offsets + lines.rates * (margins - lines.margins)
    return jax.nn.logsumexp(lines.log_weights + log_tail(distances))


def worst_of(logs: Float[Array, "... scenarios"], used: Any) -> Float[Array, "..."]:
    """By the weights of a soft maximum, which unlike its value add nothing where scenarios tie."""
    weights = jax.nn.softmax(logs / _SOFTNESS, where=used)
    return (weights * logs).sum(axis=-1)


def pooled(models: list[Lines]) -> Lines:
    """Each component is taken from the scenarios in proportion to how much it matters in them."""
    lines: Lines = join(models)
    owners = np.repeat(np.arange(len(models)), [len(own.offsets) for own in models])
    totals = np.array([own.log_value() for own in models])
    shares = np.zeros((len(models), lines.faces.component.max() + 1))
    masses = np.exp(lines.log_weights + log_tail(lines.offsets) - totals[owners])
    np.add.at(shares, (owners, lines.faces.component), masses + 1e-300 * np.exp(lines.log_weights))
    weights = np.nan_to_num(shares / shares.sum(axis=0))
    return lines.times(np.log(weights[owners, lines.faces.component]))


class ScenarioModel(eqx.Module):
    """`lines`, `settings` and `used` have a row for each requirement and a column a scenario."""

    g: LimitState
    inputs: Inputs
    space: Space
    lines: Lines
    settings: joint.Setting
    used: Any

    def __call__(self, place: Place) -> Float[Array, " requirements"]:
        one = eqx.Partial(log_value, self.g, self.inputs._fix(self.space.design(place)))
        return worst_of(jax.vmap(jax.vmap(one))(self.lines, self.settings), self.used)


class DrawModel(eqx.Module):
    """A row of `lines` for each requirement serves all the `draws` of the unknowns.

    A quantile is the sum of their sorted logs with the weights `ranks`. Without those, the mean.
    """

    g: LimitState
    inputs: Inputs
    space: Space
    lines: Lines
    draws: joint.Setting
    ranks: Any

    def by_draw(self, place: Place) -> Float[Array, "requirements draws"]:
        one = eqx.Partial(log_value, self.g, self.inputs._fix(self.space.design(place)))
        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(self.lines, self.draws)

    def __call__(self, place: Place) -> Float[Array, " requirements"]:
        logs = self.by_draw(place)
        if self.ranks is None:
            return jax.nn.logsumexp(logs, axis=1) - np.log(logs.shape[1])
        return jnp.sort(logs, axis=1) @ self.ranks
