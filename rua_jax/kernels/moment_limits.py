"""What is known of a variable's moments and range, and whether any distribution has them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Range = tuple[float, float]
Nodes = Float[np.ndarray, " n"]

_ROUNDING = 1e-12
_SCANNED = 129


class Limits(NamedTuple):
    """Each moment lies in a closed range, which may be one point. The ends may be infinite."""

    mean: Range
    std: Range
    skewness: Range | None
    kurtosis: Range | None
    low: float
    high: float

    @property
    def order(self) -> int:
        return 4 if self.kurtosis else 3 if self.skewness else 2

    @property
    def linear(self) -> bool:
        """Whether one linear programme covers it. Moments about a moving mean are not linear."""
        return self.mean[0] == self.mean[1] and (self.order == 2 or self.std[0] == self.std[1])

    @property
    def open_ended(self) -> bool:
        return bool(np.isinf(self.high - self.low))

    def shape_ranges(self) -> list[Range]:
        """Of the standardised third and fourth moments, as far as `order` goes."""
        if self.kurtosis is None:
            return [self.skewness] if self.skewness else []
        most = np.sqrt(max(self.kurtosis[1] - 1, 0.0))
        return [self.skewness or (-most, most), self.kurtosis]

    def possible_means(self) -> Range:
        """Those far enough from the ends for the least standard deviation."""
        margin = 0.0
        if np.isfinite(half := (self.high - self.low) / 2):
            share = min(self.std[0] / half, 1.0)
            margin = half * share**2 / (1 + np.sqrt(1 - share**2))
        least, most = np.clip([self.low + margin, self.high - margin], *self.mean)
        return float(least), float(most)

    def widened(self, reach: float) -> "Limits":
        """With each open end put `reach` standard deviations from the mean."""
        low = self.low if np.isfinite(self.low) else self.mean[0] - reach * self.std[1]
        high = self.high if np.isfinite(self.high) else self.mean[1] + reach * self.std[1]
        return self._replace(low=low, high=high)

    def beyond(self, reach: float) -> float:
        """At most this probability is cut off by `widened`, by Markov's inequality."""
        if not self.open_ended:
            return 0.0
        return min(1 / reach**2, self.kurtosis[1] / reach**4 if self.kurtosis else 1.0)


class Witness(NamedTuple):
    """Moments within the limits that some distribution has."""

    mean: float
    std: float
    skewness: float


def witness(limits: Limits) -> Witness | str:
    """Or, if there is none, the condition that is broken."""
    if limits.std[1] <= 0 or limits.std[0] < 0:
        return "the standard deviation and the variance must be above 0"
    if limits.order > 2 and limits.std[0] == 0:
        return "with a skewness or kurtosis, the standard deviation must stay above 0"
    if limits.low >= limits.high:
        return "low must be below high"
    if limits.mean[1] <= limits.low or limits.mean[0] >= limits.high:
        return "the mean must lie between low and high"
    means = np.unique(np.linspace(*limits.possible_means(), _SCANNED))
    stds = np.unique(np.linspace(*limits.std, _SCANNED))
    mean, std = (axis.ravel() for axis in np.meshgrid(means, stds))
    room = (mean > limits.low) & (mean < limits.high)
    mean, std = mean[room], std[room]
    most = (mean - limits.low) * (limits.high - mean)
    if not (fits := std**2 <= most * (1 + _ROUNDING)).any():
        return (
            f"the variance cannot exceed (mean - low) (high - mean) = {most.max():.6g}, which is "
            f"a standard deviation of {np.sqrt(most.max()):.6g}"
        )
    if limits.order == 2:
        return Witness(mean[fits][0], std[fits][0], np.nan)
    with np.errstate(all="ignore"):
        return _shape_witness(limits, mean[fits], std[fits])


def _shape_witness(limits: Limits, mean: Nodes, std: Nodes) -> Witness | str:
    low, high = (limits.low - mean) / std, (limits.high - mean) / std
    least, most = low - 1 / low, high - 1 / high
    if limits.skewness:
        reach = f"[{least.min():.6g}, {most.max():.6g}]"
        least, most = np.maximum(least, limits.skewness[0]), np.minimum(most, limits.skewness[1])
        if not (least <= most + _ROUNDING).any():
            return f"between low and high, the skewness must lie in {reach}"
    fits, skewness = least <= most + _ROUNDING, least
    if limits.kurtosis:
        floor = 1 + np.clip(0.0, least, most) ** 2
        if not (allowed := fits & (floor <= limits.kurtosis[1] * (1 + _ROUNDING))).any():
            return (
                f"the kurtosis must be at least 1 + skewness^2 = {floor[fits].min():.6g} (a "
                "normal variable's is 3)"
            )
        limit = np.sqrt(max(limits.kurtosis[1] - 1, 0.0))
        least, most = np.maximum(least, -limit), np.minimum(most, limit)
        skewness, ceiling = _greatest_kurtosis(low, high, least, most)
        if not (fits := allowed & (ceiling * (1 + _ROUNDING) >= limits.kurtosis[0])).any():
            return f"between low and high, the kurtosis cannot exceed {ceiling[allowed].max():.6g}"
    chosen = np.flatnonzero(fits)[fits.sum() // 2]
    return Witness(mean[chosen], std[chosen], skewness[chosen])


def _greatest_kurtosis(low: Nodes, high: Nodes, least: Nodes, most: Nodes) -> tuple[Any, Any]:
    """The skewness that allows most, and how much: (z - low)(high - z)(z - c)^2 is not negative."""
    if not np.isfinite(high - low).all():
        return (least + most) / 2, np.full(len(low), np.inf)
    total, slack = low + high, np.maximum(-1 - low * high, _ROUNDING)
    skewness = np.clip(total * (1 + slack / 2), least, most)
    return skewness, total * skewness - low * high - (total - skewness) ** 2 / slack


def spaced(low: float, high: float, count: int) -> Nodes:
    """Standard scores: half spread evenly, and half at distances that grow from zero."""
    turns = np.linspace(np.arcsinh(low), np.arcsinh(high), 8 * count)
    share = np.linspace(0, 1, len(turns)) + (np.sinh(turns) - low) / (high - low)
    return np.sinh(np.interp(np.linspace(0, 2, count), share, turns))


def anchors(limits: Limits) -> Nodes:
    """Points that can carry the moments, however near these are to impossible. Ends are finite."""
    found = witness(limits)
    assert isinstance(found, Witness)
    points = [limits.low, limits.high, found.mean, *limits.possible_means()]
    if limits.order > 2:
        low, high = (limits.low - found.mean) / found.std, (limits.high - found.mean) / found.std
        root = np.hypot(found.skewness, 2)
        middle = (low + high - found.skewness) / max(-1 - low * high, _ROUNDING)
        scores = [(found.skewness - root) / 2, (found.skewness + root) / 2, middle]
        points += [found.mean + found.std * z for z in (*scores, -1 / low, -1 / high)]
    return np.clip(points, limits.low, limits.high)


def grid(limits: Limits, count: int) -> Nodes:
    """About `count` points from low to high."""
    centre = sum(limits.possible_means()) / 2
    scale = min(limits.std[1] + np.ptp(limits.possible_means()) / 2, limits.high - limits.low)
    scores = spaced((limits.low - centre) / scale, (limits.high - centre) / scale, count)
    return np.union1d(centre + scale * scores[1:-1], anchors(limits))


def split_cells(nodes: Nodes, cells: Any, parts: int = 4) -> Nodes:
    """With more points in the `cells`, each of which is numbered by the node on its left."""
    cells = np.unique(np.clip(cells, 0, len(nodes) - 2))
    added = nodes[cells, None] + np.diff(nodes)[cells, None] * np.arange(1, parts) / parts
    return np.union1d(nodes, added)


def cells_beside(nodes: Nodes, points: Nodes) -> Any:
    places = np.searchsorted(nodes, points)
    return np.concatenate([places - 1, places])
