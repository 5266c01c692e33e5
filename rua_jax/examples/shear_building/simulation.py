"""The example's simulated buildings, and the truth that a calibration should find from them."""

from rua_jax.examples.shear_building import model
from rua_jax.examples.shear_building.population import Mode, draw_buildings, modes
from rua_jax.examples.specimens import Data, as_table, measure
from rua_jax.tracing import Key

_HERTZ = 3.13, 9.83


def truth() -> list[Mode]:
    """Two modes, of no named family: a soft lower storey, and a soft upper one."""
    return modes(_HERTZ, x1_edges=(0.0, 1.0, 3.0))


def simulated_data(key: Key = 0) -> Data:
    return measure(model.frequencies, draw_buildings(_HERTZ, key))


def simulated_table() -> str:
    return as_table(simulated_data(), "buildings")
