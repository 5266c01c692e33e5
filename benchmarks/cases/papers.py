"""The examples of Kitahara (2022) and of Wang, Zhang and Beer (2018)."""

from typing import Any

import numpy as np

import rua_jax as rua
from benchmarks.cases.judges import SIGMAS
from benchmarks.suite.contest import Contest, Peer, Side, each, require, trusted
from benchmarks.thesis import inputs_of
from rua_jax.examples.ageing_structure import model as ageing
from rua_jax.examples.bridge_pier import model as pier
from rua_jax.examples.bridge_pier import simulation as pier_simulation
from rua_jax.examples.bridge_pier.earthquake import simulated_motion
from rua_jax.examples.portal_frame.model import mechanisms
from rua_jax.examples.specimens import measure
from rua_jax.examples.three_masses import model as masses
from rua_jax.examples.three_masses import simulation as masses_simulation
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.model import Model

# As the examples' tests have them: recomputed in NumPy and SciPy, without the paper's slips.
_PORTAL_BOUNDS, _AGEING_BOUNDS = np.array([0.06975, 0.11157]), np.array([1.1439e-4, 0.04645])
_BOUNDS_ERROR = "the greater relative one of the two bounds"
_NO_MOMENT_PEER = "None of the peers bounds pf from moments."
# As many histories as a calibration gives one core at a time.
_PIERS_A_CHUNK = 128


def three_masses(size: int) -> Contest:
    """`size` systems are measured. The sampler is the example's own."""
    inputs, springs = inputs_of("three-masses"), masses_simulation.truth().sample(size, key=0)
    data = measure(masses.frequencies, springs)

    def miss(posterior: rua.Posterior) -> float:
        draws = trusted(posterior).samples
        return max(
            abs(np.mean(draws[f"{name}.mean"]) - np.mean(own)) / np.std(own)
            for name, own in springs.items()
        )

    def run(key: int) -> rua.Posterior:
        return rua.calibrate(masses.frequencies, inputs, data, key=key, throw=False, progress=False)

    return Contest(
        Side(run, each(miss, SIGMAS / size**0.5)),
        "the greatest of the springs' means against the systems' own, in their deviations",
        note="None of the peers calibrates distributions.",
    )


def pier_histories(size: int) -> Contest:
    """OpenSees runs every step in one call and records in binary, so none passes through Python.

    Its tolerance is loose enough for one Newton iteration a step, which matches our accuracy.
    """
    motion, inputs = simulated_motion(), pier_simulation.truth()
    model = Model(pier.pier_model(motion), inputs.layout.shapes, "the pier")
    piers = inputs.sample(size, key=0)
    first = {name: values[0] for name, values in piers.items()}

    def windows_of(history: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(np.reshape(history, (-1, pier.STEPS_PER_WINDOW)) ** 2, axis=1))

    def by_opensees(tolerance: float) -> np.ndarray:
        try:
            from benchmarks import opensees
        except RuntimeError as error:
            raise ModuleNotFoundError("OpenSeesPy has no BLAS.", name="openseespy") from error

        return windows_of(
            opensees.deck_acceleration(pier.bridge_of(first), motion, tolerance=tolerance)
        )

    def miss(windows: np.ndarray) -> float:
        try:
            exact = by_opensees(1e-12)
        except ModuleNotFoundError:
            exact = windows_of(pier.pier_history(motion)(first).deck_acceleration)
        return np.abs(windows / exact - 1).max()

    def ours(_: int) -> np.ndarray:
        return map_rows(model, piers, _PIERS_A_CHUNK)["deck_rms"]

    return Contest(
        Side(ours, each(lambda windows: miss(windows[0]), 3e-3), size),
        "the greatest relative one in a second's root mean square, against OpenSees converged "
        "(or, if that is not installed, only against our own full history)",
        {"OpenSeesPy": lambda: Peer(lambda _: by_opensees(1e-2), each(miss, 3e-3))},
    )


def _miss_of_bounds(found: Any, exact: np.ndarray, errors: Any = 0.0) -> float:
    """0.2 % is allowed for the reference's own rounding and grid."""
    misses = np.abs(np.array(found) - exact)
    require(np.all(misses <= SIGMAS * np.array(errors) + 0.002 * exact), f"{found} is not {exact}")
    return (misses / exact).max()


def portal_frame(size: int) -> Contest:
    inputs, method = inputs_of("portal-frame"), rua.MomentLP(samples=size)

    def miss(found: rua.FailureBounds) -> float:
        errors = trusted(found).lower_error, found.upper_error
        return _miss_of_bounds([found.lower, found.upper], _PORTAL_BOUNDS, errors)

    def run(key: int) -> rua.FailureBounds:
        return rua.failure_bounds(mechanisms, inputs, method, key=key, throw=False, progress=False)

    return Contest(Side(run, each(miss)), _BOUNDS_ERROR, note=_NO_MOMENT_PEER)


def ageing_structure(size: int) -> Contest:
    inputs, method = inputs_of("ageing-structure"), rua.MomentLP(grid=size)

    def miss(found: rua.FailureBounds) -> float:
        return _miss_of_bounds([trusted(found).lower[-1], found.upper[-1]], _AGEING_BOUNDS)

    def run(_: int) -> rua.FailureBounds:
        return rua.failure_bounds(ageing.overload, inputs, method, throw=False, progress=False)

    return Contest(Side(run, each(miss)), f"{_BOUNDS_ERROR} at 40 years", note=_NO_MOMENT_PEER)
