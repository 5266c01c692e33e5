"""Curvatures at a design point, and the factors by which they change its probability.

A curvature is positive where the failure region is smaller than its tangent half-space.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rua_jax.kernels import special
from rua_jax.reliability.derivatives import jacobian
from rua_jax.reliability.design_search import Search
from rua_jax.reliability.problem import Point, Problem, without_gradient

Curvatures = Float[Array, " dimension"]


def principal(
    problem: Problem, members: Int[Array, " faces"], sign: Array, search: Search
) -> Curvatures:
    """From the exact Hessian of the Lagrangian. Across the active faces they are zero."""
    tangent, beta = search.tangent, jnp.linalg.norm(search.target)
    lone = (members == members[0]).all() & (jnp.arange(len(members)) == 0)
    pulls = jnp.where(beta > 0, search.pulls / beta, lone)
    weights = jnp.where(pulls > 0, sign * pulls / tangent.slopes, 0.0)

    def lagrangian(u: Point) -> tuple[Array, Array]:
        return weights @ problem.margins(u)[members], u

    hessian = without_gradient(jax.jacfwd(lambda u: jacobian(lagrangian, u)[0])(tangent.u))
    active = jnp.where(pulls[:, None] > 0, tangent.normals, 0.0)
    along = jnp.eye(len(tangent.u)) - jnp.linalg.pinv(active, rtol=1e-8) @ active
    return jnp.linalg.eigvalsh(along @ hessian @ along)


def _product(scale: Array, curvatures: Curvatures) -> Array:
    return jnp.exp(-jnp.log(1 + scale * curvatures).sum() / 2)


def _hazard(beta: Array) -> Array:
    return jnp.exp(special.normal_log_pdf(beta) - special.log_ndtr(-beta))


def _tvedt(beta: Array, curvatures: Curvatures) -> Array:
    first, second, third = (_product(beta + shift, curvatures) for shift in (0, 1, 1j))
    return first + (beta - _hazard(beta)) * (first - second + (beta + 1) * (first - third.real))


FORMULAS: dict[str, Callable[[Array, Curvatures], Array]] = {
    "hohenbichler": lambda beta, curvatures: _product(_hazard(beta), curvatures),
    "breitung": _product,
    "tvedt": _tvedt,
}
