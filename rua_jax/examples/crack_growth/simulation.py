"""The example's simulated panels, and the truth that a calibration should find from them."""

from rua_jax.examples.crack_growth import model
from rua_jax.examples.specimens import Data, as_table, measure
from rua_jax.tracing import Key
from rua_jax.variables.dependence import GaussianCopula
from rua_jax.variables.elementary import Normal
from rua_jax.variables.extremes import Gumbel
from rua_jax.variables.inputs import Inputs

_PANELS = 60


def truth() -> Inputs:
    return Inputs(
        {"log_rate": Gumbel(mean=-8.9, std=0.06), "exponent": Normal(mean=2.95, std=0.17)},
        copula=GaussianCopula({("log_rate", "exponent"): 0.3}),
    )


def simulated_data(key: Key = 0) -> Data:
    return measure(model.lives, truth().sample(_PANELS, key=key))


def simulated_table() -> str:
    """It is shipped as `simulated.csv`, so that the first example is written at once."""
    return as_table(simulated_data(), "panels", ".0f")
