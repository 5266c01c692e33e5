"""Newton's method on the five-dimensional dual of the staircase problem, and its derivative."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from rua_jax.kernels.staircase.basis import Basis, Bins, Five, Scalar, dot, solve_five
from rua_jax.kernels.staircase.interior_point import interior_start

_TOLERANCE, _LOOSE_TOLERANCE = 1e-10, 1e-6
_QUICK_STEPS, _STRICT_STEPS = 18, 24


def masses_of(c: Five, basis: Basis, objective: str) -> Bins:
    quartic = basis.quartic(c)
    return jnp.exp(quartic) if objective == "entropy" else jnp.where(quartic > 0, quartic, 0.0)


def _slopes(masses: Bins, objective: str) -> Bins:
    """Of each mass, in the quartic."""
    return masses if objective == "entropy" else jnp.where(masses > 0, 1.0, 0.0)


def mass_change(masses: Bins, target_change: Five, basis: Basis, objective: str) -> Bins:
    slopes = _slopes(masses, objective)
    return slopes * basis.quartic(solve_five(basis.products(masses, slopes)[1], target_change))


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
    masses = masses_of(trial, basis, objective)
    means, hessian = basis.products(masses, _slopes(masses, objective))
    residual = [b - m for b, m in zip(target, means, strict=True)]
    if objective == "entropy":
        dual = dot(means, basis.constant(1.0)) - dot(target, trial)
        shorter = 0.25 * state.length
    else:
        dual = 0.5 * dot(means, trial) - dot(target, trial)
        # The dual is piecewise quadratic, so this lands just inside the bins that came alive.
        bent = [dot(row, state.direction) for row in hessian]
        back = dot(residual, state.direction) / dot(bent, state.direction)
        shorter = jnp.fmax(state.length + back, 1e-3 * state.length)
    enough = state.dual - 1e-4 * state.length * state.descent + 1e-11 * jnp.abs(state.dual)
    # A faint lobe far from the mean is a difference of large terms, and limits the precision.
    tolerance = jnp.where(state.steps < _STRICT_STEPS, _TOLERANCE, _LOOSE_TOLERANCE)
    converged = dot(residual, residual) < tolerance**2 * dot(target, target)
    accept = converged | (dual <= enough)
    newton = solve_five(hessian, residual)
    return _Search(
        point=[jnp.where(accept, *both) for both in zip(trial, state.point, strict=True)],
        direction=[jnp.where(accept, *both) for both in zip(newton, state.direction, strict=True)],
        length=jnp.where(accept, 1.0, shorter),
        dual=jnp.where(accept, dual, state.dual),
        descent=jnp.where(accept, dot(newton, residual), state.descent),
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


def find_coefficients(target: Five, basis: Basis, objective: str, wanted: Bool[Array, ""]) -> Five:
    """The quartic whose masses give the basis its `target` means. NaN if none is found."""
    bins, width = len(basis.t), basis.t[1] - basis.t[0]
    patient = 200 + 4 * bins
    if objective == "entropy":
        flat = basis.constant(-np.log(bins))
        end = _search(flat, target, basis, objective, jnp.where(wanted, patient, 0))
        return [jnp.where(end.converged, c, jnp.nan) for c in end.point]

    # Quickly from a guess, then patiently from a sure start; as a loop, to compile it once.
    def attempt(state: tuple) -> tuple:
        number, start, converged = state
        again = (number > 0) & ~converged
        sure = interior_start(target, basis, again)
        start = [jnp.where(again, *both) for both in zip(sure, start, strict=True)]
        end = _search(start, target, basis, objective, jnp.where(again, patient, _QUICK_STEPS))
        return number + 1, end.point, end.converged

    # Epanechnikov's parabola, which is the answer for a given variance, and a trace at each end.
    parabola = [share * width for share in (0.335, 0.0, -0.067, 1e-9, 1e-9)]
    _, found, converged = lax.while_loop(
        lambda state: wanted & (state[0] < 2) & ~state[2], attempt, (0, parabola, False)
    )
    return [jnp.where(converged, c, jnp.nan) for c in found]
