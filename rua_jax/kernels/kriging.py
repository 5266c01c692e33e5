"""Universal Kriging with a length scale for each coordinate.

Training points sit in buffers of fixed capacity, so adding one compiles nothing. The work still
follows the number of points: a fit takes the smallest of a few sizes, and a prediction loops over
blocks of the inverse Cholesky factor, skipping those above its diagonal.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from rua_jax.kernels.compiling import jit

T = TypeVar("T")

BLOCK = 40
# Keeps the factorisation alive when points repeat, or when the length scales are long.
_NUGGET = 1e-10
# Up to this dimension distances are summed term by term, which fuses with the exponential.
_UNROLLED = 12
_LENGTH_LIMITS = np.log([0.02, 300.0])
# A weak prior, which gives the search a slope where the likelihood is flat.
_TYPICAL_LENGTH, _LOG_LENGTH_STD = 2.0, 2.0


def _matern(square: Array) -> Array:
    """Of order 5/2. The shift keeps its derivative finite at zero."""
    r = jnp.sqrt(5 * square + 1e-30)
    return (1 + r + r * r / 3) * jnp.exp(-r)


KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda square: jnp.exp(-0.5 * square),
    "matern": _matern,
}
TRENDS: dict[str, int] = {"constant": 0, "linear": 1, "quadratic": 2}


class Samples(NamedTuple):
    """The first `size` rows are real. The capacity is a multiple of `BLOCK`."""

    points: Float[Any, "capacity dimension"]
    values: Float[Any, " capacity"]
    size: Int[Any, ""]


def capacity_for(points: int) -> int:
    return BLOCK * -(-points // BLOCK)


def trend_terms(trend: str, dimension: int) -> int:
    return 1 + TRENDS[trend] * dimension


def _basis(trend: str, u: Float[Array, "dimension ..."]) -> Float[Array, "terms ..."]:
    return jnp.concatenate([jnp.ones_like(u[:1]), *(u**k for k in range(1, TRENDS[trend] + 1))])


def _squares(
    rows: Float[Array, "n dimension"], u: Float[Array, "dimension m"]
) -> Float[Array, "n m"]:
    if len(u) <= _UNROLLED:
        return functools.reduce(jnp.add, ((rows[:, k, None] - u[k]) ** 2 for k in range(len(u))))
    return jnp.maximum((rows**2).sum(axis=1)[:, None] + (u**2).sum(axis=0) - 2 * rows @ u, 0)


class Kriging(eqx.Module):
    """`readout` turns correlations into the mean (first row) and the trend's error (the rest)."""

    scaled_points: Float[Array, "capacity dimension"]
    lengths: Float[Array, " dimension"]
    inverse_factor: Float[Array, "blocks blocks block block"]
    readout: Float[Array, "blocks rows block"]
    trend_readout: Float[Array, "rows terms"]
    variance: Float[Array, ""]
    size: Int[Array, ""]
    kernel: str = eqx.field(static=True)
    trend: str = eqx.field(static=True)

    def predict(
        self, u: Float[Array, "dimension m"]
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The mean and the standard deviation. About 500 points at a time stay in the cache."""
        blocks, scaled = len(self.readout), u / self.lengths[:, None]
        rows = self.scaled_points.reshape(blocks, BLOCK, -1)

        def add_block(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            correlations, read, explained = carry
            # Were it written after the inner loop has read it, XLA would copy the whole buffer.
            correlations = correlations.at[i].set(KERNELS[self.kernel](_squares(rows[i], scaled)))
            block = correlations[i]
            whitened = lax.fori_loop(
                0,
                i,
                lambda j, total: total + self.inverse_factor[i, j] @ correlations[j],
                self.inverse_factor[i, i] @ block,
            )
            explained += jnp.ones(BLOCK) @ whitened**2
            return correlations, read + self.readout[i] @ block, explained

        start = (
            lax.empty((blocks, BLOCK, u.shape[1]), float),
            self.trend_readout @ _basis(self.trend, u),
            jnp.zeros(u.shape[1]),
        )
        _, read, explained = lax.fori_loop(0, -(-self.size // BLOCK), add_block, start)
        unexplained = 1 - explained + (read[1:] ** 2).sum(axis=0)
        return read[0], jnp.sqrt(self.variance * jnp.maximum(unexplained, _NUGGET))


class _Solution(NamedTuple):
    """Generalised least squares, whitened by the correlations' Cholesky `factor`."""

    factor: Array
    basis: Array
    trend_factor: Array
    coefficients: Array
    residuals: Array
    variance: Array
    freedom: Array


def _solve(kernel: str, trend: str, samples: Samples, log_lengths: Array) -> _Solution:
    real = jnp.arange(len(samples.values)) < samples.size
    scaled = samples.points * jnp.exp(-log_lengths)
    correlations = jnp.where(real & real[:, None], KERNELS[kernel](_squares(scaled, scaled.T)), 0.0)
    factor = jnp.linalg.cholesky(correlations + jnp.diag(jnp.where(real, _NUGGET, 1.0)))
    sides = jnp.where(
        real, jnp.concatenate([_basis(trend, samples.points.T), samples.values[None]]), 0.0
    )
    whitened = solve_triangular(factor, sides.T, lower=True)
    basis, values = whitened[:, :-1], whitened[:, -1]
    gram = basis.T @ basis
    trend_factor = jnp.linalg.cholesky(gram + jnp.diag(1e-13 * jnp.diag(gram) + 1e-13))
    coefficients = jax.scipy.linalg.cho_solve((trend_factor, True), basis.T @ values)
    residuals, freedom = values - basis @ coefficients, samples.size - basis.shape[1]
    # A trend that fits exactly leaves only rounding, which must not steer the length scales.
    variance = residuals @ residuals / freedom + 1e-20 * (sides[-1] ** 2).max() + 1e-300
    return _Solution(factor, basis, trend_factor, coefficients, residuals, variance, freedom)


def _loss(kernel: str, trend: str, samples: Samples, log_lengths: Array) -> Array:
    """Minus the log of the prior and of the restricted likelihood, at the best variance."""
    fit = _solve(kernel, trend, samples, log_lengths)
    volume = jnp.log(jnp.diag(fit.factor)).sum() + jnp.log(jnp.diag(fit.trend_factor)).sum()
    prior = (((log_lengths - first_log_lengths(len(log_lengths))) / _LOG_LENGTH_STD) ** 2).sum()
    return volume + (fit.freedom * jnp.log(fit.variance) + prior) / 2


def _at_snug_size(samples: Samples, compute: Callable[[Samples], T]) -> T:
    capacity = len(samples.values)
    sizes = [size for size in (2 * BLOCK, 4 * BLOCK) if size < capacity]
    sizes += [capacity // 2] * (capacity > 10 * BLOCK) + [capacity]

    def branch(size: int) -> T:
        return compute(Samples(samples.points[:size], samples.values[:size], samples.size))

    index = (samples.size > np.array(sizes[:-1])).sum()
    return lax.switch(index, [functools.partial(branch, size) for size in sizes])


def first_log_lengths(dimension: int) -> Float[np.ndarray, " dimension"]:
    """For coordinates of about unit spread."""
    return np.full(dimension, np.log(_TYPICAL_LENGTH * dimension**0.5))


@functools.partial(jit, static_argnames=("kernel", "trend"))
def tune(
    kernel: str, trend: str, samples: Samples, log_lengths: Float[Array, " dimension"], steps: int
) -> Float[Array, " dimension"]:
    """The best log length scales that `steps` of Adam meet, starting from these."""
    import optax

    optimiser = optax.adam(lambda count: 0.3 * (1 - count / (steps + 1.0)), b1=0.6, b2=0.9)
    slope = jax.value_and_grad(functools.partial(_loss, kernel, trend), argnums=1)

    def descend(_: Array, carry: tuple) -> tuple:
        current, memory, best, lowest = carry
        loss, gradient = _at_snug_size(samples, lambda part: slope(part, current))
        # Where the factorisation fails, shorter lengths mend it.
        change, memory = optimiser.update(jnp.where(jnp.isfinite(gradient), gradient, 1.0), memory)
        following = (current + change).clip(*_LENGTH_LIMITS)
        return following, memory, jnp.where(loss < lowest, current, best), jnp.fmin(loss, lowest)

    start = log_lengths, optimiser.init(log_lengths), log_lengths, jnp.inf
    return lax.fori_loop(0, steps, descend, start)[2]


@functools.partial(jit, static_argnames=("kernel", "trend"))
def fit(
    kernel: str, trend: str, samples: Samples, log_lengths: Float[Array, " dimension"]
) -> Kriging:
    capacity = len(samples.values)

    def factorise(part: Samples) -> tuple[Array, Array, Array, Array]:
        fit, size = _solve(kernel, trend, part, log_lengths), len(part.values)
        real = jnp.diag(1.0 * (jnp.arange(size) < part.size))
        inverse = solve_triangular(fit.factor, real, lower=True)
        whitening = solve_triangular(fit.trend_factor, jnp.eye(len(fit.coefficients)), lower=True)
        readout = jnp.concatenate([fit.residuals[None], whitening @ fit.basis.T]) @ inverse
        room = (0, capacity - size)
        return (
            jnp.pad(inverse, (room, room)),
            jnp.pad(readout, ((0, 0), room)),
            jnp.concatenate([fit.coefficients[None], -whitening]),
            fit.variance,
        )

    inverse, readout, trend_readout, variance = _at_snug_size(samples, factorise)
    blocks, lengths = capacity // BLOCK, jnp.exp(log_lengths)
    return Kriging(
        scaled_points=samples.points / lengths,
        lengths=lengths,
        inverse_factor=inverse.reshape(blocks, BLOCK, blocks, BLOCK).swapaxes(1, 2),
        readout=readout.reshape(-1, blocks, BLOCK).swapaxes(0, 1),
        trend_readout=trend_readout,
        variance=variance,
        size=samples.size,
        kernel=kernel,
        trend=trend,
    )
