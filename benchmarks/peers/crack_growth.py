"""The crack-growth example's Bhattacharyya likelihood, in NumPy and quadprog."""

import numpy as np
from scipy import special

from benchmarks.peers.binning import histogram_distance
from benchmarks.peers.staircase import StaircaseProgramme
from rua_jax.examples.crack_growth import model as crack_growth


class CrackGrowthLikelihood:
    """The Bhattacharyya likelihood of the example, vectorised over each particle's simulations."""

    def __init__(
        self, supports: list, observed: np.ndarray, scores: np.ndarray, bins: int, width: float
    ) -> None:
        self.supports, self.observed, self.bins, self.width = supports, observed, bins, width
        self.first, self.scores = special.ndtr(scores[0]), scores
        self.programme = StaircaseProgramme(50)
        self.edges = [np.linspace(low, high, 51) for low, high in supports]
        steps, intensities = zip(
            *(crack_growth.quadrature(*ends) for ends in ((9, 20), (20, 49.8))), strict=True
        )
        self.log_intensities = np.log(np.concatenate(intensities) / 13)[:, None]
        self.weights = np.array([np.concatenate([steps[0], 0 * steps[1]]), np.concatenate(steps)])

    def __call__(self, moments: list[np.ndarray], correlations: np.ndarray) -> np.ndarray:
        """`moments` are those of each input scaled to [0, 1]."""
        masses = np.maximum([self.programme.solve(part) for part in moments], 0)
        totals = np.pad(masses.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        values = np.full(len(correlations), -np.inf)
        for k in np.flatnonzero(np.isfinite(totals[:, :, -1]).all(axis=0)):
            r = correlations[k]
            second = special.ndtr(r * self.scores[0] + np.sqrt(1 - r * r) * self.scores[1])
            log_rate = np.interp(self.first, totals[0, k], self.edges[0])
            exponent = np.interp(second, totals[1, k], self.edges[1])
            lives = self.weights @ np.exp(-log_rate - exponent * self.log_intensities)
            values[k] = -((histogram_distance(self.observed, lives, self.bins) / self.width) ** 2)
        return values
