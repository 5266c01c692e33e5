"""A double loop of 500 places by 10,000 samples against NumPy, and its memory as it grows.

python -m benchmarks.double_loop

The peers draw once for all places, and take a place at a time, which keeps to the cache.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import rua_jax as rua
from benchmarks.memory import peak_gigabytes
from benchmarks.peers import StaircaseProgramme
from benchmarks.race import Race, Side, report
from rua_jax.examples.portal_frame import model
from rua_jax.imprecise.box import Box
from rua_jax.reliability.estimate import Run
from rua_jax.tracing import as_stream
from tests.problems import frame, frame_inputs

PLACES, SAMPLES = 500, 10_000

_PORTAL = {**{f"M{k}": (1.0, 0.3) for k in range(1, 5)}, "V": (1.5, 0.3), "W": (1.9, 0.45)}
_REACH, _BINS = 4, 50


def portal_inputs() -> rua.Inputs:
    """The frame of Wang, Zhang and Beer (2018), with every mean and deviation unknown."""
    return rua.Inputs(
        {
            name: (rua.Gumbel if name == "W" else rua.Normal)(
                mean=rua.Interval(0.95 * mean, 1.05 * mean), std=rua.Interval(0.9 * std, 1.1 * std)
            )
            for name, (mean, std) in _PORTAL.items()
        }
    )


def staircase_inputs() -> rua.Inputs:
    """The same frame as a calibration would leave it: staircases with a range for each moment."""
    shape = {"skewness": rua.Interval(-0.2, 0.4), "kurtosis": rua.Interval(2.7, 3.5)}
    return rua.Inputs(
        {
            name: rua.Staircase(
                low=mean - _REACH * std,
                high=mean + _REACH * std,
                mean=rua.Interval(0.95 * mean, 1.05 * mean),
                variance=rua.Interval(0.8 * std**2, 1.2 * std**2),
                **shape,
            )
            for name, (mean, std) in _PORTAL.items()
        }
    )


def graded_inputs() -> rua.Inputs:
    """The frame of Betz, Papaioannou and Straub (2022), with four parameters unknown."""
    unknown = {
        "grade": rua.LogNormal(mean=rua.Interval(140, 170), std=rua.Interval(30, 40)),
        "h": rua.Gumbel(mean=rua.Interval(50, 70), std=10),
        "v": rua.Gumbel(mean=rua.Interval(40, 60), std=8),
    }
    return rua.Inputs(dict(frame_inputs().items()) | unknown)


def _standard_draws(normals: int, gumbels: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    extremes = np.log(rng.standard_exponential((gumbels, SAMPLES))) + np.euler_gamma
    return np.vstack([rng.standard_normal((normals, SAMPLES)), -np.sqrt(6) / np.pi * extremes])


def _portal_failures(m1: Any, m2: Any, m3: Any, m4: Any, v: Any, w: Any) -> int:
    failed = m1 + 2 * (m3 + m4) <= w + v
    failed |= m2 + 2 * m3 + m4 <= v
    failed |= m1 + m2 + m4 <= w
    return np.count_nonzero(failed)


def numpy_portal(thetas: np.ndarray) -> Iterator[int]:
    u = _standard_draws(5, 1)
    for theta in thetas:
        yield _portal_failures(*(theta[::2, None] + theta[1::2, None] * u))


def numpy_staircases(thetas: np.ndarray) -> Iterator[int]:
    p, programme = np.random.default_rng(0).random((6, SAMPLES)), StaircaseProgramme(_BINS)
    totals, edges = [], []
    for (mean, std), moments in zip(_PORTAL.values(), np.split(thetas, 6, axis=1), strict=True):
        low, width = mean - _REACH * std, 2 * _REACH * std
        masses = programme.solve((moments - [low, 0, 0, 0]) / [width, width**2, 1, 1])
        totals.append(np.pad(masses.clip(0).cumsum(axis=1), ((0, 0), (1, 0))))
        edges.append(np.linspace(low, low + width, _BINS + 1))
    for own in np.stack(totals, axis=1):
        if not np.isnan(own).any():
            yield _portal_failures(*map(np.interp, p, own, edges))


def numpy_graded(thetas: np.ndarray) -> Iterator[int]:
    u = _standard_draws(6, 2)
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


def double_loop(g: Callable, inputs: rua.Inputs, places: int, samples: int) -> np.ndarray:
    method = rua.DoubleLoop(rua.MonteCarlo(samples), draws=places, search="sample")
    bounds = rua.failure_bounds(g, inputs, method, progress=False)
    return np.array([bounds.lower, bounds.upper])


def _race(name: str, g: Callable, inputs: rua.Inputs, peer: Callable) -> Race:
    box = Box(inputs)
    theta = box.thetas(box.spread(_places_stream(), PLACES))
    thetas = np.column_stack([theta[unknown] for unknown in inputs.unknowns])

    def check(ours: np.ndarray, theirs: np.ndarray) -> None:
        errors = np.sqrt(2 * (ours + 1 / SAMPLES) / SAMPLES)
        assert np.all(np.abs(ours - theirs) <= 4 * errors), (ours, theirs)

    return Race(
        f"Double loop on {name}: NumPy",
        5,
        Side(lambda: double_loop(g, inputs, PLACES, SAMPLES), PLACES * SAMPLES),
        Side(lambda: np.sort(list(peer(thetas)))[[0, -1]] / SAMPLES, PLACES * SAMPLES),
        check,
    )


def _places_stream() -> np.ndarray:
    """The one from which the double loop takes its places, so that both sides visit the same."""
    return Run(as_stream(0), True, None).part(-7).part(-1).stream


def double_loop_races() -> Iterator[Race]:
    yield _race("staircases", model.mechanisms, staircase_inputs(), numpy_staircases)
    yield _race("the portal frame", model.mechanisms, portal_inputs(), numpy_portal)
    yield _race("the graded frame", frame, graded_inputs(), numpy_graded)


def main() -> None:
    if len(sys.argv) > 1:
        places, samples = map(int, sys.argv[1:])
        double_loop(model.mechanisms, portal_inputs(), places, samples)
        print(f"{places:,} by {samples:,}: peak memory {peak_gigabytes():.2f} GB")
        return
    # First, because a child's peak starts from its parent's.
    for size in ((PLACES, SAMPLES), (10 * PLACES, 10 * SAMPLES), (PLACES, 1000 * SAMPLES)):
        subprocess.run([sys.executable, "-m", __spec__.name, *map(str, size)], check=True)
    report(double_loop_races())


if __name__ == "__main__":
    main()
