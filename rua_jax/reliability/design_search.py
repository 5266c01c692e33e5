"""The search for design points: the failures nearest the origin of standard normal space.

Each cut set is searched from each start. A step goes to the nearest point of the linearised set,
as in the method of Hasofer, Lind, Rackwitz and Fiessler. A secant estimate of the curvature scales
its sideways part, and a merit function shortens it, so that it backs away from NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rua_jax.errors import InputError
from rua_jax.execution.driver import loop
from rua_jax.kernels.half_spaces import project
from rua_jax.reliability.estimate import NanLog
from rua_jax.reliability.problem import Point, Points, Problem, without_gradient

SAME_POINT = 0.01
# A point this much farther than the nearest adds under a few per cent of pf.
MATTERS_WITHIN = 1.0

_LONELY_POINTS = 5
_TOLERANCE = 1e-6
_LONGEST_STEP = 5.0
_SHORTEST_STRIDE = 1e-8
# At first a step need only beat the worst of the last few points, which lets it cut across a bend.
_MEMORY, _LENIENT_STEPS = 3, 40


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


class State(NamedTuple):
    """Where a lone component fails at the origin its `sign` is -1, and safety is searched for.

    `nearest` is the nearest point of its set that a search has met, or infinity.
    """

    searches: Search
    cut_set: Int[Array, " searches"]
    signs: Float[Array, " searches"]
    origin_fails: Bool[Array, ""]
    nearest: Float[Array, "searches dimension"]
    steps: Any
    nans: NanLog

    @property
    def calls(self) -> Any:
        return 1 + self.steps * len(self.signs)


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


def jacobian(function: Callable[[Point], tuple[Array, Array]], u: Point) -> tuple[Array, Array]:
    """Of the first output, and the second as it is. A `while_loop` allows only forward mode."""
    for differentiate in (jax.jacrev, jax.jacfwd):
        try:
            return differentiate(function, has_aux=True)(u)
        except InputError:
            raise
        except (ValueError, NotImplementedError) as error:
            cause = error
    raise InputError(
        "This method needs the gradient of g, which JAX cannot take. The default method, "
        f"SubsetSimulation, CrossEntropy, AKMCS and AKMCMC need none. ({cause})"
    ) from cause


def _tangent(problem: Problem, members: Int[Array, " faces"], sign: Array, u: Point) -> Tangent:
    def signed(u: Point) -> tuple[Array, Array]:
        margins = problem.margins(u)
        own = sign * (margins if problem.cut_sets.members == ((0,),) else margins[members])
        return own, own

    gradients, margins = without_gradient(jacobian(signed, u))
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


def _advance(search: Search, new: Tangent, steps: Array) -> Search:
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
    proposal = project(new.normals, new.offsets, (1 - reach) * new.u)[0] - new.u
    longest = jnp.maximum(_LONGEST_STEP, _length(new.u))
    proposal *= jnp.minimum(1, longest / jnp.maximum(_length(proposal), 1e-300))
    unmet = (new.offsets - (new.normals * target).sum(axis=1)).max()
    converged = jnp.maximum(_length(target - new.u), unmet) <= _TOLERANCE * jnp.maximum(
        1, _length(target)
    )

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
        return Search(
            tangent, u + jnp.inf, faces, u, patience, past, past[:, None] * faces, no, no, no
        )

    return State(
        searches=jax.vmap(begin)(jnp.tile(points, (len(table), 1))),
        cut_set=jnp.asarray(cut_set),
        signs=jnp.where(failing & lone, -1.0, 1.0)[cut_set],
        origin_fails=failing.any(),
        nearest=jnp.full((len(cut_set), problem.dimension), jnp.inf),
        steps=np.int64(0),
        nans=NanLog.empty(problem.dimension),
    )


def step(problem: Problem, state: State) -> State:
    members, trials = jnp.asarray(problem.cut_sets.table)[state.cut_set], state.searches.trial
    tangents = jax.vmap(functools.partial(_tangent, problem))(members, state.signs, trials)
    nearer = (trials**2).sum(axis=1) < (state.nearest**2).sum(axis=1)
    nearer &= (tangents.margins <= 0).all(axis=1)
    return state._replace(
        nearest=jnp.where(nearer[:, None], trials, state.nearest),
        searches=jax.vmap(_advance, (0, 0, None))(state.searches, tangents, state.steps),
        steps=state.steps + 1,
        nans=state.nans.plus(NanLog.of(trials, jnp.isnan(tangents.margins).any(axis=1))),
    )


def search(problem: Problem, starts: Points, max_steps: int) -> State:
    return loop(
        lambda state: ~state.searches.stopped.all() & (state.steps < max_steps),
        functools.partial(step, problem),
        init(problem, starts),
    )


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
    finders = (jnp.abs(grouped[:, None] - grouped[:, :, None]).max(axis=3) < SAME_POINT).sum(axis=2)
    near = (distances < distances.min() + MATTERS_WITHIN).reshape(finders.shape)
    return (near & (finders == 1)).sum(axis=1).max() >= _LONELY_POINTS
