"""The example's simulated observations, and the truth behind them."""

from rua_jax.examples.five_parameters import model
from rua_jax.examples.specimens import Data, as_table, measure
from rua_jax.tracing import Key
from rua_jax.variables.dependence import GaussianCopula
from rua_jax.variables.elementary import Normal, Uniform
from rua_jax.variables.gamma_beta import Beta
from rua_jax.variables.inputs import Inputs

_OBSERVATIONS = 50


def truth() -> Inputs:
    """The values that the challenge's hosts released (Kitahara 2022, Table 3.6)."""
    return Inputs(
        {
            "p1": Beta(mean=0.6364, std=0.0356**0.5),
            "p2": 1.0,
            "p3": Uniform(low=0, high=1),
            "p4": Normal(mean=4.0, std=0.2),
            "p5": Normal(mean=-1.5, std=0.6),
        },
        copula=GaussianCopula({("p4", "p5"): 0.5}),
    )


def simulated_data(key: Key = 0) -> Data:
    return measure(model.response, truth().sample(_OBSERVATIONS, key=key))


def simulated_table() -> str:
    return as_table(simulated_data(), "observations")
