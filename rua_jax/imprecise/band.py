"""The envelope of many empirical distributions, kept as the extremes of each order statistic."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from rua_jax.imprecise.noise import HEAVY_FOR_MEAN, ROUNDING, in_batches, tail_weight
from rua_jax.imprecise.responses import Values

# A search for the envelope seeks the extremes of an output's mean, and of each tail's mean.
AIMS = 6
_TAIL_PARTS, _FEWEST_IN_TAIL = 8, 8


class Range:
    """The least and greatest so far of each element, over the first axis of what is added."""

    def __init__(self) -> None:
        self.low: Any = np.nan
        self.high: Any = np.nan

    def add(self, values: np.ndarray) -> "Range":
        self.low = np.fmin(self.low, np.fmin.reduce(values))
        self.high = np.fmax(self.high, np.fmax.reduce(values))
        return self

    @property
    def width(self) -> np.ndarray:
        """Averaged over the last axis, which for order statistics gives the p-box's area."""
        return (self.high - self.low).mean(axis=-1)


def ordered(values: Values) -> tuple[Values, Float[np.ndarray, "places outputs batches m"]]:
    """All the samples sorted, and each batch of them."""
    return np.sort(values), np.sort(in_batches(values))


def aims(ranks: Values) -> Float[np.ndarray, "places outputs aims"]:
    tail = ranks.shape[-1] // _TAIL_PARTS
    parts = ranks, ranks[..., :tail], ranks[..., -tail:]
    means = np.stack([part.mean(axis=-1) for part in parts], axis=-1)
    return np.concatenate([means, -means], axis=-1)


def _too_heavy(sizes: Float[np.ndarray, "... n"]) -> Bool[np.ndarray, "..."]:
    """Sizes that are mostly zero, as an exceedance's are, are judged by the top of the rest."""

    def weight(own: Float[np.ndarray, " n"]) -> Float[np.ndarray, ""]:
        top = min(int(np.count_nonzero(own)) // 4, math.isqrt(len(own)))
        return tail_weight(own, top if top >= _FEWEST_IN_TAIL else 0)

    return np.apply_along_axis(weight, -1, sizes) > HEAVY_FOR_MEAN


def area_is_wild(ranks: Range) -> Bool[np.ndarray, " outputs"]:
    """Whether a few extreme samples make up the area, which may then be infinite."""
    gaps = ranks.high - ranks.low
    gaps = np.where(gaps > ROUNDING * np.abs(ranks.high), gaps, 0.0)
    return _too_heavy(gaps)


def mean_is_wild(ranks: Range) -> Bool[np.ndarray, " outputs"]:
    """Each tail is judged by itself: a light one that is wider could hide a heavy one."""
    middle = ranks.low.shape[-1] // 2
    tails = ranks.high - ranks.high[:, middle, None], ranks.low[:, middle, None] - ranks.low
    return np.logical_or(*_too_heavy(np.maximum(np.stack(tails), 0.0)))
