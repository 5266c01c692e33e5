"""The Bhattacharyya distance by `numpy.histogramdd`."""

import numpy as np


def histogram_distance(observed: np.ndarray, simulated: np.ndarray, bins: int) -> float:
    low = np.minimum(observed.min(axis=1), simulated.min(axis=1))
    high = np.maximum(observed.max(axis=1), simulated.max(axis=1))
    edges = np.linspace(low, high, bins + 1).T
    p, q = (np.histogramdd(sample.T, list(edges))[0] for sample in (observed, simulated))
    with np.errstate(divide="ignore"):
        return -np.log(np.sqrt(p * q).sum() / np.sqrt(observed.shape[1] * simulated.shape[1]))
