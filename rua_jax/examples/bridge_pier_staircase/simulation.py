"""The example's simulated piers, and the truth that a calibration should find from them."""

from rua_jax.examples.bridge_pier import model as model
from rua_jax.examples.bridge_pier import simulation as independent
from rua_jax.examples.specimens import Data, as_table
from rua_jax.tables.ground_motion import GroundMotion
from rua_jax.tracing import Key
from rua_jax.variables.dependence import GaussianCopula
from rua_jax.variables.inputs import Inputs


def truth() -> Inputs:
    return Inputs(
        dict(independent.truth().items()),
        copula=GaussianCopula({("bearing_stiffness", "bearing_post_yield_stiffness"): 0.8}),
    )


def simulated_data(key: Key = 0, ground_motion: GroundMotion | None = None) -> Data:
    return independent.shake_piers(truth(), key, ground_motion)


def simulated_table() -> str:
    return as_table(simulated_data(), "piers")
