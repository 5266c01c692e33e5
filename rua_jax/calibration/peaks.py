"""The most probable point of a sample, and cuts through its marginal densities."""

import numpy as np
from jaxtyping import Float

_MOST_POINTS = 2000
_NEIGHBOUR_SHARE = 0.15
_MEAN_SHIFTS = 30
_GRID = 512


def densest_points(
    samples: Float[np.ndarray, "n d"],
) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
    """The joint mode, by mean shift with a kernel fitted to it, and the sample nearest to it.

    The marginal modes will not do: they may belong to different modes of the joint density.
    """
    from scipy.spatial.distance import cdist

    samples = samples[:: -(-len(samples) // _MOST_POINTS)]
    spread = samples.std(axis=0)
    unit = (samples - samples[0]) / np.where(spread > 0, spread, 1.0)
    count = max(2, round(_NEIGHBOUR_SHARE * len(samples)))
    distances = cdist(unit, unit)
    densest = np.partition(distances, count - 1, axis=1)[:, count - 1].argmin()
    weights = 1.0 * (distances[densest] <= np.sort(distances[densest])[count - 1])
    # For a normal mode the kernel settles at 0.7 of its width, or wide enough to keep half of the
    # samples effective. A narrower one would close in on noise.
    widening = max(1.5, (1 - 0.5 ** (2 / unit.shape[1])) ** -0.5)
    for _ in range(_MEAN_SHIFTS):
        offsets = unit - np.average(unit, axis=0, weights=weights)
        variances = widening * np.average(offsets**2, axis=0, weights=weights) + 1e-30
        closeness = -0.5 * (offsets**2 / variances).sum(axis=1)
        weights = np.exp(closeness - closeness.max())
    mode = np.average(samples, axis=0, weights=weights)
    return np.clip(mode, samples.min(axis=0), samples.max(axis=0)), samples[weights.argmax()]


def bandwidth(values: Float[np.ndarray, " n"]) -> float:
    """Silverman's rule."""
    quartiles = np.ptp(np.quantile(values, [0.25, 0.75])) / 1.349
    return 0.9 * min(values.std(), quartiles or np.inf) * len(values) ** -0.2


def alpha_cut(values: Float[np.ndarray, " n"], alpha: float) -> tuple[float, float]:
    """The least interval that holds every point whose density is alpha times the peak or more."""
    low, high = values.min(), values.max()
    if low == high or alpha == 0:
        return low, high
    # Quantiles as the grid put its points where the mass is, whatever the tails do.
    grid = np.union1d(np.quantile(values, np.linspace(0, 1, _GRID)), np.linspace(low, high, _GRID))
    width = bandwidth(values)
    # Reflection at the ends keeps a mode on a bound from being halved.
    mirrored = np.concatenate([values, 2 * low - values, 2 * high - values])
    density = np.array([np.exp(-0.5 * ((point - mirrored) / width) ** 2).sum() for point in grid])
    kept = grid[density >= alpha * density.max()]
    return kept[0], kept[-1]
