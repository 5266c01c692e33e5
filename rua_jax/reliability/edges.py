"""How each method finds the edge of the failure region, and which methods cannot."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rua_jax.errors import InputError
from rua_jax.execution.driver import loop
from rua_jax.kernels import half_spaces
from rua_jax.kernels.compiling import filter_jit
from rua_jax.reliability import boundary, line_sampling, orbits
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.boundary import Boundary, row_count
from rua_jax.reliability.cross_entropy import CrossEntropy
from rua_jax.reliability.estimate import Estimate, Method, Run
from rua_jax.reliability.form import FORM, Planes
from rua_jax.reliability.importance_sampling import ImportanceSampling
from rua_jax.reliability.line_sampling import LineSampling
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.problem import Problem
from rua_jax.reliability.subset import SubsetSimulation
from rua_jax.result import Status, first_fault

SIMULATIONS = (Automatic, MonteCarlo, SubsetSimulation, ImportanceSampling, CrossEntropy)
_MOST_FOR_A_COUNT, _UNDERFLOW = 4000, 1e-280


def require_gradient(method: Method, updating: bool = False) -> None:
    if updating:
        raise InputError(
            "With given, pf has no gradient. It is P(failure and event) / P(event): state the "
            'first as a rua.System(..., "parallel"), and subtract the two log_pf.'
        )
    if type(method) not in (*SIMULATIONS, FORM, LineSampling):
        raise InputError(
            f"{type(method).__name__} has no gradient. Use the default method, rua.LineSampling(), "
            "rua.SubsetSimulation() or rua.FORM()."
        )


def _orbit_count(method: Any) -> int:
    """About as precise as the method's pf, for about as many calls."""
    if isinstance(method, Automatic):
        return row_count(0.8 / method.target_cov**2)
    if isinstance(method, MonteCarlo):
        return row_count(min(method.samples / 100, _MOST_FOR_A_COUNT))
    return row_count(method.samples / 10)


def find_boundary(method: Method, problem: Problem, run: Run, found: Estimate) -> Boundary:
    """`run` is the one that gave `found`."""
    if isinstance(method, FORM):
        return _of_planes(problem, found.details.planes, found.kept.size, found.pf)
    run = run.part(-11)
    if isinstance(method, LineSampling):
        return line_sampling.boundary_of(problem, run, found, row_count(method.samples))
    sample = orbits.failures(problem, run, found, _orbit_count(method))
    return orbits.boundary_of(problem, run, found, sample)


@filter_jit
def _of_planes(problem: Problem, planes: Planes, size: Any, pf: Any) -> Boundary:
    """A point for each face of FORM's polyhedra. By the envelope theorem it need not move."""
    pieces, faces = planes.offsets.shape
    repeated = jnp.tril(planes.components[:, :, None] == planes.components[:, None], -1).any(axis=2)
    offsets = jnp.where(repeated & (jnp.arange(pieces) < size)[:, None], -jnp.inf, planes.offsets)

    def expose(state: tuple) -> tuple:
        number, flows, points = state
        place = jnp.divmod(number, faces)
        flow, point = half_spaces.exposed_face(planes.normals, offsets, *place)
        return number + 1, flows.at[place].set(flow), points.at[place].set(point)

    # A lone plane is exposed whole, and needs no integration.
    lone = jnp.asarray(size * faces == 1)
    density = jnp.exp(-(offsets[0, 0] ** 2) / 2) / np.sqrt(2 * np.pi)
    start = (
        lone.astype(int),
        jnp.zeros((pieces, faces)).at[0, 0].set(density),
        jnp.zeros(planes.normals.shape).at[0, 0].set(offsets[0, 0] * planes.normals[0, 0]),
    )
    _, flows, points = loop(lambda state: state[0] < size * faces, expose, start)
    points, components = boundary.without_padding((points, planes.components), flows)

    def describe(point: Any, component: Any) -> tuple:
        face = boundary.plain_face(problem, point, component)
        return face, *boundary.tangent_at(problem, face)

    face, normals, slopes, margins = jax.vmap(jax.vmap(describe))(points, components)
    underflows = ~(jnp.minimum(pf, flows.sum()) > _UNDERFLOW)
    code = first_fault((underflows, Status.UNRESOLVED), (~(slopes > 0).all(), Status.NO_GRADIENT))
    masses = flows.sum(axis=1) / flows.sum()
    return Boundary(face, normals, slopes, margins, flows / pf, masses, np.nan, code, size * faces)
