"""Weighted samples: their effective size, and resampling."""

import importlib
from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rua_jax.kernels.random import Stream

LogWeights = Float[Array, " n"]


def effective_size(log_weights: LogWeights) -> Float[Array, ""]:
    """Kish's effective sample size; zero if every weight is."""
    top = log_weights.max()
    weights = jnp.exp(log_weights - top)
    return jnp.where(top > -jnp.inf, weights.sum() ** 2 / (weights**2).sum(), 0.0)


def blackjax() -> ModuleType:
    """Importing BlackJAX starts JAX's backend, which importing this package must not do."""
    with jax.core.eval_context():
        return importlib.import_module("blackjax")


def jax_key(stream: Stream) -> Array:
    return jax.random.wrap_key_data(stream, impl="threefry2x32")


def resample(stream: Stream, log_weights: LogWeights, count: int) -> Int[Array, " count"]:
    """Systematic resampling. The indices ascend, so copies of one sample are neighbours."""
    systematic = blackjax().smc.resampling.systematic
    return systematic(jax_key(stream), jax.nn.softmax(log_weights), count)
