"""A p-box of no family, in a form that has a slope to steer by. The check uses the p-box itself."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from rua_jax.imprecise.box import random_sets
from rua_jax.kernels.special import Values
from rua_jax.variables.distribution import Native
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.random_set import Ends, RandomSet

_SCORES = np.linspace(-8, 8, 321)
# As a share of the spread for each unit of score, so that no step is quite flat.
_TILT = 1e-4


class _Interpolated(RandomSet):
    table: Any

    def __init__(self, variable: RandomSet) -> None:
        table = np.array(variable.from_normal(_SCORES))
        spread = np.ptp(table[:, np.abs(_SCORES) <= 2])
        self.parameters, self.table = variable.parameters, table + _TILT * spread * _SCORES

    def _ends(self, u: Values, native: Native) -> Ends:
        return jnp.interp(u, _SCORES, self.table[0]), jnp.interp(u, _SCORES, self.table[1])


def smoothed(inputs: Inputs) -> Inputs:
    sloped = {name: _Interpolated(variable) for name, variable in random_sets(inputs).items()}
    return inputs._changed(variables=tuple((dict(inputs.items()) | sloped).values()))
