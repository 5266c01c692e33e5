"""One time history of the bridge pier against OpenSeesPy.

OpenSees runs all 40,000 steps in one call and records in binary, so no step passes through Python.
Its tolerance is loose enough for one Newton iteration a step, which matches our accuracy.
Ours runs a batch, as a calibration does.
"""

import numpy as np
from numpy.testing import assert_allclose

from benchmarks import opensees
from benchmarks.race import Race, Side, report
from rua_jax.examples.bridge_pier.earthquake import simulated_motion
from rua_jax.examples.bridge_pier.model import STEPS_PER_WINDOW, bridge_of, pier_model
from rua_jax.examples.bridge_pier.simulation import truth
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.model import Model


def pier_race(batch: int = 128) -> Race:
    """A single chunk, so each side has one core."""
    motion, inputs = simulated_motion(), truth()
    model = Model(pier_model(motion), inputs.layout.shapes, "the pier")
    piers = inputs.sample(batch, key=0)
    first = bridge_of({name: values[0] for name, values in piers.items()})

    def peer() -> np.ndarray:
        history = opensees.deck_acceleration(first, motion, tolerance=1e-2)
        return np.sqrt(np.mean(history.reshape(-1, STEPS_PER_WINDOW) ** 2, axis=1))

    return Race(
        "Bridge pier, 40,000 steps: OpenSeesPy",
        100,
        Side(lambda: map_rows(model, piers, batch)["deck_rms"], batch),
        Side(peer, 1),
        lambda ours, theirs: assert_allclose(ours[0], theirs, rtol=3e-3),
    )


if __name__ == "__main__":
    report([pier_race()])
