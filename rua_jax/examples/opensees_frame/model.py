"""A steel portal frame with a yielding brace, pushed sideways under gravity, in OpenSeesPy.

Units are N and m. The columns are fixed at their feet, and feel the P-delta effect.
"""

from collections.abc import Mapping

import rua_jax as rua

HEIGHT, SPAN = 4.0, 6.0
BRACE_AREA, HARDENING = 6e-4, 0.02
# So large that the columns and the beam only bend.
RIGID_AREA = 100.0
ALLOWED_SWAY = HEIGHT / 100

_LOAD_STEPS = 5


def sway(x: Mapping[str, float]) -> float:
    """Of the roof. Each run builds its own model, since OpenSees has one for the whole process."""
    import openseespy.opensees as ops  # type: ignore

    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node, place in enumerate([(0.0, 0.0), (SPAN, 0.0), (0.0, HEIGHT), (SPAN, HEIGHT)], 1):
        ops.node(node, *place)
    for foot in (1, 2):
        ops.fix(foot, 1, 1, 1)
    ops.geomTransf("PDelta", 1)
    ops.geomTransf("Linear", 2)
    ops.element("elasticBeamColumn", 1, 1, 3, RIGID_AREA, x["E"], x["I_column"], 1)
    ops.element("elasticBeamColumn", 2, 2, 4, RIGID_AREA, x["E"], x["I_column"], 1)
    ops.element("elasticBeamColumn", 3, 3, 4, RIGID_AREA, x["E"], x["I_beam"], 2)
    ops.uniaxialMaterial("Steel01", 1, x["yield_stress"], x["E"], HARDENING)
    ops.element("Truss", 4, 1, 4, BRACE_AREA, 1)

    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(3, x["wind"], -x["gravity"] / 2, 0.0)
    ops.load(4, 0.0, -x["gravity"] / 2, 0.0)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-10, 50)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 1 / _LOAD_STEPS)
    ops.analysis("Static")
    if ops.analyze(_LOAD_STEPS) != 0:
        raise RuntimeError("OpenSees did not converge.")
    return ops.nodeDisp(3, 1)


def margin(x: Mapping[str, float]) -> float:
    return ALLOWED_SWAY - sway(x)


# Add cache="runs" to keep the runs, or a ProcessPoolExecutor to make several at once.
limit_state = rua.NumPyModel(margin)
