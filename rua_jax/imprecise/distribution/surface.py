"""The reliability index between the nodes, and its error, by Kriging with known noise.

A polynomial through the grid would swing wherever one far node is noisy, has only a limit or lies
past a kink, and it could not take nodes added elsewhere. The fit is tuned to the nodes near a
`Focus`. Its variance is scaled up wherever it predicts left-out nodes worse than it claims to.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Int

from rua_jax.execution.chunks import map_padded, one_blas_thread
from rua_jax.imprecise.distribution.atlas import Atlas, Kind
from rua_jax.kernels.index_laws import Vector
from rua_jax.kernels.tempered_importance import Points

_MOST_CHOSEN, _FIRST_CHOSEN, _BLOCK, _NEIGHBOURS = 512, 192, 64, 6
# In beta: the least noise assumed, and the doubt beside a node that gave only a limit, or nothing.
_LEAST_NOISE, _DOUBT = 1e-4, {Kind.LOWER_LIMIT: 0.25, Kind.UPPER_LIMIT: 0.25, Kind.DOUBTFUL: 0.5}
_ENOUGH = 1e-3
# A sharper posterior sees a plane, and gains nothing from shorter lengths.
_NARROWEST_FOCUS = 0.05


class Focus(NamedTuple):
    """Where the surface is to be good: about `centre`, with a spread of `scales`."""

    centre: Vector
    scales: Vector

    @classmethod
    def of(cls, z: Points, weights: Vector) -> "Focus":
        centre = np.average(z, axis=0, weights=weights)
        variances = np.average((z - centre) ** 2, axis=0, weights=weights)
        return cls(centre, np.maximum(variances**0.5, _NARROWEST_FOCUS))

    def remoteness(self, z: Points) -> Vector:
        """Under 1 for the points that matter, of which there are always a few."""
        radii = np.linalg.norm((z - self.centre) / self.scales, axis=1)
        dimension = len(self.centre)
        return radii / max(dimension**0.5 + 2.5, np.sort(radii)[: 4 * dimension + 4][-1])

    def relevance(self, z: Points) -> Vector:
        return np.exp(-4 * np.minimum(self.remoteness(z), 10) ** 2)


class Tuning(NamedTuple):
    """The `chosen` nodes carry the fit, each with the extra noise `slack` if it is remote."""

    chosen: Int[np.ndarray, " m"]
    slack: Vector
    focus: Focus
    lengths: Vector
    amplitude: float


def _squares(first: Any, second: Any) -> Any:
    norms = (first**2).sum(axis=-1)[..., None] + (second**2).sum(axis=-1)
    return abs(norms - 2 * first @ second.T)


def _matern(squares: Any, xp: Any = np) -> Any:
    """Of order 7/2."""
    r = xp.sqrt(7 * squares)
    return (1 + r * (1 + r * (2 / 5 + r / 15))) * xp.exp(-r)


def _covariance(tuning: Tuning, first: Points, second: Points) -> Float[np.ndarray, "n m"]:
    """The wiggles, and a plane."""
    a, b = first - tuning.focus.centre, second - tuning.focus.centre
    wiggles = _matern(_squares(a / tuning.lengths, b / tuning.lengths))
    return tuning.amplitude**2 * wiggles + a @ b.T + 1


def _variance(tuning: Tuning, z: Points) -> Vector:
    return tuning.amplitude**2 + ((z - tuning.focus.centre) ** 2).sum(axis=1) + 1


def _whitener(tuning: Tuning, z: Points, noise: Vector) -> Float[np.ndarray, "m m"]:
    """The inverse of the Cholesky factor of the chosen nodes' covariance."""
    diagonal = noise**2 + tuning.slack**2 + 1e-11 * _variance(tuning, z)
    factor = scipy.linalg.cholesky(
        _covariance(tuning, z, z) + np.diag(diagonal), True, check_finite=False
    )
    return scipy.linalg.lapack.dtrtri(factor, lower=1)[0]


def _choose(tuning: Tuning, z: Points, noise: Vector, most: int) -> Tuning:
    """One by one, the relevant nodes that say most beyond those already chosen."""
    remoteness, chosen = tuning.focus.remoteness(z), list(range(len(z)))
    if len(z) > most:
        left, factor, chosen = _variance(tuning, z), np.zeros((most, len(z))), []
        worth = tuning.focus.relevance(z)
        for k in range(most):
            # The nodes share their noise, so more of them would only slow the surface down.
            if k >= _FIRST_CHOSEN and (worth * (left - _ENOUGH**2 - noise**2)).max() <= _ENOUGH**2:
                break
            chosen.append(best := int((worth * left**2 / (left + noise**2)).argmax()))
            column = _covariance(tuning, z[best, None], z)[0] - factor[:k, best] @ factor[:k]
            factor[k] = column / np.sqrt(left[best] + noise[best] ** 2)
            left, worth[best] = np.maximum(left - factor[k] ** 2, 1e-11 * tuning.amplitude**2), 0
    slack = 0.3 * np.maximum(remoteness[chosen] - 1, 0) ** 2
    return tuning._replace(chosen=np.array(chosen), slack=slack)


def _tuned(tuning: Tuning, z: Points, beta: Vector, noise: Vector) -> tuple[Tuning, float]:
    """By the marginal likelihood, with a weak prior that keeps a few nodes from claiming much."""
    z, beta, noise = (part[tuning.chosen] for part in (z, beta, noise))
    beta, scales = beta - np.median(beta), tuning.focus.scales
    usual = np.log([*4 * len(scales) ** 0.5 * scales, max(np.median(np.abs(beta)), 1e-3)])

    def at(logs: Vector) -> Tuning:
        return tuning._replace(lengths=np.exp(logs[:-1]), amplitude=float(np.exp(logs[-1])))

    def loss(logs: Vector) -> tuple[float, Vector]:
        trial = at(logs)
        whitener = _whitener(trial, z, noise)
        precision = whitener.T @ whitener
        pulls = precision @ beta
        pressure = (precision - np.outer(pulls, pulls)) * trial.amplitude**2
        unit = (z - trial.focus.centre) / trial.lengths
        squares = _squares(unit, unit)
        r = np.sqrt(7 * squares)
        bends = pressure * (7 / 15) * (3 + r * (3 + r)) * np.exp(-r)
        by_length = bends.sum(axis=1) @ unit**2 - (unit * (bends @ unit)).sum(axis=0)
        slopes = np.append(by_length, (pressure * _matern(squares)).sum())
        offsets = (logs - usual) / 2
        value = (beta @ pulls + offsets @ offsets) / 2 - np.log(np.diag(whitener)).sum()
        return value / len(z), (slopes + offsets / 2) / len(z)

    limits = np.column_stack([usual - 4, usual + 4.5])
    start = np.log([*tuning.lengths, tuning.amplitude]).clip(*limits.T)
    options = {"maxfun": 30, "maxiter": 20, "ftol": 1e-4}
    best = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return at(best.x), float(best.fun)


def _tune(atlas: Atlas, focus: Focus) -> Tuning | None:
    valued = np.flatnonzero(atlas.nodes.kind == Kind.VALUE)
    if len(valued) < len(focus.centre) + 3:
        return None
    z, beta, noise = (part[valued] for part in atlas.nodes[:3])
    noise, scales = np.maximum(noise, _LEAST_NOISE), len(focus.centre) ** 0.5 * focus.scales
    tuning = _choose(Tuning(valued, noise, focus, 4 * scales, 1.0), z, noise, _FIRST_CHOSEN)
    starts = (tuning, tuning._replace(lengths=0.7 * scales))
    tuning, _ = min((_tuned(start, z, beta, noise) for start in starts), key=lambda fit: fit[1])
    if len(z) > _FIRST_CHOSEN:
        tuning, _ = _tuned(_choose(tuning, z, noise, _MOST_CHOSEN), z, beta, noise)
    return tuning._replace(chosen=valued[tuning.chosen])


def _wiggles(
    units: Float[Array, "blocks m d"], pulls: Float[Array, "blocks m"], used: Array, unit: Array
) -> Array:
    """Only the first blocks are `used`, so one compiled program serves any number of nodes."""

    def add(block: Array, total: Array) -> Array:
        return total + _matern(_squares(unit, units[block]), jnp) @ pulls[block]

    return lax.fori_loop(0, used, add, jnp.zeros(()))


class Doubts(NamedTuple):
    """Standard errors of beta at some points, and the nearest node to each."""

    interpolation: Vector
    sampling: Vector
    unread: Vector
    nearest: Int[np.ndarray, " n"]


class Surface:
    def __init__(self, atlas: Atlas, tuning: Tuning) -> None:
        nodes, self.tuning = atlas.nodes, tuning
        self.z, beta, noise = (part[tuning.chosen] for part in nodes[:3])
        noise, self.level = np.maximum(noise, _LEAST_NOISE), np.median(beta)
        self.whitener = _whitener(tuning, self.z, noise)
        self.pulls = self.whitener.T @ (self.whitener @ (beta - self.level))
        self.white_noise = self.whitener @ noise
        self.real = np.flatnonzero(nodes.kind != Kind.NO_DISTRIBUTION)
        self.tree = scipy.spatial.KDTree(self._unit(nodes.z[self.real]))
        self.excess, self.unread = self._misses(atlas)

    def _unit(self, z: Points) -> Points:
        return (z - self.tuning.focus.centre) / self.tuning.lengths

    def __call__(self, z: Points) -> Vector:
        padding, used = (0, _MOST_CHOSEN - len(self.z)), np.asarray(-(-len(self.z) // _BLOCK))
        units = np.pad(self._unit(self.z), (padding, (0, 0))).reshape(-1, _BLOCK, z.shape[1])
        pulls = np.pad(self.tuning.amplitude**2 * self.pulls, padding).reshape(-1, _BLOCK)
        wiggles = map_padded(eqx.Partial(_wiggles, units, pulls, used), self._unit(z), 64)
        slopes = self.pulls @ (self.z - self.tuning.focus.centre)
        return self.level + self.pulls.sum() + wiggles + (z - self.tuning.focus.centre) @ slopes

    def _claimed(self, z: Points) -> tuple[Vector, Vector]:
        """The fit's own variance, and the nodes' sampling error, which they have in common."""
        white = self.whitener @ _covariance(self.tuning, self.z, z)
        variance = np.maximum(_variance(self.tuning, z) - np.einsum("mn,mn->n", white, white), 0)
        return variance, np.abs(self.white_noise @ white)

    def _misses(self, atlas: Atlas) -> tuple[Vector, Vector]:
        """At each real node: squared misses over those claimed; and the doubt if it is unread."""
        z, beta, noise, kind, _ = (part[self.real] for part in atlas.nodes)
        miss, valued = beta - self(z), kind == Kind.VALUE
        ratios = miss**2 / (self._claimed(z)[0] + np.fmax(noise, _LEAST_NOISE) ** 2)
        ratios[np.searchsorted(self.real, self.tuning.chosen)] = self.pulls**2 / (
            self.whitener**2
        ).sum(axis=0)
        # Unlike scattered nodes, a grid's hide one another's misses and lie in few directions.
        scattered = valued & (self.real >= len(atlas.weights))
        weights = scattered * self.tuning.focus.relevance(z)
        overall = weights @ np.where(valued, ratios, 0) / max(weights.sum(), 1e-300)

        units, count = self.tree.data, min(_NEIGHBOURS, valued.sum())
        nearby = ratios[valued][scipy.spatial.KDTree(units[valued]).query(units, count)[1]].mean(
            axis=1
        )
        unread = np.select([kind == k for k in _DOUBT], list(_DOUBT.values()))
        past_limit = np.select([kind == Kind.LOWER_LIMIT, kind == Kind.UPPER_LIMIT], [miss, -miss])
        return np.maximum(nearby, max(overall, 1.0)), unread + np.maximum(past_limit, 0)

    def doubts(self, z: Points) -> Doubts:
        variance, sampling = self._claimed(z)
        nearest = self.tree.query(self._unit(z))[1]
        interpolation = np.sqrt(self.excess[nearest] * (variance + sampling**2) - sampling**2)
        return Doubts(interpolation, sampling, self.unread[nearest], self.real[nearest])


def fit_surface(atlas: Atlas, focus: Focus) -> Surface | None:
    """None if too few nodes have a value."""
    with one_blas_thread():
        tuning = _tune(atlas, focus)
        return None if tuning is None else Surface(atlas, tuning)
