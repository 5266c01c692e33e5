"""The staircase solve: bin masses on [0, 1] with four given moments (Kitahara 2022, 3.2.2).

The masses are max(q, 0) for the least squared height and exp(q) for the greatest entropy, where
q is a quartic in the bin centres. Newton's method finds its five coefficients.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rua_jax.kernels.fusion import compute_once, sums

Scalar = Float[Array, ""]
# A list, not an array: under vmap each entry is then a contiguous vector over the batch.
Five = list[Scalar]
Bins = Float[Array, " bins"]

OBJECTIVES = ("squared", "entropy")

_MAX_STEPS = 200
_TOLERANCE = 1e-10
_RIDGE = 1e-14


class Solution(NamedTuple):
    """`masses` sum to one. They are uniform, and meaningless, where `feasible` is false."""

    masses: Bins
    feasible: Bool[Array, ""]


def _centre_moments(moments: Float[Array, "4"], bins: int) -> list[Scalar]:
    """The mean and central moments of the bin index: Sheppard's corrections are exact here."""
    mean, variance, skewness, kurtosis = moments
    variance = variance * bins**2
    second = variance - 1 / 12
    third = skewness * variance * jnp.sqrt(variance)
    fourth = kurtosis * variance**2 - second / 2 - 1 / 80
    return [mean * bins - 0.5, second, third, fourth]


@functools.partial(jax.jit, static_argnames="bins")
def realisable(moments: Float[Array, "4"], bins: int) -> Bool[Array, ""]:
    """Whether `bins` bins can have this mean, variance, skewness and kurtosis.

    They can if E[q] > 0 for each quartic q that is zero on four bins and positive on the rest.
    Two of the zeros are neighbours or the two ends; the worst other pair has a closed form.
    """
    mean, second, third, fourth = _centre_moments(moments, bins)
    a = np.append(np.arange(bins - 1.0), 0) - mean
    b = np.append(np.arange(1.0, bins), bins - 1) - mean
    sign = np.append(np.ones(bins - 1), -1)
    mass = sign * (second + a * b)
    linear = sign * (third - (a + b) * second)
    square = sign * (fourth - (a + b) * third + a * b * second)
    c = jnp.clip(jnp.floor(linear / mass + mean), 0, bins - 2) - mean
    return jnp.all((mass > 0) & (square - (2 * c + 1) * linear + c * (c + 1) * mass > 0))


def _dot(left: Five, right: Five) -> Scalar:
    return functools.reduce(jnp.add, [left[i] * right[i] for i in range(5)])


def _solve_hankel(power_sums: list[Scalar], right: Five) -> Five:
    """Solve H x = right for H[i, j] = power_sums[i + j], by an unrolled L D L' factorisation."""
    rows = {(i, j): power_sums[i + j] for i in range(5) for j in range(i, 5)}
    x = list(right)
    inverse = []
    for k in range(5):
        # The ridge keeps a step finite when fewer than five bins are active.
        inverse.append(1 / (rows[k, k] + _RIDGE * (1 + power_sums[2 * k])))
        for i in range(k + 1, 5):
            factor = rows[k, i] * inverse[k]
            x[i] = x[i] - factor * x[k]
            for j in range(i, 5):
                rows[i, j] = rows[i, j] - factor * rows[k, j]
    for k in reversed(range(5)):
        x[k] = (x[k] - sum(rows[k, j] * x[j] for j in range(k + 1, 5))) * inverse[k]
    return x


def _masses(coefficients: Five, t: Bins, objective: str) -> Bins:
    c = coefficients
    quartic = c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * c[4])))
    return jnp.exp(quartic) if objective == "entropy" else jnp.where(quartic > 0, quartic, 0.0)


def _moments_and_hessian(coefficients: Five, t: Bins, objective: str) -> tuple[Five, list[Scalar]]:
    masses = _masses(coefficients, t, objective)
    if objective == "entropy":
        power_sums = sums([masses * t**k for k in range(9)])
        return power_sums[:5], power_sums
    active = jnp.where(masses > 0, 1.0, 0.0)
    totals = sums([masses * t**k for k in range(5)] + [active * t**k for k in range(9)])
    return totals[:5], totals[5:]


class _Search(NamedTuple):
    trial: Five
    direction: Five
    length: Scalar
    dual: Scalar
    descent: Scalar
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def _search_step(state: _Search, target: Five, t: Bins, objective: str) -> _Search:
    """Try a point: take a Newton step from it if the dual fell, and shorten the step if not."""
    moments, hessian = _moments_and_hessian(state.trial, t, objective)
    residual = [b - m for b, m in zip(target, moments, strict=True)]
    if objective == "entropy":
        dual = moments[0] - _dot(target, state.trial)
        shorter = 0.25 * state.length
    else:
        dual = 0.5 * _dot(moments, state.trial) - _dot(target, state.trial)
        # The dual is piecewise quadratic, so this lands just inside the bins that came alive.
        bent = [_dot(hessian[i : i + 5], state.direction) for i in range(5)]
        back = _dot(residual, state.direction) / _dot(bent, state.direction)
        shorter = jnp.fmax(state.length + back, 1e-3 * state.length)
    enough = state.dual - 1e-4 * state.length * state.descent + 1e-11 * jnp.abs(state.dual)
    accept = dual <= enough
    converged = _dot(residual, residual) < (_TOLERANCE * target[4]) ** 2
    newton = _solve_hankel(hessian, residual)
    direction = [jnp.where(accept, *both) for both in zip(newton, state.direction, strict=True)]
    move = jnp.where(converged, 0.0, jnp.where(accept, 1.0, shorter - state.length))
    return _Search(
        trial=[c + move * d for c, d in zip(state.trial, direction, strict=True)],
        direction=direction,
        length=jnp.where(accept, 1.0, shorter),
        dual=jnp.where(accept, dual, state.dual),
        descent=jnp.where(accept, _dot(newton, residual), state.descent),
        steps=state.steps + 1,
        converged=converged,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _coefficients(target: Five, t: Bins, objective: str) -> Five:
    """The quartic whose masses have the `target` moments of t; NaN if the search fails."""
    width = t[1] - t[0]
    level = jnp.log(0.4 * width) if objective == "entropy" else 0.3 * width
    zero = jnp.zeros(())
    start = _Search(
        trial=[level, zero, zero, zero, zero],
        direction=[zero] * 5,
        length=zero,
        dual=zero + jnp.inf,
        descent=zero,
        steps=jnp.zeros((), int),
        converged=jnp.zeros((), bool),
    )
    end = lax.while_loop(
        lambda state: ~state.converged & (state.steps < _MAX_STEPS),
        lambda state: _search_step(state, target, t, objective),
        start,
    )
    return [jnp.where(end.converged, c, jnp.nan) for c in end.trial]


@_coefficients.defjvp
def _implicit_derivative(objective: str, primals: tuple, tangents: tuple) -> tuple[Five, Five]:
    target, t = primals  # t carries no tangent: `solve` stops it
    coefficients = _coefficients(target, t, objective)
    masses = _masses(coefficients, t, objective)
    weights = masses if objective == "entropy" else jnp.where(masses > 0, 1.0, 0.0)
    return coefficients, _solve_hankel([jnp.sum(weights * t**k) for k in range(9)], tangents[0])


@functools.partial(jax.jit, static_argnames=("bins", "objective"))
def solve(moments: Float[Array, "4"], bins: int, objective: str = "squared") -> Solution:
    """The masses of `bins` equal bins on [0, 1] with this mean, variance, skewness and kurtosis."""
    moments = jnp.asarray(moments, float)
    feasible = compute_once(lambda: realisable(lax.stop_gradient(moments), bins))
    # An impossible case is swapped for the uniform one, so that it does not hold up its batch.
    moments = jnp.where(feasible, moments, np.array([0.5, 1 / 12, 0.0, 1.8]))

    def standardise() -> tuple[Five, Bins]:
        mean, second, third, fourth = _centre_moments(moments, bins)
        # Powers of the standardised centre stay well conditioned however narrow the density is.
        origin, scale = lax.stop_gradient((mean, lax.rsqrt(second)))
        m, m2, m3, m4 = (
            (mean - origin) * scale,
            second * scale**2,
            third * scale**3,
            fourth * scale**4,
        )
        raw = [m, m2 + m**2, m3 + 3 * m * m2 + m**3, m4 + 4 * m * m3 + 6 * m**2 * m2 + m**4]
        return [jnp.ones(()), *raw], (jnp.arange(bins) - origin) * scale

    target, t = compute_once(standardise)
    coefficients = _coefficients(target, t, objective)
    found = ~jnp.isnan(coefficients[0])
    return Solution(
        jnp.where(found, _masses(coefficients, t, objective), 1 / bins), feasible & found
    )
