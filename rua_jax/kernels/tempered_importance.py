"""Importance sampling of a posterior on the prior's normal scores, from scrambled Sobol points.

A mixture of normals follows the posterior as the likelihood is tempered in. Unlike a Markov chain's
draws, the final points are evenly spread, so a few thousand give close averages.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from rua_jax.kernels.index_laws import Vector, effective_count

Points = Float[np.ndarray, "n dimension"]
# The log prior weights and the log likelihoods of some points.
Scorer = Callable[[Points], tuple[Vector, Vector]]

_MOST_STAGES, _MOST_POINTS, _STAGE_POINTS = 150, 2**17, 2**15
_COMPONENTS, _EM_STEPS, _EM_POINTS = 6, 12, 1024
# With fewer effective points than this share, one normal does not describe the posterior.
_WELL_FITTED = 0.35


class Proposal(NamedTuple):
    shares: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components dimension"]
    factors: Float[np.ndarray, "components dimension dimension"]

    @classmethod
    def prior(cls, dimension: int) -> "Proposal":
        return cls(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])

    def widened(self, factor: float) -> "Proposal":
        return self._replace(factors=factor * self.factors)

    def turned(self, function: Callable[[Points], Vector]) -> "Proposal":
        """The same density, with each component's first axis along the slope of `function`.

        Sobol points are most even on that axis, which makes the function's quantiles far closer.
        """
        count, dimension = self.means.shape
        steps = np.stack([self.factors, -self.factors]).swapaxes(2, 3)
        ends = function((self.means[:, None] + steps).reshape(-1, dimension))
        slopes = np.subtract(*ends.reshape(2, count, dimension, 1))
        axes = np.concatenate([slopes, np.broadcast_to(np.eye(dimension), self.factors.shape)], 2)
        return self._replace(factors=self.factors @ np.linalg.qr(axes)[0])

    def log_parts(self, points: Points) -> Float[np.ndarray, "components n"]:
        """Each component's share times its density, without the normal constant."""
        unit = np.linalg.inv(self.factors) @ (points.T.copy() - self.means[:, :, None])
        scales = np.log(self.shares) - np.linalg.slogdet(self.factors)[1]
        return scales[:, None] - np.einsum("kdn,kdn->kn", unit, unit) / 2

    def draw(self, even: Points) -> tuple[Points, Vector]:
        """The points that `even_scores` stand for, and the log of the prior's density over ours."""
        chosen = np.searchsorted(ndtri(self.shares.cumsum()[:-1].clip(max=1)), even[:, 0])
        points = np.empty_like(even[:, 1:])
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            own = np.flatnonzero(chosen == k)
            points[own] = mean + even[own, 1:] @ factor.T
        parts = self.log_parts(points)
        top = parts.max(axis=0)
        density = top + np.log(np.exp(parts - top).sum(axis=0))
        return points, -np.einsum("nd,nd->n", points, points) / 2 - density


def blend(*parts: tuple[float, Proposal]) -> Proposal:
    shares, means, factors = zip(*((w * p.shares, *p[1:]) for w, p in parts), strict=True)
    total = np.concatenate(shares)
    return Proposal(total / total.sum(), np.concatenate(means), np.concatenate(factors))


class EvenScores:
    """One scrambled Sobol sequence, as normal scores."""

    def __init__(self, seed: tuple[int, ...], dimension: int) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(dimension, bits=52, rng=np.random.default_rng(seed))

    def next(self, count: int) -> Points:
        return ndtri(self._engine.random(count) + 2.0**-53)


@functools.lru_cache(maxsize=8)
def even_scores(seed: tuple[int, ...], dimension: int, count: int) -> Points:
    """With a first column that picks the component. `count` is a power of two."""
    return EvenScores(seed, dimension + 1).next(count)


def normalised(log_weights: Vector) -> Vector:
    """Zeros if every weight is."""
    if (top := log_weights.max()) == -np.inf:
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - top)
    return weights / weights.sum()


def fair_picks(weights: Vector, count: int, seed: int = 0) -> Int[np.ndarray, " count"]:
    """Systematic resampling in a shuffled order: even strides along Sobol points are biased."""
    order = np.random.default_rng(seed).permutation(len(weights))
    totals = weights[order].cumsum()
    return order[np.searchsorted(totals, totals[-1] * (np.arange(count) + 0.5) / count)]


def _normal_fit(points: Points, weights: Vector) -> tuple[Vector, Points]:
    mean = weights @ points
    offsets = points - mean
    return mean, (offsets.T * weights) @ offsets


def _factor(covariance: Points, mean: Vector) -> Points:
    rounding = 1e-12 * np.diag(covariance) + (1e-15 * (1 + np.abs(mean))) ** 2
    return np.linalg.cholesky(covariance + np.diag(rounding))


def fit_normal(points: Points, weights: Vector) -> Proposal:
    mean, covariance = _normal_fit(points, weights / weights.sum())
    return Proposal(np.ones(1), mean[None], _factor(covariance, mean)[None])


def _fit_mixture(points: Points, weights: Vector, start: Proposal | None) -> Proposal:
    """Expectation-maximisation, from `start` or from centres that lie far apart."""
    picks, copies = np.unique(fair_picks(weights, _EM_POINTS), return_counts=True)
    points, weights = points[picks], copies / _EM_POINTS
    size, dimension = effective_count(weights), points.shape[1]
    if start is None:
        whole = fit_normal(points, weights)
        unit = (points - whole.means) @ np.linalg.inv(whole.factors[0]).T
        gaps, centres = np.full(len(points), 1e9), []
        for chance in np.random.default_rng(0).random(_COMPONENTS):
            totals = (weights * gaps).cumsum()
            centres.append(np.searchsorted(totals, chance * totals[-1]))
            gaps = np.minimum(gaps, ((unit - unit[centres[-1]]) ** 2).sum(axis=1))
        factors = 0.6 * whole.factors.repeat(_COMPONENTS, axis=0)
        start = Proposal(np.full(_COMPONENTS, 1 / _COMPONENTS), points[centres], factors)
    for _ in range(_EM_STEPS):
        parts = start.log_parts(points)
        claims = np.exp(parts - parts.max(axis=0))
        claims *= weights / claims.sum(axis=0)
        claims = claims[claims.sum(axis=1) * size >= min(1.0, size / (2 * _COMPONENTS))]
        masses = claims.sum(axis=1)
        fits = [_normal_fit(points, own / mass) for own, mass in zip(claims, masses, strict=True)]
        # A component with few points borrows the shape of the others.
        pooled = sum(mass * covariance for mass, (_, covariance) in zip(masses, fits, strict=True))
        borrowed = (dimension + 1) / (dimension + 1 + masses * size)
        factors = [
            _factor((1 - share) * covariance + share * pooled, mean)
            for share, (mean, covariance) in zip(borrowed, fits, strict=True)
        ]
        start = Proposal(masses / masses.sum(), np.array([m for m, _ in fits]), np.array(factors))
    return start


def defended(core: Proposal) -> Proposal:
    """A light mode keeps its samples, and wide components bound the weights."""
    core = core._replace(shares=core.shares**0.5 / (core.shares**0.5).sum())
    dimension = core.means.shape[1]
    snug, wide = (1 + excess / max(dimension, 4) ** 0.5 for excess in (0.2, 1.6))
    return blend(
        (0.75, core.widened(snug)),
        (0.21875, core.widened(wide)),
        (1 / 32, Proposal.prior(dimension)),
    )


def _tempered(base: Vector, log_likelihood: Vector, power: float) -> Vector:
    possible = log_likelihood > -np.inf
    return normalised(
        np.where(possible, base + power * np.where(possible, log_likelihood, 0.0), -np.inf)
    )


def _next_power(base: Vector, log_likelihood: Vector, power: float, wanted: float) -> float:
    """The highest that leaves `wanted` effective points, found on a logarithmic scale."""
    if effective_count(_tempered(base, log_likelihood, 1.0)) >= wanted:
        return 1.0
    low, high = np.log(max(power, 1e-40)), 0.0
    while high - low > 0.02:
        middle = (low + high) / 2
        enough = effective_count(_tempered(base, log_likelihood, np.exp(middle))) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return max(power, float(np.exp(low)))


class Adapted(NamedTuple):
    """`possible` counts the last stage's points of nonzero weight. Power 1 is the posterior."""

    proposal: Proposal
    power: float
    possible: int


def adapt(score: Scorer, dimension: int, seed: tuple[int, ...]) -> Adapted:
    usual = count = 1024 if dimension <= 2 else 2048 if dimension <= 12 else 8192
    fewest = 40 + 12 * dimension
    prior = Proposal.prior(dimension)
    proposal = blend((0.75, prior), (0.25, prior.widened(1 + 2 / max(dimension, 2) ** 0.5)))
    power, mixture, stalls, possible = 0.0, None, 0, 0
    for stage in range(_MOST_STAGES):
        even = even_scores(seed, dimension, max(count, _STAGE_POINTS))
        first = stage * count % len(even)
        points, base = proposal.draw(even[first : first + count])
        log_prior_weights, log_likelihood = score(points)
        base += log_prior_weights
        log_likelihood = log_likelihood - max(log_likelihood.max(), -1e300)
        weights = _tempered(base, log_likelihood, power)
        effective, possible = effective_count(weights), int((weights > 0).sum())
        if effective < fewest and count < _MOST_POINTS:
            count *= 2
            if power == 0 or effective < fewest / 4:
                continue
        if possible <= dimension + 1:
            break
        fitted = effective >= _WELL_FITTED * count
        if power == 1 and (fitted or (stalls := stalls + 1) > 3):
            break
        reached = power
        power = _next_power(base, log_likelihood, power, max(effective / 4, fewest))
        weights = _tempered(base, log_likelihood, power)
        if mixture is not None or not fitted:
            mixture = _fit_mixture(points, weights, mixture if fitted else None)
        proposal = defended(mixture or fit_normal(points, weights))
        if fitted and power > reached:
            count = usual
    return Adapted(proposal, power, possible)
