"""Points on the edge of the failure region, from which the gradient of pf follows.

Whatever a parameter acts on, in normal scores it only moves that edge. So d log pf is the sum, over
points on the edge, of the probability that flows there times the distance that the edge moves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rua_jax.kernels.extrema import with_sound_extrema
from rua_jax.reliability.derivatives import jacobian
from rua_jax.reliability.problem import Point, Problem, nan_as_failed
from rua_jax.result import Status, first_fault
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.staircase import Staircase

Path = Callable[[Array], Point]

# Rows come in multiples of this, and are differentiated a group at a time.
GROUP = 100
_MOST_ROWS = 16_000
# Across a jump, the last few halvings of a bracket leave the difference between its ends as it was.
_LAST_HALVINGS = 4
_MOST_JUMPS, _FEWEST_CROSSINGS = 1e-3, 25
_GAP_IN_BINS = 0.1
# Kinks near the edge make a few derivatives disagree with their differences.
_SLOPE_TOLERANCE, _MOST_MISLEADING = 0.1, 0.25

JUMP = (
    "g jumps, or is flat or NaN, where failure begins, or JAX's derivative of it is not its true "
    "slope. Return a margin that passes smoothly through zero, and give any solver inside it a "
    "derivative, as jax.lax.custom_root does."
)
UNSEEN_EDGE = (
    "Too little of the edge of the failure region was seen to give a gradient: almost no sample "
    "fails, or almost all do, or the region is finely divided."
)


class Face(NamedTuple):
    """At `point` the edge is where a `component` is zero.

    Where a staircase leaps over empty bins, the edge is instead that leap: `leaps` is then the
    direction of safety for that variable, and `gaps` a value inside the empty bins.
    """

    point: Any
    component: Any
    leaps: Any
    gaps: Any


class Boundary(NamedTuple):
    """Each row is a draw with the share `masses` of pf, and holds a few points.

    `flows` is the rise in log pf when the edge at a point advances by one. `normals` point into
    failure, and `slopes` turn a face's `margins` into distances. The rows were picked from a sample
    with the `effective` size.
    """

    faces: Face
    normals: Float[Any, "rows points dimension"]
    slopes: Float[Any, "rows points"]
    margins: Float[Any, "rows points"]
    flows: Float[Any, "rows points"]
    masses: Float[Any, " rows"]
    effective: Any
    code: Any
    calls: Any


class Crossing(NamedTuple):
    """`speed` is how fast the path passes through the edge, at its place `at`."""

    face: Face
    normal: Any
    slope: Any
    margin: Any
    speed: Any
    at: Any
    found: Any
    jumps: Any
    # Whether JAX's derivative disagrees with the difference across the edge.
    misleads: Any


def row_count(wanted: float) -> int:
    return GROUP * int(np.clip(round(wanted / GROUP), 2, _MOST_ROWS // GROUP))


def _staircases(problem: Problem) -> list[str]:
    return [name for name, variable in problem.inputs.items() if isinstance(variable, Staircase)]


def plain_face(problem: Problem, point: Any, component: Any) -> Face:
    none = arrays().zeros((*np.shape(component), len(_staircases(problem))))
    return Face(point, component, none, none)


def face_margin(problem: Problem, face: Face) -> Float[Array, ""]:
    """Zero on the edge, and differentiable in the point and in all that the problem holds."""
    margin = problem.margins(face.point)[face.component]
    if not (names := _staircases(problem)):
        return margin
    scores = joint.normal_scores(problem.inputs, problem.setting, face.point)

    def past_gap(k: int, name: str) -> Array:
        variable, native = problem.inputs[name], problem.setting.natives[name]
        # The median stands in where there is no gap, since its score is finite.
        middle = jax.lax.stop_gradient(variable._from_normal(jnp.zeros(()), native))
        gap = jnp.where(face.leaps[k] != 0, face.gaps[k], middle)
        score = with_sound_extrema(lambda x: variable._to_normal(x, native), gap)
        return face.leaps[k] * (scores[name] - score)

    return jnp.where(face.leaps.any(), sum(map(past_gap, range(len(names)), names)), margin)


def tangent_at(problem: Problem, face: Face) -> tuple[Point, Array, Array]:
    """The normal, the slope and the margin."""

    def margin(point: Point) -> tuple[Array, Array]:
        value = face_margin(problem, face._replace(point=point))
        return value, value

    gradient, value = jacobian(margin, face.point)
    slope = jnp.sqrt((gradient**2).sum())
    return -gradient / slope, slope, value


class _Bracket(NamedTuple):
    """The margins are those at its failing and its safe end."""

    failing: Any
    safe: Any
    margins: Float[Array, "2 components"]


def fails(problem: Problem, margins: Float[Array, " components"]) -> Array:
    return jnp.asarray(problem.cut_sets.margin(nan_as_failed(margins))) <= 0


def cross(
    problem: Problem, path: Path, failing: Any, safe: Any, probes: int, stride: Any = 0.0
) -> Crossing:
    """Bisects between two places on a path, with `probes` calls.

    If `safe` is NaN, up to half of the calls first stride along the path to find a safe place.
    """

    def narrow(k: Any, state: tuple[_Bracket, Array]) -> tuple[_Bracket, Array]:
        bracket, earlier = state
        unbounded = jnp.isnan(bracket.safe)
        onward = bracket.failing + stride * (k < probes // 2)
        at = jnp.where(unbounded, onward, (bracket.failing + bracket.safe) / 2)
        margins = problem(path(at)).margins
        failed = fails(problem, margins)
        bracket = _Bracket(
            jnp.where(failed, at, bracket.failing),
            jnp.where(failed, bracket.safe, at),
            jnp.where(jnp.stack([failed, ~failed])[:, None], margins, bracket.margins),
        )
        return bracket, jnp.where(k < probes - _LAST_HALVINGS, bracket.margins, earlier)

    # An end that is never moved keeps these, and shows as a margin that is not known.
    unknown = jnp.full((2, len(problem.cut_sets.components)), np.inf) * np.array([[-1], [1]])
    start = _Bracket(jnp.asarray(failing, float), jnp.asarray(safe, float), unknown)
    return _describe(problem, path, *jax.lax.fori_loop(0, probes, narrow, (start, unknown)))


def _describe(problem: Problem, path: Path, bracket: _Bracket, earlier: Array) -> Crossing:
    found = ~jnp.isnan(bracket.safe)
    at = jnp.where(found, bracket.safe, bracket.failing)
    point, velocity = jax.jvp(path, (at,), (jnp.ones(()),))
    inner, outer = nan_as_failed(bracket.margins)
    members = jnp.asarray(problem.cut_sets.table)[problem.cut_sets.by_set(inner).argmin()]
    component = members[outer[members].argmax()]
    rise, before = ((ends[1] - ends[0])[component] for ends in (bracket.margins, earlier))
    stalled = ~(rise < before / 2) & ~jnp.isinf(before)
    face = plain_face(problem, point, component)
    if names := _staircases(problem):
        ends = [problem.physical(u) for u in (path(bracket.failing), point)]
        start, stop = (jnp.stack([x[name] for name in names]) for x in ends)
        supports = jnp.array([problem.setting.natives[name][:2] for name in names])
        bins = (stop - start) / (supports @ np.array([-1, 1])) * _bins(problem, names)
        widest = jnp.arange(len(names)) == jnp.abs(bins).argmax()
        leaps = jnp.sign(bins) * (widest & stalled & (jnp.abs(bins) > _GAP_IN_BINS))
        face = face._replace(leaps=leaps, gaps=(start + stop) / 2)
    normal, slope, margin = tangent_at(problem, face)
    speed = jnp.abs((normal * velocity).sum())
    width = jnp.abs(at - bracket.failing)
    steep, wider = ~(rise <= 3 * slope * speed * width), 2**_LAST_HALVINGS * width
    misleads = jnp.abs(before / wider / slope - speed) > _SLOPE_TOLERANCE * (speed + 0.1)
    misleads &= found & jnp.isfinite(before) & ~face.leaps.any()
    jumps = (stalled & steep & ~face.leaps.any()) | ~(slope > 0) | ~jnp.isfinite(slope)
    return Crossing(face, normal, slope, margin, speed, at, found, found & jumps, misleads)


def _bins(problem: Problem, names: list[str]) -> np.ndarray:
    return np.array([problem.inputs[name].bins for name in names])


def assemble(
    crossings: Crossing, flows: Any, masses: Any, effective: Any, resolved: Any, calls: Any
) -> Boundary:
    """`flows` is read only where a crossing was found."""
    xp = arrays()
    real = crossings.found & ~crossings.jumps
    flows = xp.where(real, flows, 0.0)
    code = first_fault(
        (crossings.jumps.sum() > _MOST_JUMPS * crossings.found.sum(), Status.NO_GRADIENT),
        ((crossings.misleads & real).sum() > _MOST_MISLEADING * real.sum(), Status.NO_GRADIENT),
        (~resolved | (real.sum() < min(_FEWEST_CROSSINGS, len(real))), Status.UNRESOLVED),
    )
    faces, normals, slopes, margins = without_padding(crossings[:4], flows)
    return Boundary(faces, normals, slopes, margins, flows, masses, effective, code, calls)


def without_padding(parts: PyTree, flows: Float[Any, "rows points"]) -> PyTree:
    """A point with no flow may have no derivative either, so it repeats one that has."""
    xp, best = arrays(), flows.argmax()

    def fill(leaf: Any) -> Any:
        used = (flows > 0).reshape(flows.shape + (1,) * (leaf.ndim - 2))
        return xp.where(used, leaf, leaf[best // flows.shape[1], best % flows.shape[1]])

    return jax.tree.map(fill, parts)


def blank_crossings(problem: Problem, rows: int, points: int) -> Crossing:
    def zeros(*shape: int, kind: type = float) -> np.ndarray:
        return np.zeros((rows, points, *shape), kind)

    vector, leaps = zeros(problem.dimension), zeros(len(_staircases(problem)))
    face = Face(vector, zeros(kind=int), leaps, leaps)
    number, flag = zeros(), zeros(kind=bool)
    return Crossing(face, vector, number, number, number, number, flag, flag, flag)
