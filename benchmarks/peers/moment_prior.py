"""The uniform prior of two staircases and their correlation, in NumPy."""

import numpy as np
from scipy import special


def _moments(z: np.ndarray) -> np.ndarray:
    """Uniform over the first four moments that [0, 1] allows, from four normal scores a row.

    Each moment's place in the range that the earlier ones leave is an independent beta variable.
    """
    orders = np.arange(4.0, 0, -1)
    mean, second, third, fourth = special.betaincinv(orders, orders, special.ndtr(z)).T
    variance = second * mean * (1 - mean)
    std = np.sqrt(variance)
    least, most = std / mean - mean / std, (1 - mean) / std - std / (1 - mean)
    skewness = least + third * (most - least)
    room = (skewness - least) * (most - skewness) / (1 - second)
    return np.column_stack([mean, variance, skewness, 1 + skewness**2 + fourth * room])


def unknowns_from_normal(z: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Each input's moments on [0, 1] and their correlation, from nine normal scores a row."""
    return [_moments(z[:, :4]), _moments(z[:, 4:8])], 2 * special.ndtr(z[:, 8]) - 1
