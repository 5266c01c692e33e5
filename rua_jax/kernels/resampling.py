"""Weighted samples: their effective size, and resampling."""

import importlib
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rua_jax.kernels.compiling import arrays
from rua_jax.kernels.fusion import compute_once, sums
from rua_jax.kernels.random import Stream, substream

LogWeights = Float[Array, " n"]


def effective_size(log_weights: LogWeights) -> Float[Array, ""]:
    """Kish's effective sample size; zero if every weight is."""
    top = log_weights.max()
    weights = compute_once(lambda: jnp.exp(log_weights - top))
    total, squares = sums([weights, weights**2])
    return jnp.where(top > -jnp.inf, total**2 / squares, 0.0)


def blackjax() -> ModuleType:
    """Importing BlackJAX starts JAX's backend, which importing this package must not do."""
    with jax.core.eval_context():
        return importlib.import_module("blackjax")


def jax_key(stream: Stream) -> Array:
    return jax.random.wrap_key_data(stream, impl="threefry2x32")


def spread_picks(weights: Float[Any, " n"], count: int, offset: Any = 0.5) -> Int[Any, " count"]:
    """Systematic resampling. The indices ascend, so copies of one sample are neighbours."""
    xp = arrays()
    totals = xp.cumsum(weights)
    picks = xp.searchsorted(totals, totals[-1] * (np.arange(count) + offset) / count)
    return xp.minimum(picks, len(weights) - 1)


def resample(stream: Stream, log_weights: LogWeights, count: int) -> Int[Array, " count"]:
    high, low = substream(stream, 0).astype(float)
    return spread_picks(jax.nn.softmax(log_weights), count, (high + low / 2**32) / 2**32)
