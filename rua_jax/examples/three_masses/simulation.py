"""The example's simulated systems, and the truth that a calibration should find from them."""

from rua_jax.examples.specimens import Data, as_table, measure
from rua_jax.examples.three_masses import model
from rua_jax.tracing import Key
from rua_jax.variables.dependence import GaussianCopula
from rua_jax.variables.elementary import Normal
from rua_jax.variables.inputs import Inputs

_SYSTEMS = 500


def truth() -> Inputs:
    return Inputs(
        {
            "k1": Normal(mean=4.0, std=0.3),
            "k2": Normal(mean=5.0, std=0.1),
            "k3": Normal(mean=6.0, std=0.2),
        },
        copula=GaussianCopula({("k1", "k3"): -0.6, ("k2", "k3"): 0.6}),
    )


def simulated_data(key: Key = 0) -> Data:
    return measure(model.frequencies, truth().sample(_SYSTEMS, key=key))


def simulated_table() -> str:
    return as_table(simulated_data(), "systems")
