"""The example's simulated panels, and the truth that a calibration should find from them."""

import jax
import numpy as np

from rua_jax.examples.crack_growth.model import lives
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


def simulated_table() -> str:
    measured = jax.jit(jax.vmap(lives))(truth().sample(_PANELS, key=0))
    rows = np.column_stack([np.arange(1, _PANELS + 1), *measured.values()]).round().astype(int)
    lines = ["# Simulated panels, not measurements", ",".join(["specimen", *measured])]
    return "\n".join([*lines, *(",".join(map(str, row)) for row in rows), ""])
