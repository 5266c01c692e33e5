"""Targets whose unknowns are all fixed values, so that a likelihood needs no simulation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.calibration.sampler import Points, Problem, Scores, Vector
from rua_jax.errors import InputError
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.model import Shapes
from rua_jax.execution.settings import unknown_count
from rua_jax.kernels.compiling import filter_jit
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.numpyro_model import NumPyroModel
from rua_jax.variables.parameters import Sample
from rua_jax.variables.unknowns import Theta, theta_from_normal

# A likelihood usually sums over data, so it gets smaller chunks than a limit state.
_CALLS_PER_LIKELIHOOD = 32


def _names(prior: Inputs) -> tuple[str, ...]:
    return (*(name for name, v in prior.items() if isinstance(v, Distribution)), *prior.unknowns)


def _dimension(prior: Inputs) -> int:
    return unknown_count(prior) + joint.dimension(prior)


@filter_jit
@eqx.filter_vmap(in_axes=(None, 0))
def _from_normal(prior: Inputs, z: Float[Array, " d"]) -> tuple[Theta, Float[Array, ""], Array]:
    split = unknown_count(prior)
    theta, log_weight = theta_from_normal(prior._blocks(), z[:split])
    setting = joint.prepare(prior, theta)
    x, broken = joint.sample_from_normal(prior, setting, z[split:])
    values = {name: (theta | x)[name] for name in _names(prior)}
    return values, jnp.where(setting.valid, log_weight, -jnp.inf), broken


def fixed_shapes(prior: Inputs) -> Shapes:
    """Of every variable and every unknown parameter."""
    if not _names(prior):
        raise InputError("The prior holds only constants, so there is nothing to infer.")
    example, _, _ = eqx.filter_eval_shape(_from_normal, prior, np.zeros((1, _dimension(prior))))
    unknown = {name: example[name].shape[1:] for name in _names(prior)}
    return tuple((dict(prior.layout.shapes) | unknown).items())


def as_sample(prior: Inputs, values: Theta) -> Sample:
    constants = {name: jnp.asarray(v) for name, v in prior.items() if name not in values}
    return {name: (constants | values)[name] for name in (*prior, *values)}


class FixedUnknowns(Problem):
    """`score(prior, values)` gives a `Scores`' `log_likelihood` and `earlier`."""

    prior: Inputs
    score: Callable[[Inputs, Theta], tuple[Array, Any]]

    def __init__(self, prior: Inputs, score: Callable[[Inputs, Theta], tuple[Array, Any]]) -> None:
        self.dimension, self.prior, self.score = _dimension(prior), prior, score

    @property
    def names(self) -> tuple[str, ...]:
        return _names(self.prior)

    def __call__(self, z: Points) -> Scores:
        values, log_weights, broken = _from_normal(self.prior, z)
        chunk = chunk_size(len(z), _CALLS_PER_LIKELIHOOD)
        latest, earlier = map_rows(eqx.Partial(self.score, self.prior), values, chunk)
        return Scores(arrays().where(broken, np.nan, latest), log_weights, earlier=earlier)

    def log_prior_weights(self, z: Points) -> Vector:
        return _from_normal(self.prior, z)[1]

    def values(self, z: Points) -> Theta:
        return jax.tree.map(arrays().asarray, _from_normal(self.prior, z)[0])


class NumPyroTarget(Problem):
    model: NumPyroModel

    def _run(self, z: Points) -> tuple[Theta, Vector]:
        return map_rows(self.model, z, chunk_size(len(z), _CALLS_PER_LIKELIHOOD))

    def __call__(self, z: Points) -> Scores:
        return Scores(self._run(z)[1], self.log_prior_weights(z))

    def log_prior_weights(self, z: Points) -> Vector:
        return arrays().zeros(len(z))

    def values(self, z: Points) -> Theta:
        return self._run(z)[0]
