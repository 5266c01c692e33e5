"""The search for design points: the failures nearest the origin of standard normal space.

Each cut set is searched from each start. A step goes to the nearest point of the linearised set,
as in the method of Hasofer, Lind, Rackwitz and Fiessler. A secant estimate of the curvature scales
its sideways part, and a merit function shortens it, so that it backs away from NaN.

A solver that JAX cannot trace gives its slopes by differences, and may print only a few digits.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rua_jax.execution.driver import loop
from rua_jax.kernels.half_spaces import project
from rua_jax.reliability.derivatives import differences, jacobian
from rua_jax.reliability.estimate import NanLog
from rua_jax.reliability.problem import Point, Points, Problem, without_gradient

_SAME_POINT = 0.01
# A point this much farther than the nearest adds under a few per cent of pf.
MATTERS_WITHIN = 1.0

_LONELY_POINTS = 5
_TOLERANCE = 1e-6
_LONGEST_STEP = 5.0
_SHORTEST_STRIDE = 1e-8
# At first a step need only beat the worst of the last few points, which lets it cut across a bend.
_MEMORY, _LENIENT_STEPS = 3, 40
# With differences, a search that lingers within the loosest tolerance is held to less each step.
_TIGHTEST, _LOOSEST, _EASING = 1e-5, 0.03, 3.0
_SAME_BY_DIFFERENCES = 0.25
# They are tested against shorter ones, and against a difference of this length across the plane.
_SHORTER, _ACROSS, _MOST_DISCORD = 0.37, 0.01, 0.1


class Tangent(NamedTuple):
    """A cut set's components at `u`: the linearised set is where `normals @ v >= offsets`."""

    u: Point
    margins: Float[Array, " faces"]
    slopes: Float[Array, " faces"]
    normals: Float[Array, "faces dimension"]
    offsets: Float[Array, " faces"]


class Search(NamedTuple):
    """`target` is the design point of the last good tangent, and `pulls` its multipliers."""

    tangent: Tangent
    target: Point
    pulls: Float[Array, " faces"]
    trial: Point
    stride: Float[Array, ""]
    past_squares: Float[Array, " memory"]
    past_margins: Float[Array, "memory faces"]
    started: Bool[Array, ""]
    converged: Bool[Array, ""]
    stopped: Bool[Array, ""]
    lingered: Float[Array, ""]


class State(NamedTuple):
    """Where a lone component fails at the origin its `sign` is -1, and safety is searched for.

    `nearest` is the nearest point of its set that a search has met, or infinity. Design points
    within `same` of each other are one.
    """

    searches: Search
    cut_set: Int[Array, " searches"]
    signs: Float[Array, " searches"]
    origin_fails: Bool[Array, ""]
    nearest: Float[Array, "searches dimension"]
    steps: Any
    nans: NanLog
    calls: Any
    same: Any


@functools.lru_cache(maxsize=8)
def fixed_starts(dimension: int, count: int) -> Float[np.ndarray, "count dimension"]:
    """The origin, then opposite pairs along the axes of fixed, arbitrary rotations."""
    rng, width = np.random.default_rng(0), min(dimension, count)
    radius, points = max(3.5, 1.5 * dimension**0.5), [np.zeros(dimension)]
    while len(points) < count:
        axes = radius * np.linalg.qr(rng.normal(size=(dimension, width)))[0].T
        points += [sign * axis for axis in axes for sign in (1, -1)]
        radius *= 1.07
    return np.array(points[:count])


def _signed(problem: Problem, members: Int[Array, " faces"], sign: Array, u: Point) -> Array:
    margins = problem.margins(u)
    return sign * (margins if problem.cut_sets.members == ((0,),) else margins[members])


def _tangent(problem: Problem, members: Int[Array, " faces"], sign: Array, u: Point) -> Tangent:
    signed = functools.partial(_signed, problem, members, sign)

    def twice(u: Point) -> tuple[Array, Array]:
        own = signed(u)
        return own, own

    found = differences(signed, u, problem.step) if problem.step else jacobian(twice, u)
    gradients, margins = without_gradient(found)
    slopes = jnp.sqrt((gradients**2).sum(axis=1))
    normals = -gradients / jnp.where(slopes > 0, slopes, 1.0)[:, None]
    flat = jnp.where(margins <= 0, -jnp.inf, jnp.inf)
    offsets = jnp.where(slopes > 0, (normals * u).sum(axis=1) + margins / slopes, flat)
    return Tangent(u, margins, slopes, normals, offsets)


def _length(vector: Array) -> Array:
    return jnp.sqrt((vector**2).sum())


def _improves(search: Search, new: Tangent, steps: Array) -> Array:
    old = search.tangent
    penalty = 1 + 2 * jnp.maximum(search.pulls.max(), _length(old.u))
    prices = penalty / jnp.where(old.slopes > 0, old.slopes, jnp.inf)

    def merit(square: Array, margins: Array) -> Array:
        return square / 2 + (prices * jnp.maximum(margins, 0)).sum(axis=-1)

    past = merit(search.past_squares, search.past_margins)
    return merit((new.u**2).sum(), new.margins) < jnp.where(
        steps < _LENIENT_STEPS, past.max(), past[0]
    )


def _advance(spacing: float, search: Search, new: Tangent, steps: Array) -> Search:
    old = search.tangent
    target, pulls = project(new.normals, new.offsets, jnp.zeros_like(new.u))
    usable = (
        jnp.isfinite(new.margins).all()
        & jnp.isfinite(new.slopes).all()
        & jnp.isfinite(target).all()
    )
    taken = usable & (~search.started | _improves(search, new, steps))
    moved = new.u - old.u
    turned = (pulls[:, None] * (new.normals - old.normals)).sum(axis=0)
    curvature = 1 - (moved * turned).sum() / (moved**2).sum()
    # Far from the design point the multipliers, and so the curvature, mean little.
    near = search.started & (_length(target - new.u) < 0.5 * _length(target))
    reach = jnp.where(near, jnp.where(curvature > 0, jnp.clip(1 / curvature, 0.02, 50), 3.0), 1.0)
    if spacing:
        # Over so short a move, the turn of the normal may be only the solver's rounding.
        reach = jnp.where(_length(moved) < spacing, jnp.minimum(reach, 1.0), reach)
    proposal = project(new.normals, new.offsets, (1 - reach) * new.u)[0] - new.u
    longest = jnp.maximum(_LONGEST_STEP, _length(new.u))
    proposal *= jnp.minimum(1, longest / jnp.maximum(_length(proposal), 1e-300))
    unmet = (new.offsets - (new.normals * target).sum(axis=1)).max()
    residual, scale = jnp.maximum(_length(target - new.u), unmet), jnp.maximum(1, _length(target))
    tolerance: Any = _TOLERANCE
    if spacing:
        tolerance = jnp.minimum(_TIGHTEST * _EASING**search.lingered, _LOOSEST)
        search = search._replace(lingered=search.lingered + (residual <= _LOOSEST * scale))
    converged = residual <= tolerance * scale

    def remember(past: Array, latest: Array) -> Array:
        return jnp.where(search.started, jnp.concatenate([latest[None], past[:-1]]), latest)

    forward = Search(
        tangent=new,
        target=target,
        pulls=pulls,
        trial=new.u + proposal,
        stride=_length(proposal),
        past_squares=remember(search.past_squares, (new.u**2).sum()),
        past_margins=remember(search.past_margins, new.margins),
        started=jnp.array(True),
        converged=converged,
        stopped=converged,
        lingered=search.lingered,
    )
    back = search._replace(
        trial=old.u + 0.4 * moved,
        stride=0.4 * search.stride,
        stopped=search.stopped | (search.stride < _SHORTEST_STRIDE),
    )
    forward_now = (taken | (usable & converged)) & ~search.stopped
    return jax.tree.map(lambda a, b: jnp.where(forward_now, a, b), forward, back)


def init(problem: Problem, points: Points) -> State:
    table, starts = problem.cut_sets.table, len(points)
    failing = (
        without_gradient(problem.cut_sets.by_set(problem.margins(jnp.zeros(problem.dimension))))
        <= 0
    )
    lone = np.array([len(group) == 1 for group in problem.cut_sets.members])
    cut_set, faces = np.arange(len(table)).repeat(starts), jnp.zeros(table.shape[1])

    def begin(u: Point) -> Search:
        # With the origin as its last point, a start that has no value or no slope retreats inward.
        tangent = Tangent(0 * u, faces, faces, faces[:, None] * u, faces + jnp.inf)
        no, past = jnp.array(False), jnp.zeros(_MEMORY)
        patience = 10 * _SHORTEST_STRIDE * u.any()
        history = past, past[:, None] * faces
        return Search(tangent, u + jnp.inf, faces, u, patience, *history, no, no, no, past[0])

    return State(
        searches=jax.vmap(begin)(jnp.tile(points, (len(table), 1))),
        cut_set=jnp.asarray(cut_set),
        signs=jnp.where(failing & lone, -1.0, 1.0)[cut_set],
        origin_fails=failing.any(),
        nearest=jnp.full((len(cut_set), problem.dimension), jnp.inf),
        steps=np.int64(0),
        nans=NanLog.empty(problem.dimension),
        calls=np.int64(1),
        same=np.float64(_SAME_BY_DIFFERENCES if problem.step else _SAME_POINT),
    )


def step(problem: Problem, state: State) -> State:
    members, trials = jnp.asarray(problem.cut_sets.table)[state.cut_set], state.searches.trial
    asked, calls_each = jnp.ones(len(trials), bool), 1
    if problem.step:
        # A solver is not run on NaN, so a search that has stopped costs nothing more.
        asked, calls_each = ~state.searches.stopped, 2 * problem.dimension + 1
        trials = jnp.where(asked[:, None], trials, jnp.nan)
    tangents = jax.vmap(functools.partial(_tangent, problem))(members, state.signs, trials)
    advance = jax.vmap(functools.partial(_advance, problem.step), (0, 0, None))
    nearer = (trials**2).sum(axis=1) < (state.nearest**2).sum(axis=1)
    nearer &= (tangents.margins <= 0).all(axis=1)
    return state._replace(
        nearest=jnp.where(nearer[:, None], trials, state.nearest),
        searches=advance(state.searches, tangents, state.steps),
        steps=state.steps + 1,
        nans=state.nans.plus(NanLog.of(trials, asked & jnp.isnan(tangents.margins).any(axis=1))),
        calls=state.calls + asked.sum() * calls_each,
    )


def search(problem: Problem, starts: Points, max_steps: int) -> State:
    return loop(
        lambda state: ~state.searches.stopped.all() & (state.steps < max_steps),
        functools.partial(step, problem),
        init(problem, starts),
    )


def differences_hold(
    problem: Problem, members: Int[Array, " faces"], sign: Array, search: Search
) -> tuple[Bool[Array, ""], int]:
    """Whether the slopes at a design point are those of g, and not of its rounding; the calls."""
    signed, tangent = functools.partial(_signed, problem, members, sign), search.tangent
    finer, _ = differences(signed, tangent.u, _SHORTER * problem.step)
    discord = jnp.linalg.norm(finer / tangent.slopes[:, None] + tangent.normals, axis=1)
    # A long step finds the plane's direction in coarse values, but not its place.
    before, beyond = jax.vmap(jax.vmap(signed))(
        tangent.u + _ACROSS * jnp.stack([-tangent.normals, tangent.normals])
    )
    drop = jnp.diagonal(before - beyond) / (2 * _ACROSS * tangent.slopes)
    sound = (discord <= _MOST_DISCORD) & (jnp.abs(drop - 1) <= 0.5)
    active = (search.pulls > 0) | ~search.pulls.any()
    return (sound | ~active).all(), 2 * (problem.dimension + len(members)) + 1


def distinct(
    state: State,
    points: Float[Array, "searches dimension"],
    distances: Array,
    gap: float,
    most: int,
) -> tuple[Int[Array, " most"], Int[Any, ""], Float[Array, ""]]:
    """The nearest searches that ended `gap` apart, their number, and the distance of the next.

    A search is left out by giving it an infinite distance.
    """
    most = min(most, len(distances))

    def pick(carry: tuple) -> tuple:
        chosen, count, left = carry
        best = left.argmin()
        same = ((points - points[best]) ** 2).sum(axis=1) <= gap**2
        same &= state.cut_set == state.cut_set[best]
        return (
            jnp.where(jnp.arange(most) >= count, best, chosen),
            count + 1,
            jnp.where(same, jnp.inf, left),
        )

    chosen, count, left = loop(
        lambda carry: (carry[2].min() < jnp.inf) & (carry[1] < most),
        pick,
        (jnp.zeros(most, int), np.int64(0), distances),
    )
    return chosen, count, left.min()


def more_to_find(state: State, starts: int) -> Bool[Array, ""]:
    """Whether start after start ended at a near design point that no other start found."""
    targets, converged = state.searches.target, state.searches.converged
    distances = jnp.where(converged, jnp.sqrt((targets**2).sum(axis=1)), jnp.inf)
    grouped = targets.reshape(-1, starts, targets.shape[1])
    finders = (jnp.abs(grouped[:, None] - grouped[:, :, None]).max(axis=3) < state.same).sum(axis=2)
    near = (distances < distances.min() + MATTERS_WITHIN).reshape(finders.shape)
    return (near & (finders == 1)).sum(axis=1).max() >= _LONELY_POINTS
