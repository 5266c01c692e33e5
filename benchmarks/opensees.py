"""The bridge pier in OpenSeesPy. Importing this raises RuntimeError if libblas is missing."""

import tempfile
from pathlib import Path

import numpy as np
import openseespy.opensees as ops
from jaxtyping import Float

from rua_jax.examples.bridge_pier.model import STEP, UNLOADING_EXPONENT, Bridge
from rua_jax.tables.ground_motion import GroundMotion

_GROUND, _PIER, _DECK = 1, 2, 3
_TAKEDA, _DASHPOT, _BILINEAR = 1, 2, 3


def _build(bridge: Bridge, motion: GroundMotion) -> None:
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    for node, mass in {_GROUND: 0.0, _PIER: bridge.pier_mass, _DECK: bridge.deck_mass}.items():
        ops.node(node, 0.0, "-mass", mass)
    ops.fix(_GROUND, 1)
    strength, yielding = bridge.pier_strength, bridge.pier_strength / bridge.pier_stiffness
    backbone = np.array([strength, yielding, strength, 1e4 * yielding])
    no_pinching_or_damage = 1.0, 1.0, 0.0, 0.0
    ops.uniaxialMaterial(
        "Hysteretic", _TAKEDA, *backbone, *-backbone, *no_pinching_or_damage, UNLOADING_EXPONENT
    )
    dashpot = 2 * bridge.pier_damping_ratio * np.sqrt(bridge.pier_stiffness * bridge.pier_mass)
    ops.uniaxialMaterial("Elastic", _DASHPOT, 0.0, dashpot)
    hardening = bridge.bearing_post_yield_stiffness / bridge.bearing_stiffness
    ops.uniaxialMaterial(
        "Steel01", _BILINEAR, bridge.bearing_strength, bridge.bearing_stiffness, hardening
    )
    ops.element("zeroLength", 1, _GROUND, _PIER, "-mat", _TAKEDA, _DASHPOT, "-dir", 1, 1)
    ops.element("zeroLength", 2, _PIER, _DECK, "-mat", _BILINEAR, "-dir", 1)
    spacing = motion.time[1]
    np.testing.assert_allclose(motion.time, spacing * np.arange(len(motion.time)))
    ops.timeSeries("Path", 1, "-dt", spacing, "-values", *motion.acceleration)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)


def deck_acceleration(
    bridge: Bridge, motion: GroundMotion, steps: int = 40_000, tolerance: float = 1e-12
) -> Float[np.ndarray, " steps"]:
    """Absolute, after each step, with Newton's method run until it moves under `tolerance` m."""
    _build(Bridge(*map(float, bridge)), motion)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("ProfileSPD")
    ops.test("NormDispIncr", tolerance, 50)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "deck.bin")
        ops.recorder(
            "Node", "-binary", str(file), "-timeSeries", 1, "-node", _DECK, "-dof", 1, "accel"
        )
        failed = ops.analyze(steps, STEP)
        ops.wipe()
        if failed:
            raise RuntimeError("OpenSees did not converge.")
        # A line end follows each binary row.
        return np.fromfile(file, [("value", "f8"), ("end", "S1")])["value"]
