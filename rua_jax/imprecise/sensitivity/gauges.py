"""What pinching narrows: the area of each output's p-box, or the range of pf.

A gauge sums up a place in a row for each output: its `aims` for a search, then its `levels` from
all the samples and from each batch. A width is the range of the levels over places, averaged.
"""

import abc

import numpy as np
from jaxtyping import Bool, Float

from rua_jax.imprecise import band
from rua_jax.imprecise.noise import BATCHES, in_batches
from rua_jax.imprecise.responses import Values, failure_score
from rua_jax.reliability.system import CutSets

_Summaries = Float[np.ndarray, "places outputs numbers"]


class Gauge(abc.ABC):
    aims: int
    levels: int
    # The least change of width that the samples can show.
    grain = 0.0

    def __init__(self, outputs: tuple[str, ...]) -> None:
        self.outputs = outputs

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), self.aims + (1 + BATCHES) * self.levels

    @abc.abstractmethod
    def summarise(self, values: Values) -> _Summaries: ...

    def wild(self) -> Bool[np.ndarray, " outputs"]:
        """Whether tails too heavy to average have been met."""
        return np.zeros(len(self.outputs), bool)

    def costs(self, summaries: _Summaries) -> Float[np.ndarray, "places aims"]:
        return summaries[..., : self.aims].reshape(len(summaries), -1)

    def readings(
        self, summaries: _Summaries
    ) -> Float[np.ndarray, "places outputs 1+batches levels"]:
        return summaries[..., self.aims :].reshape(*summaries.shape[:2], 1 + BATCHES, self.levels)


class Area(Gauge):
    """Its levels are the means of the quantile function over equal slices of probability."""

    aims, levels = band.AIMS, 32

    def __init__(self, outputs: tuple[str, ...]) -> None:
        super().__init__(outputs)
        self.ranks = band.Range()

    def summarise(self, values: Values) -> _Summaries:
        whole, batches = band.ordered(values)
        self.ranks.add(whole)
        by_batch = self._slices(batches).reshape(*values.shape[:2], -1)
        return np.concatenate([band.aims(whole), self._slices(whole), by_batch], axis=-1)

    def wild(self) -> Bool[np.ndarray, " outputs"]:
        return band.area_is_wild(self.ranks)

    def _slices(self, ranks: np.ndarray) -> np.ndarray:
        count = ranks.shape[-1]
        starts = np.arange(self.levels) * count // self.levels
        return np.add.reduceat(ranks, starts, axis=-1) * (self.levels / count)


class FailureRange(Gauge):
    aims, levels = 2, 1

    def __init__(self, cut_sets: CutSets, samples: int) -> None:
        super().__init__(("pf",))
        self.cut_sets, self.grain = cut_sets, 1 / samples

    def summarise(self, values: Values) -> _Summaries:
        margins = np.asarray(self.cut_sets.margin(values.swapaxes(1, 2)))
        score, failed = failure_score(margins), margins <= 0
        columns = score, -score, failed.mean(axis=-1), in_batches(failed).mean(axis=-1)
        return np.column_stack(columns)[:, None]
