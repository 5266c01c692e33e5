"""Correlation: Nataf's map from Pearson to copula values, and the uniform prior on matrices."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from rua_jax.kernels.compiling import jit
from rua_jax.kernels.special import ndtr
from rua_jax.kernels.tails import beta_logit_quantile

Scalar = Float[Array, ""]

# The trapezoidal rule matches Gauss-Hermite on smooth quantile functions and beats it on kinks.
NATAF_GRID = np.linspace(-16.0, 16.0, 1601)
_WEIGHTS = np.exp(-(NATAF_GRID**2) / 2) / np.exp(-(NATAF_GRID**2) / 2).sum()
_TERMS = 40
_BISECTIONS = 56

OnGrid = Float[Array, "1601"]


@functools.cache
def _weighted_hermite() -> Float[np.ndarray, "terms 1601"]:
    norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS + 1)])
    return (np.polynomial.hermite_e.hermevander(NATAF_GRID, _TERMS) / norms).T[1:] * _WEIGHTS


def _standardise(quantiles: OnGrid) -> OnGrid:
    """Zero mean and unit variance; NaN if the tails are too heavy for the grid to hold it."""
    centred = quantiles - _WEIGHTS @ quantiles
    shares = _WEIGHTS * centred**2
    held = shares[0] + shares[-1] < 1e-9 * shares.sum()
    return jnp.where(held, centred * lax.rsqrt(shares.sum()), jnp.nan)


def _bisect(function: Callable[[Scalar], Scalar], middle: Scalar) -> Scalar:
    def halve(k: Array, r: Scalar) -> Scalar:
        return r - jnp.sign(function(r)) * 0.5 ** (k + 1)

    return lax.fori_loop(0, _BISECTIONS, halve, middle)


@jit
def nataf(first: OnGrid, second: OnGrid, pearson: Scalar) -> tuple[Scalar, Float[Array, "2"]]:
    """The Gaussian copula parameter that gives `pearson`, and the range that can be reached.

    `first` and `second` are the marginals' quantiles at the normal scores `NATAF_GRID`. By
    Mehler's formula the Pearson correlation is a power series in the copula parameter. The
    parameter is NaN outside the range.
    """
    a, b = _standardise(first), _standardise(second)
    reach = jnp.stack([_WEIGHTS @ (a * b[::-1]), _WEIGHTS @ (a * b)])
    series = (_weighted_hermite() @ a) * (_weighted_hermite() @ b)
    # One odd and one even term stand for the rest of the series, and make both ends exact.
    odd = (reach[1] - reach[0]) / 2 - series[::2].sum()
    even = (reach[1] + reach[0]) / 2 - series[1::2].sum()
    series = jnp.concatenate([jnp.stack([-pearson]), series, jnp.stack([odd, even])])
    parameter = lax.custom_root(
        lambda r: jnp.polyval(series[::-1], r, unroll=1),
        jnp.zeros(()),
        _bisect,
        lambda line, y: y / line(1.0),
    )
    return jnp.where((reach[0] < pearson) & (pearson < reach[1]), parameter, jnp.nan), reach


def factor_from_normal(
    z: Float[Array, " pairs"], size: int, concentration: Scalar | float = 1.0
) -> Float[Array, "size size"]:
    """The Cholesky factor of a correlation matrix with density det^(concentration - 1).

    Its partial correlations are independent symmetric beta variables on (-1, 1).
    """
    rows, columns = np.triu_indices(size, 1)
    order = jnp.asarray(concentration + (size - 2 - rows) / 2)
    partial = jnp.tanh(beta_logit_quantile(order, order, z) / 2)
    partials = jnp.zeros((size, size)).at[columns, rows].set(partial)
    left = jnp.cumprod(jnp.sqrt(1 - partials**2), axis=1)
    return (partials + jnp.eye(size)) * jnp.pad(left[:, :-1], ((0, 0), (1, 0)), constant_values=1)


def correlations_from_normal(z: Float[Array, " pairs"], size: int) -> Float[Array, " pairs"]:
    """The upper triangle, row by row, of a matrix uniform over all correlation matrices."""
    if size == 2:
        return 2 * ndtr(z) - 1
    factor = factor_from_normal(z, size)
    return (factor @ factor.T)[np.triu_indices(size, 1)]
