"""The greatest tail probabilities, and so the extreme quantiles, that moments allow."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

from rua_jax.kernels.moment_limits import Limits, Nodes, anchors, cells_beside, split_cells
from rua_jax.kernels.moment_programme import UPPER, Unsolved, solve_at
from rua_jax.kernels.special import Values

Polynomials = Float[np.ndarray, "n order"]

# Standard scores: where the programmes are dense, where they stop, and where grid and table stop.
_BODY, _LAST_KNOT, _FARTHEST = 5.0, 1e3, 1e6
_BODY_KNOTS, _TAIL_KNOTS, _NODES, _TABLE_POINTS = 64, 12, 201, 2**13 + 1
# Shares of the bound spent on making a polynomial rise towards an open end.
_LIFTS = (1e-9, 1e-6, 1e-3)
_ROUNDING = 1e-10


def least_quantile(p: Values, q: Values, means: Any, stds: Any, low: Any, high: Any) -> Values:
    """Eq 8 of Wang, Zhang and Beer (2018), inverted, and at its least over ranges of the moments.

    q is 1 - p. The ends may be infinite.
    """
    width = high - low

    def at(mean: Any) -> Values:
        room, odds = high - mean, jnp.sqrt(q) / jnp.sqrt(p)
        # More spread lowers the quantile until the balancing atom reaches the upper end.
        std = jnp.clip(room * odds, *stds)
        three_atoms = (std**2 / width - q * room) / (p - room / width)
        return mean + jnp.where(std <= room * odds, -std * odds, three_atoms)

    bounded = jnp.isfinite(width)
    share = jnp.minimum(2 * stds[0] / width, 1.0)
    margin = jnp.where(bounded, width / 2 * share**2 / (1 + jnp.sqrt(1 - share**2)), 0.0)
    least, most = jnp.clip(low + margin, *means), jnp.clip(high - margin, *means)
    # With atoms at both ends, a greater mean can give a lesser quantile.
    turning = low + q * width + jnp.sqrt(jnp.maximum(stds[0] ** 2 - p * q * width**2, 0.0))
    turning = jnp.where(bounded, jnp.clip(turning, least, most), least)
    quantile = jnp.minimum(at(least), at(turning))
    # 0 / 0 comes only from a distribution that lies wholly at the two ends.
    return jnp.clip(jnp.where(jnp.isnan(quantile), low, quantile), low, high)


def _stretched(low: float, high: float, count: int) -> Nodes:
    inner = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), count))[1:-1]
    return np.concatenate([[low], inner, [high]])


def _dual(limits: Limits, nodes: Nodes, threshold: float) -> Float[np.ndarray, " order"]:
    """A polynomial that is at least 0 at the nodes, and at least 1 from the threshold on."""
    nodes, coefficients = np.union1d(nodes, threshold), np.eye(limits.order + 1)[0]
    for _ in range(2):
        try:
            found = solve_at(limits, 0.0, 1.0, nodes, 1.0 * (nodes >= threshold), UPPER)
        except Unsolved:
            found = None
        if found is None:
            break
        coefficients = found.coefficients
        nodes = split_cells(nodes, cells_beside(nodes, nodes[found.weights > 0]), 8)
    return coefficients


def _turning_points(duals: Polynomials) -> Float[np.ndarray, "n k"]:
    slopes = polynomial.polyder(duals, axis=1)
    degree, floor = slopes.shape[1] - 1, 1e-14 * np.abs(duals).max(axis=1)
    leading = np.where(slopes[:, -1] == 0, floor + np.finfo(float).tiny, slopes[:, -1])
    companion = np.tile(np.eye(degree, k=-1), (len(duals), 1, 1))
    companion[:, :, -1] = -slopes[:, :-1] / leading[:, None]
    rough = polished = np.linalg.eigvals(companion).real
    curvatures = polynomial.polyder(slopes, axis=1)
    for _ in range(3):
        step = _values(slopes, polished) / _values(curvatures, polished)
        polished = polished - np.where(np.isfinite(step), step, 0.0)
    return np.hstack([rough, polished])


def _values(polynomials: Polynomials, points: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    return polynomial.polyval(points.T, polynomials.T, tensor=False).T


def _greatest_mean(limits: Limits, duals: Polynomials) -> Nodes:
    moments = np.array([(1, 1), (0, 0), (1, 1), *limits.shape_ranges()])
    return (duals[:, :, None] * moments).max(axis=2).sum(axis=1)


def _markov(limits: Limits, duals: Polynomials, thresholds: Nodes) -> Nodes:
    """Markov's inequality for each polynomial, which holds between the nodes and beyond them."""
    ends = [end for end in (limits.low, limits.high) if np.isfinite(end)]
    points = np.column_stack([_turning_points(duals), thresholds, np.tile(ends, (len(duals), 1))])
    floor = _values(duals, points.clip(limits.low, limits.high)).min(axis=1)
    beyond = _values(duals, points.clip(thresholds[:, None], limits.high)).min(axis=1)
    rounding = _ROUNDING * np.abs(duals).sum(axis=1)
    bound = (_greatest_mean(limits, duals) - floor + rounding) / (beyond - floor)
    sound = (beyond > floor) & (bound >= 0)
    for end in (limits.low, limits.high):
        sound &= np.isfinite(end) | (duals[:, -1] * np.sign(end) ** limits.order > 0)
    return np.where(sound, np.minimum(bound, 1.0), 1.0)


@functools.lru_cache(maxsize=32)
def upper_tail(limits: Limits) -> tuple[Nodes, Nodes]:
    """Thresholds t, and bounds on P(Z >= t) for a Z of mean 0 and standard deviation 1.

    A programme's own optimum is too low, since its grid leaves distributions out. Its dual gives
    a true bound, and so does a blend of two duals at the thresholds between theirs.
    """
    if limits.order == 3 and np.isinf(limits.low) and np.isinf(limits.high):
        # A vanishing mass far out supplies any skewness.
        limits = limits._replace(skewness=None)
    finite = limits._replace(low=max(limits.low, -_FARTHEST), high=min(limits.high, _FARTHEST))
    first, body = max(finite.low, -_BODY), min(finite.high, _BODY)
    far = _stretched(finite.low, finite.high, _NODES // 2)
    nodes = np.unique(np.concatenate([_stretched(first, body, _NODES), far, anchors(finite)]))
    tail = np.geomspace(body, min(finite.high, _LAST_KNOT), _TAIL_KNOTS if body == _BODY else 1)
    knots = np.union1d(_stretched(first, body, _BODY_KNOTS), tail.clip(body, finite.high))
    duals = np.array([_dual(finite, nodes, knot) for knot in knots])

    thresholds = np.union1d(_stretched(first, finite.high, _TABLE_POINTS), knots)
    before = np.searchsorted(knots, thresholds, side="right") - 1
    blend = np.column_stack([np.interp(thresholds, knots, column) for column in duals.T])
    top = np.eye(limits.order + 1)[-1] * (1 if np.isinf(limits.high) else (-1) ** limits.order)
    bounds = np.ones(len(thresholds))
    for chosen in (blend, duals[before], duals[np.minimum(before + 1, len(knots) - 1)]):
        size = np.abs(_greatest_mean(limits, chosen))[:, None]
        for lift in _LIFTS if np.isinf(limits.high - limits.low) else (0.0,):
            with np.errstate(all="ignore"):
                bounds = np.minimum(bounds, _markov(limits, chosen + lift * size * top, thresholds))
    return thresholds, np.minimum.accumulate(bounds)
