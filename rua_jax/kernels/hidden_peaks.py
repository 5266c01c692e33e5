"""Narrow modes of a posterior, which tempering passes over while it follows a broad one.

Many points of the prior are scanned, and those that beat their neighbours climb to their peaks.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from rua_jax.kernels.index_laws import Vector, effective_count
from rua_jax.kernels.tempered_importance import (
    Points,
    Proposal,
    Scorer,
    blend,
    defended,
    even_scores,
    fit_normal,
    normalised,
)

_SCANNED, _COMPARED, _CLIMBERS, _TRIALS, _STEPS, _REFITS = 2**16, 4096, 16, 48, 40, 4
_WEIGHED = 4096
_OFFSETS = np.geomspace(1e-8, 2, 36)
# A peak is hidden if a point on it would weigh this many times the average.
_HEAVY = 30
Height = Callable[[Points], Vector]


def _starts(height: Height, dimension: int, seed: tuple[int, ...]) -> Points:
    from scipy.spatial import KDTree

    points = 1.2 * even_scores(seed, dimension, _SCANNED)[:, 1:]
    heights = height(points)
    order = np.argsort(-heights)[:_COMPARED]
    points = points[order[heights[order] > -np.inf]]
    if len(points) < 2:
        return points
    # The points are in order of height, so a lower number is a better neighbour.
    neighbours = KDTree(points).query(points, 2 * dimension + 5, eps=1)[1]
    return points[neighbours.min(axis=1) == np.arange(len(points))][:_CLIMBERS]


def _climb(height: Height, points: Points) -> Points:
    """By random steps, whose length follows that of the last step to succeed."""
    rng, rows = np.random.default_rng(0), np.arange(len(points))
    strides, lengths = np.full(len(points), 0.05), np.geomspace(0.1, 3, _TRIALS)
    lengths[0] = 0
    for _ in range(_STEPS):
        steps = rng.normal(size=(len(points), _TRIALS, points.shape[1])) * lengths[:, None]
        trials = points[:, None] + strides[:, None, None] * steps
        best = height(trials.reshape(-1, points.shape[1])).reshape(-1, _TRIALS).argmax(axis=1)
        points, strides = trials[rows, best], strides * np.maximum(lengths[best], 0.3) ** 0.7
    return points


def _normal_at(height: Height, peak: Vector) -> Proposal:
    """As wide along each axis as the peak stays within a factor of e."""
    steps = np.multiply.outer(np.outer([1, -1], _OFFSETS), np.eye(len(peak)))
    heights = height(np.concatenate([peak[None], peak + steps.reshape(-1, len(peak))]))
    high = (heights[1:] > heights[0] - 1).reshape(steps.shape[:3]).cumprod(axis=1).sum(axis=1)
    widths = _OFFSETS[np.maximum(high.max(axis=0) - 1, 0)]
    return Proposal(np.ones(1), peak[None], np.diag(widths)[None])


def with_hidden_peaks(score: Scorer, proposal: Proposal, seed: tuple[int, ...]) -> Proposal:
    def height(points: Points) -> Vector:
        return np.add(*score(points)) - (points**2).sum(axis=1) / 2

    def weigh(source: Proposal) -> tuple[Points, Vector]:
        points, log_ratios = source.draw(even_scores(seed, dimension, _SCANNED)[:_WEIGHED])
        return points, log_ratios + np.add(*score(points))

    dimension = proposal.means.shape[1]
    if not len(starts := _starts(height, dimension, seed)):
        return proposal
    peaks, usual = _climb(height, starts), logsumexp(weigh(proposal)[1]) - np.log(_WEIGHED)
    heights = height(peaks)
    for peak, top in sorted(zip(peaks, heights, strict=True), key=lambda pair: -pair[1]):
        if top - logsumexp(proposal.log_parts(peak[None])) < usual + np.log(_HEAVY):
            continue
        own = _normal_at(height, peak)
        for _ in range(_REFITS):
            points, log_weights = weigh(own.widened(1.5))
            weights = normalised(log_weights)
            # Far points of another mode must not pull it away.
            weights = np.minimum(weights, np.quantile(weights, 0.98))
            if effective_count(weights) > 5 * dimension:
                own = fit_normal(points, weights)
        proposal = blend((0.7, proposal), (0.3, defended(own)))
    return proposal
