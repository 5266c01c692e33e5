"""Two descriptions of an uncertain reliability index: by three moments, and by weighted samples."""

import abc
import dataclasses
import functools
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import exprel, ndtr, ndtri

Vector = Float[np.ndarray, " n"]

# Wide, since a rare failure's mean comes from far in the tail.
_SCORES = np.linspace(-38, 38, 3041)
_SCORE_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_LEAST_STD = 1e-12


def normal_pdf(u: ArrayLike) -> Any:
    return np.exp(-np.square(u) / 2) / np.sqrt(2 * np.pi)


def effective_count(weights: Vector) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def three_moments(values: Vector, weights: Vector) -> tuple[float, float, float]:
    """The mean, the variance and the third central moment. The weights add up to one."""
    mean = weights @ values
    offsets = values - mean
    weighted_squares = weights * offsets**2
    return float(mean), float(weighted_squares.sum()), float(weighted_squares @ offsets)


@dataclasses.dataclass(frozen=True, eq=False)
class IndexLaw(abc.ABC):
    """The distribution of the reliability index beta."""

    mean: float
    std: float
    skewness: float

    @abc.abstractmethod
    def quantile(self, q: ArrayLike) -> Any:
        """The value that beta stays below with probability q."""

    @abc.abstractmethod
    def cdf(self, beta: ArrayLike) -> Any:
        """The probability that the reliability index is at most `beta`."""

    @abc.abstractmethod
    def pdf(self, beta: ArrayLike) -> Any:
        """The density of the reliability index."""

    @abc.abstractmethod
    def _pf_moment(self, power: int) -> float: ...

    @staticmethod
    def _standardised(mean: float, variance: float, third: float) -> tuple[float, float, float]:
        spread = variance > _LEAST_STD**2
        return (mean, variance**0.5, third / variance**1.5) if spread else (mean, _LEAST_STD, 0.0)


class ShiftedLognormal(IndexLaw):
    """Written with signed parameters, so that it is the normal distribution at zero skewness."""

    @classmethod
    def of(cls, mean: float, variance: float, third: float) -> Self:
        return cls(*cls._standardised(mean, variance, third))

    def _shape(self) -> tuple[float, float, float]:
        """The lognormal's coefficient of variation t and log deviation v, signed, and v / t."""
        t = 2 * np.sinh(np.arcsinh(self.skewness / 2) / 3)
        # So small a skewness changes nothing, and its reciprocal would overflow.
        t = t if abs(t) > 1e-100 or np.isnan(t) else 0.0
        ratio = float(exprel(np.log1p(t * t))) ** -0.5
        return t, t * ratio, ratio

    def _from_normal(self, u: Any) -> Any:
        t, v, ratio = self._shape()
        end = np.where(u * t < 0, -1 / (t or 1.0), u)
        finite = np.where(np.isinf(u), 0.0, u) - v / 2
        return self.mean + self.std * np.where(
            np.isinf(u), end, ratio * finite * exprel(v * finite)
        )

    def _to_normal(self, beta: ArrayLike) -> tuple[Any, Any]:
        """The normal score, and its slope in beta."""
        (t, v, ratio), y = self._shape(), (np.asarray(beta, float) - self.mean) / self.std
        outside = np.isinf(y) | (t * np.where(np.isinf(y), 0.0, y) <= -1)
        inner = np.where(outside, 0.0, y)
        score = v / 2 + inner / ratio / exprel(np.log1p(t * inner))
        return np.where(outside, np.copysign(np.inf, y), score), 1 / (
            self.std * ratio * (1 + t * inner)
        )

    def quantile(self, q: ArrayLike) -> Any:
        return self._from_normal(ndtri(q))[()]

    def cdf(self, beta: ArrayLike) -> Any:
        return ndtr(self._to_normal(beta)[0])[()]

    def pdf(self, beta: ArrayLike) -> Any:
        score, slope = self._to_normal(beta)
        return (normal_pdf(score) * slope)[()]

    def _pf_moment(self, power: int) -> float:
        return float(_SCORE_WEIGHTS @ ndtr(-self._from_normal(_SCORES)) ** power)


@dataclasses.dataclass(frozen=True, eq=False)
class WeightedSample(IndexLaw):
    """`values` ascend, and `levels` are the cumulative weights up to the middle of each."""

    values: Vector = dataclasses.field(repr=False)
    weights: Vector = dataclasses.field(repr=False)
    levels: Vector = dataclasses.field(repr=False)

    @classmethod
    def of(cls, values: Vector, weights: Vector) -> Self:
        order = np.argsort(values)
        order = order[weights[order] > 0]
        values, weights = values[order], weights[order] / weights.sum()
        moments = cls._standardised(*three_moments(values, weights))
        levels = weights.cumsum() - weights / 2
        for array in (values, weights, levels):
            array.flags.writeable = False
        return cls(*moments, values, weights, levels)

    def quantile(self, q: ArrayLike) -> Any:
        return np.interp(np.asarray(q), self.levels, self.values)

    def cdf(self, beta: ArrayLike) -> Any:
        return np.interp(np.asarray(beta), self.values, self.levels, 0.0, 1.0)

    def pdf(self, beta: ArrayLike) -> Any:
        """By a monotone spline from quantiles to their normal scores, which blurs no mode."""
        if self._scores is None:
            return ShiftedLognormal(self.mean, self.std, 0.0).pdf(beta)
        points, ends = np.asarray(beta, float), self._scores.x[[0, -1]]
        inside = points.clip(*ends)
        # Beyond the last knots it is a straight line.
        slope = np.maximum(self._scores(inside, 1), (points != inside) / self.std)
        return (normal_pdf(self._scores(inside) + slope * (points - inside)) * slope)[()]

    @functools.cached_property
    def _scores(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        effective = effective_count(self.weights)
        reach = min(3.5, -ndtri(0.5 / (effective + 1)))
        scores = np.linspace(-reach, reach, int(1.5 * effective ** (1 / 3)) + 2)
        knots, which = np.unique(self.quantile(ndtr(scores)), return_inverse=True)
        if self.std <= _LEAST_STD or len(knots) < 2:
            return None
        return PchipInterpolator(knots, np.bincount(which, scores) / np.bincount(which))

    def _pf_moment(self, power: int) -> float:
        return float(self.weights @ self._pf**power)

    @functools.cached_property
    def _pf(self) -> Vector:
        return ndtr(-self.values)
