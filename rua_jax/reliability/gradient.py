"""Giving a failure probability its gradient.

The method runs on a copy of the problem that is cut off from differentiation. Only when a
derivative is asked for is the edge of the failure region sought, so pf alone costs no more.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from rua_jax.errors import AnalysisError, InputError, warn
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.solvers.callback import NO_DERIVATIVE
from rua_jax.kernels.compiling import filter_jit
from rua_jax.reliability.boundary import GROUP, JUMP, UNSEEN_EDGE, Boundary, Face, face_margin
from rua_jax.reliability.derivatives import jacobian
from rua_jax.reliability.edges import find_boundary, require_gradient
from rua_jax.reliability.estimate import Estimate, Method, Run
from rua_jax.reliability.problem import Problem
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays, concrete
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.parameters import Conditional

UNSEEN_PARAMETER = (
    "No failure that was seen depends on {}, so its gradient is zero. A way of failing too rare "
    "to show may."
)
_STEP = 1e-4

ADVICE = {
    Status.NO_GRADIENT: JUMP,
    Status.UNRESOLVED: UNSEEN_EDGE,
    Status.NOT_A_NUMBER: "The derivative of g is NaN or infinite where failure begins. Look for a "
    "sqrt, a norm or a power at zero, even in the unused branch of a jnp.where.",
}


def as_arrays(tree: PyTree) -> PyTree:
    """A Python float under `jax.grad` would be compiled into the code, anew for each value."""

    def array(x: Any) -> Any:
        return x if concrete(x) or not eqx.is_inexact_array(x) else x * np.ones((), x.dtype)

    return jax.tree.map(array, tree)


@jax.custom_jvp
def _underivable(value: Any) -> Any:
    return value


@_underivable.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(NO_DERIVATIVE)


def frozen(problem: Problem) -> Problem:
    """A gradient through a solver is refused here, before the runs for pf itself are spent."""
    cut = _underivable if problem.g.model.opaque else jax.lax.stop_gradient
    return jax.tree.map(lambda x: x if concrete(x) else cut(x), problem)


def on_host_if(possible: bool) -> contextlib.AbstractContextManager:
    """Under a bare `jax.grad` values are known, and the host's loops reuse their compiled steps."""
    return jax.core.eval_context() if possible else contextlib.nullcontext()  # type: ignore[return-value]


def _pull(build: Callable[[PyTree], Problem], at: PyTree, group: tuple[Face, Array]) -> PyTree:
    faces, weights = group

    def rise(values: PyTree) -> tuple[Array, None]:
        margins = jax.vmap(face_margin, (None, 0))(build(values), faces)
        return -(weights * margins).sum(), None

    return jacobian(rise, at)[0]


@filter_jit
def _differences_agree(
    build: Callable[[PyTree], Problem], at: PyTree, probed: PyTree, group: tuple, gradient: PyTree
) -> Array:
    """JAX's derivative of rounding or a bisection is zero, so it is tested against differences.

    One step moves all the `probed` values, and another those with no slope, which it would hide.
    """
    (values, rebuild), (slopes, _) = ravel_pytree(at), ravel_pytree(gradient)
    wanted = ravel_pytree(jax.tree.map(lambda x, use: jnp.full(x.shape, use), at, probed))[0]
    sizes = np.random.default_rng(0).choice([-1, -0.6, 0.8, 1.2], len(values))
    step = _STEP * wanted * sizes * jnp.where(values != 0, values, _STEP)
    steps = jnp.stack([step, step * (slopes == 0)])

    def rises(change: Array) -> Array:
        return -group[1] * jax.vmap(face_margin, (None, 0))(
            build(rebuild(values + change)), group[0]
        )

    every = jax.vmap(rises)(jnp.concatenate([steps, -steps, 0 * steps[:1]]))
    onward, back = every[:2] - every[4], every[4] - every[2:4]
    slack = 0.03 * (jnp.abs(onward).sum(axis=1) + jnp.abs(steps) @ jnp.abs(slopes)) + 1e-9
    # At a kink, any slope between those of its two sides will do.
    ends = jnp.stack([onward.sum(axis=1), back.sum(axis=1)])
    expected = steps @ slopes
    return ~((expected < ends.min(axis=0) - slack) | (expected > ends.max(axis=0) + slack)).any()


def gradient_parts(
    build: Callable[[PyTree], Problem],
    at: PyTree,
    probed: PyTree,
    edge: Boundary,
    rows: int,
    chunk: int = 1,
) -> tuple[PyTree, Any]:
    """What each `rows` rows add to the gradient of log pf of `build(at)`; and its status.

    `probed` says which leaves of `at` go straight into the user's functions.
    """
    xp, total = arrays(), len(edge.flows)

    def grouped(leaf: Any) -> Any:
        return leaf.reshape(total // rows, edge.flows[:rows].size, *leaf.shape[2:])

    groups = jax.tree.map(grouped, (edge.faces, edge.flows / edge.slopes))
    parts = map_rows(eqx.Partial(_pull, build, at), groups, chunk, brief=True)
    finite, agree = xp.array([xp.isfinite(p).all() for p in jax.tree.leaves(parts)]).all(), np.True_
    if any(jax.tree.leaves(probed)):
        first = slice(max(GROUP // rows, 1))
        some = jax.tree.map(lambda leaf: xp.concatenate(leaf[first]), groups)
        own = jax.tree.map(lambda part: part[first].sum(axis=0), parts)
        agree = xp.asarray(_differences_agree(build, at, probed, some, own))
    return parts, first_fault(
        (edge.code != int(Status.OK), edge.code),
        (~finite, Status.NOT_A_NUMBER),
        (~agree, Status.NO_GRADIENT),
    )


def _seen_by_the_user(at: Problem) -> Problem:
    """What g holds, the constants, and what conditional parameters hold."""

    def marked(tree: PyTree, value: bool) -> PyTree:
        return jax.tree.map(lambda _: value, tree)

    def variable(node: Any) -> PyTree:
        if not isinstance(node, Distribution):
            return marked(node, True)
        return jax.tree.map(
            lambda part: marked(part, isinstance(part, Conditional)),
            node,
            is_leaf=lambda part: isinstance(part, Conditional),
        )

    none = marked(at, False)
    inputs = none.inputs._changed(variables=tuple(map(variable, at.inputs.variables)))
    return dataclasses.replace(none, g=marked(at.g, True), inputs=inputs)


def _joined(rest: Problem, moving: PyTree) -> Problem:
    return eqx.combine(moving, rest)


@eqx.filter_custom_jvp
def _log_change(problem: Problem, found: tuple, *, method: Method, throw: bool) -> Float[Array, ""]:
    return jnp.zeros(())


@jax.custom_jvp
def _only_once(values: PyTree) -> PyTree:
    return values


@_only_once.defjvp
def _refuse_second_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise InputError("A failure probability has a gradient, but no second derivative.")


@_log_change.def_jvp
def _log_change_jvp(primals: tuple, tangents: tuple, *, method: Method, throw: bool) -> tuple:
    (problem, (estimate, stream)), tangent = primals, tangents[0]
    require_gradient(method, problem.given.anything)
    moving = jax.tree.map(lambda _, change: change is not None, problem, tangent)
    at, rest = eqx.partition(problem, moving)
    known = concrete(primals)
    if not known:
        at = _only_once(at)
    with on_host_if(known), np.errstate(all="ignore"):
        xp, run = arrays(), Run(stream, False, False)
        edge = find_boundary(method, problem, run, jax.tree.map(xp.asarray, estimate))
        rows = GROUP if len(edge.flows) % GROUP == 0 else len(edge.flows)
        probed = _seen_by_the_user(at)
        parts, code = gradient_parts(eqx.Partial(_joined, rest), at, probed, edge, rows)
        if throw and code != Status.OK:
            raise AnalysisError(f"pf has no gradient here. {ADVICE[Status(int(code))]}")
        sound = (code == int(Status.OK)) & (estimate.code == int(Status.OK))
        gradient = jax.tree.map(lambda part: xp.where(sound, part.sum(axis=0), np.nan), parts)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(probed), strict=True)
        if known and any(seen and (slope == 0).all() for slope, seen in pairs):
            warn(UNSEEN_PARAMETER.format("a value that is being differentiated"))
    terms = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)
    return jnp.zeros(()), sum((jnp.sum(slope * change) for slope, change in terms), jnp.zeros(()))


@jax.custom_jvp
def _unknown_slope(value: Any, change: Array) -> Any:
    return value


@_unknown_slope.defjvp
def _unknown_slope_jvp(primals: tuple, tangents: tuple) -> tuple:
    return primals[0], jnp.full(jnp.shape(primals[0]), jnp.nan) * tangents[1]


def differentiable(
    figures: PyTree, problem: Problem, found: Estimate, method: Method, run: Run, throw: bool
) -> tuple[Array, PyTree]:
    """pf with its gradient; and the other `figures`, whose gradient is NaN and not a false zero.

    The gradient of pf is NaN too if the code of `found` is not `OK`.
    """
    change = _log_change(problem, (found, run.stream), method=method, throw=throw)

    def mark(leaf: Any) -> Any:
        real = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return _unknown_slope(leaf, change) if real else leaf

    return found.pf * jnp.exp(change), jax.tree.map(mark, figures)
