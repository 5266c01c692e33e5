"""Newton's method on the five-dimensional dual of the staircase problem, and its derivative."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from rua_jax.kernels.fusion import sums
from rua_jax.kernels.staircase.basis import Basis, Bins, Five, Scalar
from rua_jax.kernels.staircase.interior_point import interior_start

_TOLERANCE, _LOOSE_TOLERANCE = 1e-10, 1e-6
_QUICK_STEPS = 24
_RIDGE = 1e-14


def _dot(left: Five, right: Five) -> Scalar:
    return functools.reduce(jnp.add, [left[i] * right[i] for i in range(5)])


def _solve(matrix: list[Five], right: Five) -> Five:
    """Solve a positive definite system by an unrolled L D L' factorisation."""
    rows, x = [list(row) for row in matrix], list(right)
    inverse = []
    for k in range(5):
        # The ridge keeps a step finite when fewer than five bins are active.
        inverse.append(1 / (rows[k][k] + _RIDGE * (1 + matrix[k][k])))
        for i in range(k + 1, 5):
            factor = rows[k][i] * inverse[k]
            x[i] = x[i] - factor * x[k]
            for j in range(i, 5):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    for k in reversed(range(5)):
        x[k] = (x[k] - sum(rows[k][j] * x[j] for j in range(k + 1, 5))) * inverse[k]
    return x


def masses_of(c: Five, basis: Basis, objective: str) -> Bins:
    t, (inner, left, right) = basis.t, basis.factors()
    quartic = inner * (c[0] + t * (c[1] + t * c[2])) + c[3] * left + c[4] * right
    return jnp.exp(quartic) if objective == "entropy" else jnp.where(quartic > 0, quartic, 0.0)


def _means_and_hessian(c: Five, basis: Basis, objective: str) -> tuple[Five, list[Five]]:
    t, (inner, left, right) = basis.t, basis.factors()
    masses = masses_of(c, basis, objective)
    weights = masses if objective == "entropy" else jnp.where(masses > 0, 1.0, 0.0)
    functions = [inner, inner * t, inner * t * t, left, right]
    pairs = [(0, 0), (0, 1), (0, 2), (1, 2), (2, 2)] + [
        (i, j) for j in (3, 4) for i in range(j + 1)
    ]
    totals = sums(
        [masses * f for f in functions] + [weights * functions[j] * functions[i] for i, j in pairs]
    )
    entries = dict(zip(pairs, totals[5:], strict=True))
    entries[1, 1] = entries[0, 2]
    return totals[:5], [[entries[min(i, j), max(i, j)] for j in range(5)] for i in range(5)]


class _Search(NamedTuple):
    point: Five
    direction: Five
    length: Scalar
    dual: Scalar
    descent: Scalar
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def _search_step(state: _Search, target: Five, basis: Basis, objective: str) -> _Search:
    """Try a point: take a Newton step from it if the dual fell, and shorten the step if not."""
    trial = [c + state.length * d for c, d in zip(state.point, state.direction, strict=True)]
    means, hessian = _means_and_hessian(trial, basis, objective)
    residual = [b - m for b, m in zip(target, means, strict=True)]
    if objective == "entropy":
        dual = _dot(means, basis.constant(1.0)) - _dot(target, trial)
        shorter = 0.25 * state.length
    else:
        dual = 0.5 * _dot(means, trial) - _dot(target, trial)
        # The dual is piecewise quadratic, so this lands just inside the bins that came alive.
        bent = [_dot(row, state.direction) for row in hessian]
        back = _dot(residual, state.direction) / _dot(bent, state.direction)
        shorter = jnp.fmax(state.length + back, 1e-3 * state.length)
    enough = state.dual - 1e-4 * state.length * state.descent + 1e-11 * jnp.abs(state.dual)
    # A faint lobe far from the mean is a difference of large terms, and limits the precision.
    tolerance = jnp.where(state.steps < _QUICK_STEPS, _TOLERANCE, _LOOSE_TOLERANCE)
    converged = _dot(residual, residual) < tolerance**2 * _dot(target, target)
    accept = converged | (dual <= enough)
    newton = _solve(hessian, residual)
    return _Search(
        point=[jnp.where(accept, *both) for both in zip(trial, state.point, strict=True)],
        direction=[jnp.where(accept, *both) for both in zip(newton, state.direction, strict=True)],
        length=jnp.where(accept, 1.0, shorter),
        dual=jnp.where(accept, dual, state.dual),
        descent=jnp.where(accept, _dot(newton, residual), state.descent),
        steps=state.steps + 1,
        converged=converged,
    )


def _search(start: Five, target: Five, basis: Basis, objective: str, most: Array | int) -> _Search:
    zero = jnp.zeros(())
    first = _Search(
        point=start,
        direction=[zero] * 5,
        length=zero,
        dual=zero + jnp.inf,
        descent=zero,
        steps=jnp.zeros((), int),
        converged=jnp.zeros((), bool),
    )
    return lax.while_loop(
        lambda state: ~state.converged & (state.steps < most),
        lambda state: _search_step(state, target, basis, objective),
        first,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def find_coefficients(target: Five, basis: Basis, objective: str) -> Five:
    """The quartic whose masses give the basis its `target` means; NaN if the search fails."""
    bins, width = len(basis.t), basis.t[1] - basis.t[0]
    patient = 200 + 4 * bins
    if objective == "entropy":
        end = _search(basis.constant(-np.log(bins)), target, basis, objective, patient)
        return [jnp.where(end.converged, c, jnp.nan) for c in end.point]

    # Quickly from a flat start, then patiently from a sure one; as a loop, to compile it once.
    def attempt(state: tuple) -> tuple:
        number, start, converged = state
        again = (number > 0) & ~converged
        sure = interior_start(target, basis, again)
        start = [jnp.where(again, *both) for both in zip(sure, start, strict=True)]
        end = _search(start, target, basis, objective, jnp.where(again, patient, _QUICK_STEPS))
        return number + 1, end.point, end.converged

    _, found, converged = lax.while_loop(
        lambda state: (state[0] < 2) & ~state[2], attempt, (0, basis.constant(0.3 * width), False)
    )
    return [jnp.where(converged, c, jnp.nan) for c in found]


@find_coefficients.defjvp
def _implicit_derivative(objective: str, primals: tuple, tangents: tuple) -> tuple[Five, Five]:
    target, basis = primals  # the basis carries no tangent: `solve` stops it
    coefficients = find_coefficients(target, basis, objective)
    return coefficients, _solve(_means_and_hessian(coefficients, basis, objective)[1], tangents[0])
