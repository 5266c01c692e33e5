"""Many outputs reduced to a few, by regressing the inputs on them over simulated specimens.

The combinations come from the simulations and not from the data, so a few observations cannot
overfit them, and they stand as near as a linear map can to measuring the inputs themselves.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rua_jax.calibration.observations import Outputs, Real
from rua_jax.kernels.compiling import jit

PILOT_SPECIMENS = 4096
_REVISITED = 128
_NEAREST_SHARE, _FAR_WEIGHT = 4, 0.5
# Noise assumed in each output, against its observed and its simulated spread. Without it, the fit
# would lean on differences far finer than a model of real data can be trusted for.
_OBSERVED_NOISE, _SIMULATED_NOISE = 0.05, 1e-3


def _from_the_data(
    inputs: Float[Array, "inputs n"], simulated: Outputs, observed: Outputs, real: Real
) -> tuple[Bool[Array, " n"], Outputs, Float[Array, " n"]]:
    """Whether each specimen is usable, its offset from the observed mean, and its distance."""
    usable = jnp.isfinite(simulated).all(axis=0) & jnp.isfinite(inputs).all(axis=0)
    offsets = jnp.where(usable, simulated - observed.mean(axis=1, keepdims=True, where=real), 0.0)
    typical = jnp.abs(offsets).mean(axis=1, keepdims=True)
    distances = ((offsets / jnp.where(typical > 0, typical, 1.0)) ** 2).sum(axis=0)
    return usable, offsets, jnp.where(usable, distances, jnp.inf)


@jit
def worth_revisiting(
    z: Float[Array, "k d"],
    inputs: Float[Array, "inputs n"],
    simulated: Outputs,
    observed: Outputs,
    real: Real = None,
) -> Float[Array, "k d"]:
    """The rows of `z` whose specimens came nearest the data, repeated to the same length."""
    nearest = jnp.argsort(_from_the_data(inputs, simulated, observed, real)[2])[:_REVISITED]
    return z[jnp.resize(nearest, (len(z),)) // (inputs.shape[1] // len(z))]


@functools.partial(jit, static_argnames="count")
def best_combinations(
    inputs: Float[Array, "inputs n"],
    simulated: Outputs,
    observed: Outputs,
    count: int,
    real: Real = None,
) -> Float[Array, "count outputs"]:
    """By ridge regression of rank `count`, weighted to the specimens near the observations."""
    usable, offsets, distances = _from_the_data(inputs, simulated, observed, real)
    near, first = jnp.sort(distances)[usable.sum() // _NEAREST_SHARE], distances.argmin()
    # Far specimens count a little, or the map could fold back and give them the observed values.
    weights = jnp.where(distances <= near, 1.0, _FAR_WEIGHT * near / distances) * usable
    weights /= weights.sum()

    def centred(rows: Array) -> tuple[Array, Array]:
        # From one specimen, so that a constant row has no spread, not even rounding.
        rows = jnp.where(usable, rows - rows[:, first, None], 0.0)
        rows = (rows - (rows @ weights)[:, None]) * weights**0.5
        return rows, jnp.linalg.norm(rows, axis=1)

    (x, x_spread), (y, y_spread) = centred(inputs), centred(offsets)
    noise = jnp.hypot(
        _OBSERVED_NOISE * observed.std(axis=1, where=real), _SIMULATED_NOISE * y_spread
    )
    scales = jnp.where(y_spread > 0, 1 / noise, 0.0)
    x, y = x / jnp.where(x_spread > 0, x_spread, 1.0)[:, None], y * scales[:, None]
    if len(y) <= y.shape[1]:
        slopes = jnp.linalg.solve(y @ y.T + jnp.eye(len(y)), y @ x.T).T
    else:
        slopes = (y @ jnp.linalg.solve(y.T @ y + jnp.eye(y.shape[1]), x.T)).T
    directions = jnp.linalg.svd(slopes @ y, full_matrices=False)[0][:, :count]
    return directions.T @ slopes * scales
