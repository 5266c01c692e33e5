"""The example's simulated piers, and the truth that a calibration should find from them."""

from rua_jax.examples.bridge_pier import model
from rua_jax.examples.bridge_pier.earthquake import simulated_motion
from rua_jax.examples.specimens import Data, as_table, measure
from rua_jax.tables.ground_motion import GroundMotion
from rua_jax.tracing import Key
from rua_jax.variables.elementary import Normal
from rua_jax.variables.inputs import Inputs

FACTORS = ("pier_stiffness", "bearing_stiffness", "bearing_post_yield_stiffness")

_PIERS = 100


def truth() -> Inputs:
    return Inputs({name: Normal(mean=1.0, std=0.07) for name in FACTORS})


def shake_piers(population: Inputs, key: Key, ground_motion: GroundMotion | None) -> Data:
    """In the simulated ground motion, unless another is given."""
    motion = simulated_motion() if ground_motion is None else ground_motion
    return measure(model.pier_model(motion), population.sample(_PIERS, key=key))


def simulated_data(key: Key = 0, ground_motion: GroundMotion | None = None) -> Data:
    return shake_piers(truth(), key, ground_motion)


def simulated_table() -> str:
    return as_table(simulated_data(), "piers")
