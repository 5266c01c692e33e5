"""The first- and second-order reliability methods, over every design point that is found."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rua_jax.errors import InputError, one_of, whole_number
from rua_jax.execution.driver import loop
from rua_jax.kernels import half_spaces, mixture, random, special
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.random import Stream
from rua_jax.kernels.resampling import spread_picks
from rua_jax.reliability import curvature, design_search
from rua_jax.reliability.design_search import MATTERS_WITHIN, Search
from rua_jax.reliability.estimate import (
    NEGLIGIBLE_NAN,
    Estimate,
    Kept,
    Method,
    NanLog,
    Run,
    blank,
    failed_sets,
    log_nans,
)
from rua_jax.reliability.problem import Problem, invalid
from rua_jax.reliability.scouting import wide_starts
from rua_jax.result import Status, first_fault
from rua_jax.variables import joint

_MOST_POINTS = 64
# The check's own noise is about 15 %, and FORM is often out by half.
_WORST_FACTOR = 2.5
_UNDERFLOW = 1e-280
_SCOUT_STARTS = 3


class Pieces(NamedTuple):
    """The first `size` searches ended at distinct design points; each stands for a polyhedron.

    With `inverted`, the only component fails at the origin, and the polyhedra are what is safe.
    """

    searches: Search
    cut_set: Any
    signs: Any
    size: Any
    inverted: Any

    @property
    def real(self) -> Array:
        return jnp.arange(len(self.signs)) < self.size

    @property
    def sides(self) -> Array:
        """-1 where a piece is the far side of its tangent plane."""
        return jnp.where(self.inverted, 1.0, self.signs)

    @property
    def faces(self) -> tuple[Array, Array]:
        tangent, sides = self.searches.tangent, self.sides[:, None]
        offsets = jnp.where(self.real[:, None], sides * tangent.offsets, jnp.inf)
        return sides[..., None] * tangent.normals, offsets


class Planes(NamedTuple):
    """The faces of the pieces, and the component that each stands for."""

    normals: Any
    offsets: Any
    components: Any


class Design(NamedTuple):
    """For each design point, nearest first. `check` is the sampled pf over the approximate one."""

    distances: Any
    cut_set: Any
    directions: dict[str, Any]
    beta: Any
    check: Any
    inverted: Any
    planes: Planes


class FORM(Method):
    """Searches from `starts` points for each cut set, and joins the tangent planes that it finds.

    `check` samples, around the design points and nearer the origin, test the result. A quarter as
    many wide samples give further starts. 0 skips both.
    """

    starts: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    check: int = eqx.field(static=True)

    _nan_rules: ClassVar[tuple[str, ...]] = ("error",)
    _advice: ClassVar[dict[Status, str]] = {
        Status.NOT_CONVERGED: "A search for a design point did not converge. g may never fail, or "
        "have a jump, a flat part or a kink: state a max() as a rua.System. Raise max_steps, or "
        "use the default method. If g comes from a solver, its differences may be unsound: print "
        "more digits, tighten its tolerance, or change the wrapper's step.",
        Status.POOR_APPROXIMATION: "The design points do not describe the failure region, and pf "
        f"may be out by over {_WORST_FACTOR:g} times. Raise starts, or use the default method.",
    }

    def __init__(self, *, starts: int = 9, max_steps: int = 100, check: int = 256) -> None:
        self.starts = whole_number("starts", starts, 1)
        self.max_steps = whole_number("max_steps", max_steps, 1)
        self.check = whole_number("check, unless it is 0,", check, 64) if check != 0 else 0

    def _run(self, problem: Problem, run: Run) -> Estimate:
        return _analyse(self, problem, run.stream)

    def _corrections(self, problem: Problem, pieces: Pieces) -> tuple[Array, Any]:
        """A factor on each piece's probability, and the calls that they took."""
        return jnp.ones(len(pieces.signs)), 0

    def _remarks(self, estimate: Estimate) -> list[str]:
        design, points = estimate.details, estimate.kept.size
        remarks = [f"pf joins {points} design points."] if points > 1 else []
        if not self.check or estimate.pf < _UNDERFLOW:
            return [*remarks, "This is an approximation, and it was not checked."]
        if estimate.code != Status.OK and 1 / _WORST_FACTOR <= design.check <= _WORST_FACTOR:
            return [*remarks, "There are signs of design points that were not found."]
        side = "1 - pf" if design.inverted else "pf"
        factor = f"about {design.check:#.2g} times its value".replace(". ", " ")
        return [*remarks, f"This is an approximation: samples nearby put {side} at {factor}."]


class SORM(FORM):
    """FORM with each design point's curvatures, by `"hohenbichler"`, `"breitung"` or `"tvedt"`."""

    formula: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        formula: str = "hohenbichler",
        starts: int = 9,
        max_steps: int = 100,
        check: int = 256,
    ) -> None:
        super().__init__(starts=starts, max_steps=max_steps, check=check)
        self.formula = one_of("formula", formula, curvature.FORMULAS)

    def _run(self, problem: Problem, run: Run) -> Estimate:
        if problem.step:
            raise InputError(
                "SORM needs exact curvatures, which a rua.NumPyModel or rua.ExternalModel cannot "
                "give. Use rua.FORM(), or correct it with rua.LineSampling() or "
                "rua.ImportanceSampling()."
            )
        return super()._run(problem, run)

    def _corrections(self, problem: Problem, pieces: Pieces) -> tuple[Array, Any]:
        table = jnp.asarray(problem.cut_sets.table)

        def correct(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            k, factors = carry
            search = jax.tree.map(lambda leaf: leaf[k], pieces.searches)
            beta = jnp.linalg.norm(search.target)
            bends = curvature.principal(problem, table[pieces.cut_set[k]], pieces.signs[k], search)
            factor = curvature.FORMULAS[self.formula](beta, bends)
            far_side = (1 - factor * special.ndtr(-beta)) / special.ndtr(beta)
            return k + 1, factors.at[k].set(jnp.where(pieces.sides[k] > 0, factor, far_side))

        start = np.int64(0), jnp.ones(len(pieces.signs))
        return loop(lambda carry: carry[0] < pieces.size, correct, start)[1], pieces.size


def _pieces(problem: Problem, state: design_search.State) -> tuple[Pieces, Array, Array]:
    """Also whether every search that matters converged, and whether all such points were kept."""
    searches, alone = state.searches, len(problem.cut_sets.members) == 1
    distances = jnp.sqrt((searches.target**2).sum(axis=1))
    # In a system, a component that fails at the origin keeps only its nearest point.
    places = searches.target if alone else jnp.where(state.signs[:, None] > 0, searches.target, 0)
    chosen, size, next_distance = design_search.distinct(
        state, places, jnp.where(searches.converged, distances, jnp.inf), state.same, _MOST_POINTS
    )
    taken = jax.tree.map(lambda leaf: leaf[chosen], searches)
    inverted = alone & (state.signs[0] < 0)
    pieces = Pieces(taken, state.cut_set[chosen], state.signs[chosen], size, inverted)
    horizon = distances[chosen[0]] + MATTERS_WITHIN
    normals, offsets = pieces.faces
    explained = half_spaces.inside(normals, offsets - 0.1, searches.target).any(axis=0)
    stray = ~searches.converged & ~explained & (distances < horizon)
    # A cut set that fails at the origin cannot be left out.
    owned = (pieces.real & (pieces.cut_set == state.cut_set[:, None])).any(axis=1)
    stray |= (state.signs < 0) & ~owned
    complete = next_distance > horizon + MATTERS_WITHIN
    return pieces, (size > 0) & ~stray.any(), complete


def _differences_hold(problem: Problem, pieces: Pieces) -> tuple[Array, Any]:
    """At every design point that matters; and the calls that it took to see."""
    distances = jnp.linalg.norm(pieces.searches.target, axis=1)
    matters = pieces.real & (distances < distances[0] + MATTERS_WITHIN)
    tangent = pieces.searches.tangent
    tangent = tangent._replace(u=jnp.where(matters[:, None], tangent.u, jnp.nan))
    hold, calls = jax.vmap(eqx.Partial(design_search.differences_hold, problem))(
        jnp.asarray(problem.cut_sets.table)[pieces.cut_set],
        pieces.signs,
        pieces.searches._replace(tangent=tangent),
    )
    return (hold | ~matters).all(), (calls * matters).sum()


def _probabilities(pieces: Pieces) -> Float[Array, "pieces 2"]:
    """Of each piece, and of the part of it that no earlier piece holds."""
    normals, offsets = pieces.faces
    known = jnp.tile(special.ndtr(-offsets[:, :1]), 2)
    if offsets.size == 1:
        return known

    def integrate(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        k, known = carry
        return k + 1, known.at[k].set(half_spaces.piece_probability(normals, offsets, k))

    first = np.int64(offsets.shape[1] == 1)
    return loop(lambda carry: carry[0] < pieces.size, integrate, (first, known))[1]


class _Check(NamedTuple):
    """`ratio` is the true region's probability over the pieces'. It is `closer` than they are if
    a probe inside the nearest design point's sphere is in it."""

    ratio: Any
    closer: Any
    nans: NanLog
    nan_share: Any


def _check(problem: Problem, pieces: Pieces, shares: Array, stream: Stream, count: int) -> _Check:
    # Evenly spread points keep so small a sample from raising false alarms.
    probes, chances = count // 2, random.sobol(stream, problem.dimension + 1, count).T
    noise, directions = jnp.split(ndtri(chances[:, 1:]), [count - probes])
    centres = jnp.where(pieces.sides[:, None] > 0, pieces.searches.target, 0.0)
    near = centres[spread_picks(shares, len(noise))] + noise
    weights = mixture.importance(mixture.Mixture(shares, centres, jnp.ones_like(centres)), near)
    radii = jnp.linalg.norm(centres[0]) * (0.98 - 0.4 * chances[-probes:, :1] ** 2)
    points = jnp.concatenate(
        [near, radii * directions / jnp.linalg.norm(directions, axis=1, keepdims=True)]
    )
    margins = jax.vmap(problem)(points).margins
    bad = invalid(margins)
    true = failed_sets(problem, margins).any(axis=1) ^ pieces.inverted
    linear = half_spaces.inside(*pieces.faces, points).any(axis=0)
    known = weights @ linear[:-probes]
    nan_share = weights @ bad[:-probes] / known + bad[-probes:].any()
    closer = (true & ~linear)[-probes:].any()
    return _Check(weights @ true[:-probes] / known, closer, log_nans(points, margins), nan_share)


@filter_jit
def _analyse(method: FORM, problem: Problem, stream: Stream) -> Estimate:
    starts: Any = design_search.fixed_starts(problem.dimension, method.starts)
    scouts = method.check // 4
    if scouts:
        starts = jnp.concatenate(
            [starts, wide_starts(problem, random.substream(stream, -1), scouts, _SCOUT_STARTS)]
        )
    state = design_search.search(problem, starts, method.max_steps)
    pieces, converged, complete = _pieces(problem, state)
    complete &= ~design_search.more_to_find(state, len(starts))
    converged &= problem.setting.valid
    whole, added = _probabilities(pieces).T
    factors, calls = method._corrections(problem, pieces)
    if problem.step:
        sound, spent = _differences_hold(problem, pieces)
        converged, calls = converged & sound, calls + spent
    # At a saddle, or on too sharp a bend, the formulas have no value.
    formulas_hold = factors[0] > 0
    factors = jnp.where(factors > 0, factors, 1.0)
    covered = jnp.minimum(added @ factors, 1.0)
    ratio, closer, nans, nan_share = jnp.nan, np.False_, NanLog.empty(problem.dimension), 0.0
    if method.check:
        shares = jnp.where(pieces.real, added / added.sum(), 0.0)
        ratio, closer, nans, nan_share = _check(problem, pieces, shares, stream, method.check)
    check = ratio * added.sum() / covered
    unchecked = (method.check == 0) | (covered < _UNDERFLOW)
    agrees = ((jnp.abs(jnp.log(check)) <= np.log(_WORST_FACTOR)) | unchecked) & ~closer
    # What is left when safe pieces cover nearly everything is lost in their error.
    agrees &= ~pieces.inverted | (covered < 0.9)
    pf = jnp.where(pieces.inverted, 1 - covered, covered)
    sets = len(problem.cut_sets.members)
    by_set = (
        pf[None]
        if sets == 1
        else jnp.zeros(sets).at[pieces.cut_set].add(whole * factors).clip(max=pf)
    )
    design = _describe(problem, pieces, covered, check)
    # The searches' NaN is to blame only if they failed.
    nans = jax.tree.map(lambda a, b: jnp.where(converged, a, b), nans, state.nans)
    tangent = pieces.searches.tangent
    return blank(problem)._replace(
        code=first_fault(
            (~converged, Status.NOT_CONVERGED),
            (~(agrees & complete & formulas_hold), Status.POOR_APPROXIMATION),
        ),
        calls=state.calls + calls + scouts + method.check,
        pf=jnp.where(converged, pf, jnp.nan),
        by_set=jnp.where(converged, by_set, jnp.nan),
        nans=nans,
        nan_matters=jnp.where(converged, nan_share > NEGLIGIBLE_NAN, nans.total > 0),
        kept=Kept(tangent.u, (pieces.signs[:, None] * tangent.margins).max(axis=1), pieces.size),
        details=design._replace(beta=jnp.where(converged, design.beta, jnp.nan)),
    )


def _describe(problem: Problem, pieces: Pieces, covered: Array, check: Array) -> Design:
    searches = pieces.searches
    distances = pieces.signs * jnp.sqrt((searches.target**2).sum(axis=1))
    # At the origin no face pulls, and all count alike.
    pulls = jnp.where(searches.pulls.any(axis=1, keepdims=True), searches.pulls, 1.0)
    normals = pieces.signs[:, None] * (pulls[..., None] * searches.tangent.normals).sum(axis=1)
    restate = jax.vmap(eqx.Partial(joint.direction_by_variable, problem.inputs, problem.setting))
    beta = jnp.where(covered > 0, jnp.where(pieces.inverted, 1, -1) * ndtri(covered), distances[0])
    directions = restate(normals, searches.target)
    planes = Planes(*pieces.faces, jnp.asarray(problem.cut_sets.table)[pieces.cut_set])
    return Design(distances, pieces.cut_set, directions, beta, check, pieces.inverted, planes)
