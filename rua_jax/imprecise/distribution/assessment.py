"""The distribution of beta over a cloud of the unknowns, and how far its figures may be out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.special import log_ndtr, ndtr, ndtri

from rua_jax.imprecise.distribution.atlas import Atlas
from rua_jax.imprecise.distribution.knowledge import Cloud, Sampler
from rua_jax.imprecise.distribution.surface import Doubts, Focus, Surface
from rua_jax.kernels.index_laws import (
    IndexLaw,
    ShiftedLognormal,
    Vector,
    WeightedSample,
    effective_count,
)
from rua_jax.kernels.resampling import spread_picks
from rua_jax.kernels.tempered_importance import blend, fit_normal

_Indices = Int[np.ndarray, " probes"]
_Shifts = Float[np.ndarray, "2 scores"]

# The quantiles of pf that, with its mean, must be within the tolerance.
_JUDGED = np.array([0.5, 0.75, 0.9, 0.95])
# Errors are kept at these normal scores of beta's quantiles, as twice the standard error.
SCORES, _WINDOW, _COVERAGE = np.linspace(-4.5, 4.5, 61), 5, 2.0
_FIRST_POINTS, _MOST_POINTS, _BLOCKS, _PROBES, _MOST_TILTS = 4096, 2**17, 8, 192, 4
# Shares of the tolerance for the cloud's noise, and for putting a formula in the samples' place.
_FOR_INTEGRATION, _FOR_FORMULA = 0.25, 0.1


class Errors(NamedTuple):
    """Relative errors of pf: the worst of the judged figures, in all and by cause.

    `shifts` say how far beta's quantiles at `SCORES` may be too high, and too low.
    """

    total: float
    interpolation: float
    sampling: float
    unread: float
    integration: float
    shifts: _Shifts

    @classmethod
    def unknown(cls) -> "Errors":
        return cls(np.nan, np.nan, np.nan, np.nan, np.nan, np.full((2, len(SCORES)), np.nan))


def _pf_range(law: IndexLaw, shifts: _Shifts, q: ArrayLike) -> tuple[Any, Any]:
    """The logarithms of the least and the most that a quantile of pf may be."""
    beta, score = law.quantile(1 - np.asarray(q)), -ndtri(q)
    down, up = (np.interp(score, SCORES, own, 50.0, 50.0) for own in shifts)
    return log_ndtr(-beta - up), log_ndtr(-beta + down)


def range_across_gaps(law: IndexLaw, shifts: _Shifts, q: ArrayLike) -> tuple[Any, Any]:
    """`_pf_range`, and both sides of a gap between modes that a slight change of level crosses."""
    levels = np.asarray(q)
    slight = 0.03 * np.minimum(np.minimum(levels, 1 - levels), 0.1)
    below, above = levels - slight, levels + slight
    crossed = law.quantile(1 - below) > law.quantile(1 - above) + law.std / 4
    below, above = (np.where(crossed, end, levels) for end in (below, above))
    return _pf_range(law, shifts, below)[0], _pf_range(law, shifts, above)[1]


def quantile_error(
    law: IndexLaw, shifts: _Shifts, q: ArrayLike, ranges: Callable = _pf_range
) -> Any:
    (low, high), middle = ranges(law, shifts, q), log_ndtr(-law.quantile(1 - np.asarray(q)))
    with np.errstate(all="ignore"):
        return np.maximum(np.expm1(high - middle), -np.expm1(low - middle))


def disagreement(law: IndexLaw, reference: IndexLaw) -> float:
    """The largest relative difference between their judged figures."""
    first, second = (
        np.append(ndtr(-own.quantile(1 - _JUDGED)), own._pf_moment(1)) for own in (law, reference)
    )
    return float(np.abs(first / np.maximum(second, 1e-300) - 1).max())


class Assessment(NamedTuple):
    """`stakes` weigh the cloud by probability and by pf alike. The `probes` stand for it where
    errors are taken, and `needs` says how much a node at each would help."""

    cloud: Cloud
    betas: Vector
    law: IndexLaw
    errors: Errors
    nan_share: float
    stakes: Vector
    probes: _Indices
    needs: Vector
    nearest: _Indices

    @property
    def focus(self) -> Focus:
        return Focus.of(self.cloud.z, self.stakes)

    def searched(self, atlas: Atlas) -> bool:
        return atlas.vouches_for(self.stakes @ self.cloud.z, self.law._pf_moment(1))


def _smoothed(shifts: Any) -> Any:
    padded = np.pad(shifts, _WINDOW // 2, "edge")
    return np.convolve(padded, np.full(_WINDOW, 1 / _WINDOW), "valid")


def _integration_errors(betas: Vector, weights: Vector, risks: Vector) -> tuple[Vector, float]:
    """Of beta's quantiles and, relatively, of the mean pf: from the spread between blocks."""
    blocks = zip(*(np.array_split(part, _BLOCKS) for part in (betas, weights, risks)), strict=True)
    figures = [
        np.append(WeightedSample.of(values, own).quantile(ndtr(SCORES)), risk.sum() / own.sum())
        for values, own, risk in blocks
        if own.any()
    ]
    if len(figures) < _BLOCKS:
        return np.full(len(SCORES), 50.0), np.inf
    *by_level, of_mean = _COVERAGE * np.std(figures, axis=0, ddof=1) / _BLOCKS**0.5
    return _smoothed(np.array(by_level)), of_mean / risks.sum()


def _pf(betas: Vector) -> Vector:
    """Never zero, so that it can weigh points."""
    return ndtr(-np.minimum(betas, 25))


def _integrate(
    sampler: Sampler, surface: Surface, tolerance: float
) -> tuple[Cloud, Vector, WeightedSample, Vector, float]:
    """A cloud that is large enough, and covers the rare unknowns that may set the mean."""
    fixed, aim = sampler.knowledge.frozen is not None, _FOR_INTEGRATION * tolerance
    first, stop, tilts = 0, _FIRST_POINTS, 0
    parts: list[tuple[Any, ...]] = []
    while True:
        if not first:
            sampler.proposal, parts = sampler.proposal.turned(surface), []
        z, log_weights = sampler.weigh(first, stop)
        parts.append((z, log_weights, surface(z)))
        z, log_weights, betas = map(np.concatenate, zip(*parts, strict=True))
        cloud = Cloud.of(z, log_weights)
        sample, risks = WeightedSample.of(betas, cloud.weights), cloud.weights * _pf(betas)
        shifts, of_mean = _integration_errors(betas, cloud.weights, risks)
        worst = max(of_mean, quantile_error(sample, np.stack([shifts] * 2), _JUDGED).max())
        if fixed or worst <= aim or stop >= _MOST_POINTS:
            return cloud, betas, sample, shifts, of_mean
        if tilts < _MOST_TILTS and effective_count(risks) < effective_count(cloud.weights) / 8:
            clipped = np.minimum(risks, np.sort(risks[risks > 0])[-20 * sampler.dimension :][0])
            tilted = fit_normal(z, clipped).widened(1.2)
            sampler.proposal = blend((0.7, sampler.proposal), (0.3, tilted))
            first, tilts = 0, tilts + 1
        else:
            first, stop = stop, 2 * stop


def _describe(sample: WeightedSample, noise: Vector, tolerance: float) -> tuple[IndexLaw, Vector]:
    """Three moments if they describe the samples, else the samples; and what that shifts."""
    formula = ShiftedLognormal(sample.mean, sample.std, sample.skewness)
    gaps = np.abs(formula.quantile(ndtr(SCORES)) - sample.quantile(ndtr(SCORES)))
    alike = (gaps <= 0.02 * sample.std + noise)[np.abs(SCORES) < 2.5].all()
    if alike and disagreement(formula, sample) <= _FOR_FORMULA * tolerance:
        return formula, gaps
    return sample, np.zeros(len(SCORES))


def _pick_probes(cloud: Cloud, betas: Vector, stakes: Vector) -> tuple[_Indices, Vector]:
    """And their weights. The tails of beta and the outskirts get more than their share."""
    order, focus = np.argsort(betas), Focus.of(cloud.z, stakes)
    levels = cloud.weights[order].cumsum() - cloud.weights[order] / 2
    squares = (((cloud.z - focus.centre) / focus.scales) ** 2).sum(axis=1)
    chances = stakes * np.exp(np.minimum(squares / (4 * len(focus.centre) ** 0.5), 8))
    chances[order] /= np.maximum(np.minimum(levels, 1 - levels), 1e-5) ** 0.4
    probes, copies = np.unique(order[spread_picks(chances[order], _PROBES)], return_counts=True)
    weights = copies * cloud.weights[probes] / chances[probes]
    return probes, weights / weights.sum()


def _needs(betas: Vector, weights: Vector, error: Vector) -> Vector:
    raised = weights * _pf(betas - _COVERAGE * error)
    return error * (weights + raised / raised.sum())


def _lasting(atlas: Atlas, doubts: Doubts, needs: Vector) -> Vector:
    """The part of the interpolation error that is not averaged away.

    Misses of either sign cancel, as far as many scattered nodes lie within the posterior. The
    error is first raised by half, since a rough surface has more large misses than Kriging expects.
    """
    by_node = np.bincount(doubts.nearest, needs / needs.sum())[len(atlas.weights) :]
    witnesses = max(effective_count(by_node) * by_node.sum(), 1.0)
    error = 1.5 * doubts.interpolation
    # Large misses raise the mean pf whatever their sign.
    return error * np.minimum(np.maximum(2 / witnesses**0.5, 3 * error), 1)


def assess(atlas: Atlas, surface: Surface, sampler: Sampler, tolerance: float) -> Assessment:
    cloud, betas, sample, noise, noise_of_mean = _integrate(sampler, surface, tolerance)
    risks = cloud.weights * _pf(betas)
    stakes = (cloud.weights + risks / risks.sum()) / 2
    probes, weights = _pick_probes(cloud, betas, stakes)
    at_probes, doubts = betas[probes], surface.doubts(cloud.z[probes])
    probed_risks = weights * _pf(at_probes)

    def moved(error: Vector) -> tuple[_Shifts, float]:
        """If beta were out by this much everywhere at once: the shifts, and the worst relative
        error among the judged figures."""
        low, middle, high = (
            WeightedSample.of(at_probes + side * _COVERAGE * error, weights).quantile(ndtr(SCORES))
            for side in (-1, 0, 1)
        )
        shifts = np.stack([_smoothed(middle - low), _smoothed(high - middle)])
        of_mean = weights @ _pf(at_probes - _COVERAGE * error) / probed_risks.sum() - 1
        return shifts, float(max(of_mean, quantile_error(sample, shifts, _JUDGED).max()))

    needs = _needs(at_probes, weights, np.linalg.norm(doubts[:3], axis=0))
    causes = _lasting(atlas, doubts, needs), doubts.sampling, doubts.unread
    shifts, worst = moved(np.linalg.norm(causes, axis=0))
    interpolation, sampling, unread = (moved(own)[1] if own.any() else 0.0 for own in causes)
    law, gaps = _describe(sample, noise, tolerance)
    of_quantiles = quantile_error(sample, np.stack([noise] * 2), _JUDGED).max()
    # A quantile in the gap between two modes is ill-defined, so only `quantile` warns of that.
    if sampler.knowledge.frozen is None:
        of_quantiles = min(of_quantiles, _FOR_INTEGRATION * tolerance)
    integration = float(max(noise_of_mean, of_quantiles))
    total = math.hypot(worst, integration) + (0.0 if law is sample else disagreement(law, sample))
    shifts = np.hypot(shifts, noise) + gaps
    errors = Errors(total, interpolation, sampling, unread, integration, shifts)
    nan_share = float(probed_risks @ atlas.nodes.nan_share[doubts.nearest] / probed_risks.sum())
    return Assessment(cloud, betas, law, errors, nan_share, stakes, probes, needs, doubts.nearest)
