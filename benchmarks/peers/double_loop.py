"""Double loops in NumPy. Each yields the failures at each place.

They draw once for all places, and take a place at a time, which keeps to the cache.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

PORTAL = {**{f"M{k}": (1.0, 0.3) for k in range(1, 5)}, "V": (1.5, 0.3), "W": (1.9, 0.45)}
REACH, _BINS = 4, 50


def _standard_draws(normals: int, gumbels: int, samples: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    extremes = np.log(rng.standard_exponential((gumbels, samples))) + np.euler_gamma
    return np.vstack([rng.standard_normal((normals, samples)), -np.sqrt(6) / np.pi * extremes])


def _portal_failures(m1: Any, m2: Any, m3: Any, m4: Any, v: Any, w: Any) -> int:
    failed = m1 + 2 * (m3 + m4) <= w + v
    failed |= m2 + 2 * m3 + m4 <= v
    failed |= m1 + m2 + m4 <= w
    return np.count_nonzero(failed)


def numpy_portal(thetas: np.ndarray, samples: int) -> Iterator[int]:
    u = _standard_draws(5, 1, samples)
    for theta in thetas:
        yield _portal_failures(*(theta[::2, None] + theta[1::2, None] * u))


def numpy_staircases(thetas: np.ndarray, samples: int, solve: Callable) -> Iterator[float]:
    p = np.random.default_rng(0).random((6, samples))
    totals, edges = [], []
    for (mean, std), moments in zip(PORTAL.values(), np.split(thetas, 6, axis=1), strict=True):
        low, width = mean - REACH * std, 2 * REACH * std
        masses = solve((moments - [low, 0, 0, 0]) / [width, width**2, 1, 1])
        totals.append(np.pad(masses.clip(0).cumsum(axis=1), ((0, 0), (1, 0))))
        edges.append(np.linspace(low, low + width, _BINS + 1))
    for own in np.stack(totals, axis=1):
        yield np.nan if np.isnan(own).any() else _portal_failures(*map(np.interp, p, own, edges))


def numpy_graded(thetas: np.ndarray, samples: int) -> Iterator[int]:
    u = _standard_draws(6, 2, samples)
    sway, beam = 50 * u[6], 40 * u[7]
    for mean, std, h_mean, v_mean in thetas:
        spread = np.log1p((std / mean) ** 2)
        log_grade = np.log(mean) - spread / 2 + np.sqrt(spread) * u[0]
        variance = np.log1p(25 * np.exp(-2 * log_grade))
        r1, r2, r3, r4, r5 = np.exp(log_grade - variance / 2 + np.sqrt(variance) * u[1:6])
        h, v = 5 * h_mean + sway, 5 * v_mean + beam
        failed = r1 + r2 + r4 + r5 <= h
        failed |= r2 + 2 * r3 + r4 <= v
        failed |= r1 + 2 * (r3 + r4) + r5 <= h + v
        yield np.count_nonzero(failed)
