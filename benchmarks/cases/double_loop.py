"""A double loop of 500 places against NumPy. Both sides visit the same places."""

import functools
from collections.abc import Iterable

import numpy as np

import rua_jax as rua
from benchmarks.cases.judges import SIGMAS
from benchmarks.peers.double_loop import PORTAL, REACH, numpy_graded, numpy_portal, numpy_staircases
from benchmarks.peers.plain_staircase import masses_by_scipy
from benchmarks.suite.contest import Contest, Peer, Side, each, require, trusted
from rua_jax.examples.portal_frame import model
from rua_jax.imprecise.box import Box
from rua_jax.reliability.estimate import Run
from rua_jax.tracing import as_stream
from tests.problems import frame, frame_inputs

PLACES = 500
_REFERENCE_SAMPLES = 500_000


def portal_inputs() -> rua.Inputs:
    """The frame of Wang, Zhang and Beer (2018), with every mean and deviation unknown."""
    return rua.Inputs(
        {
            name: (rua.Gumbel if name == "W" else rua.Normal)(
                mean=rua.Interval(0.95 * mean, 1.05 * mean), std=rua.Interval(0.9 * std, 1.1 * std)
            )
            for name, (mean, std) in PORTAL.items()
        }
    )


def staircase_inputs() -> rua.Inputs:
    """The same frame as a calibration would leave it: staircases with a range for each moment."""
    shape = {"skewness": rua.Interval(-0.2, 0.4), "kurtosis": rua.Interval(2.7, 3.5)}
    return rua.Inputs(
        {
            name: rua.Staircase(
                low=mean - REACH * std,
                high=mean + REACH * std,
                mean=rua.Interval(0.95 * mean, 1.05 * mean),
                variance=rua.Interval(0.8 * std**2, 1.2 * std**2),
                **shape,
            )
            for name, (mean, std) in PORTAL.items()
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


def _places_stream() -> np.ndarray:
    """The one from which the double loop takes its places, so that both sides visit the same."""
    return Run(as_stream(0), True, None).part(-7).part(-1).stream


_PROBLEMS = {
    "staircases": (model.mechanisms, staircase_inputs, numpy_staircases),
    "portal": (model.mechanisms, portal_inputs, numpy_portal),
    "graded": (frame, graded_inputs, numpy_graded),
}


def double_loop(size: int, problem: str) -> Contest:
    g, make_inputs, failures = _PROBLEMS[problem]
    inputs = make_inputs()
    box, method = Box(inputs), rua.DoubleLoop(rua.MonteCarlo(size), draws=PLACES, search="sample")
    theta = box.thetas(box.spread(_places_stream(), PLACES))
    thetas = np.column_stack([theta[unknown] for unknown in inputs.unknowns])

    # The reference must do without quadprog.
    plain = (
        functools.partial(failures, solve=masses_by_scipy) if problem == "staircases" else failures
    )

    @functools.cache
    def reference() -> np.ndarray:
        """From many more samples, at the places that a first count finds lowest and highest."""
        first = np.array(list(plain(thetas, 10_000)), float)
        order = np.argsort(first)[: np.isfinite(first).sum()]
        ends = thetas[[*order[:5], *order[-5:]]]
        return _bounds(plain(ends, _REFERENCE_SAMPLES), _REFERENCE_SAMPLES)

    def miss(bounds: np.ndarray) -> float:
        exact = reference()
        errors = np.sqrt((exact + 1 / size) * (1 / size + 1 / _REFERENCE_SAMPLES))
        require(np.all(np.abs(bounds - exact) <= SIGMAS * errors), f"{bounds} is not {exact}")
        return bounds[1] / exact[1] - 1

    def peer() -> Peer:
        own = failures
        if problem == "staircases":
            from benchmarks.peers.staircase import StaircaseProgramme

            own = functools.partial(failures, solve=StaircaseProgramme(50).solve)
        return Peer(lambda _: _bounds(own(thetas, size), size), each(miss))

    def ours(_: int) -> rua.FailureBounds:
        return rua.failure_bounds(g, inputs, method, throw=False, progress=False)

    return Contest(
        Side(ours, each(lambda found: miss(np.array([trusted(found).lower, found.upper])))),
        f"the relative one in the upper bound, against {_REFERENCE_SAMPLES:,} samples in NumPy",
        {"NumPy and quadprog" if problem == "staircases" else "NumPy": peer},
    )


def _bounds(counts: Iterable[float], samples: int) -> np.ndarray:
    shares = np.fromiter(counts, float) / samples
    return np.array([np.nanmin(shares), np.nanmax(shares)])
