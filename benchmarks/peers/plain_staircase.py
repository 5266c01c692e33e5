"""The staircase solve by SciPy alone: slow, but a reference that is always installed."""

import numpy as np
from scipy import optimize

# So heavy a weight on the moments leaves them exact to about ten digits.
_WEIGHT = 1e6


def _masses(moments: np.ndarray, bins: int) -> np.ndarray:
    (mean, variance, skewness, kurtosis), powers = moments, np.arange(1, 6)[:, None]
    edges = (np.linspace(0, 1, bins + 1) - mean) / np.sqrt(variance)
    rows = np.diff(edges**powers) / powers / np.diff(edges)
    wanted = np.array([1, 0, 1, skewness, kurtosis])
    system, sides = np.vstack([_WEIGHT * rows, np.eye(bins)]), np.pad(_WEIGHT * wanted, (0, bins))
    masses = optimize.nnls(system, sides, maxiter=100 * bins)[0]
    return masses if np.allclose(rows @ masses, wanted, atol=1e-6) else np.full(bins, np.nan)


def masses_by_scipy(moments: np.ndarray, bins: int = 50) -> np.ndarray:
    """A row of masses on [0, 1] for each row of moments; NaN where there are none."""
    return np.array([_masses(row, bins) for row in moments])
