"""The map x = T(u, theta): `prepare` does the work for a theta once, and the rest draw samples."""

import collections
import hashlib
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from rua_jax.kernels import random
from rua_jax.kernels.correlation import NATAF_GRID, nataf
from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.scores import expm1_ratio, log1p_ratio
from rua_jax.kernels.small_matrices import UNROLLED_SIZE
from rua_jax.variables.copulas import Copula
from rua_jax.variables.dependence import correlation_factor
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.elementary import LogNormal, Normal
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Sample
from rua_jax.variables.staircase import Staircase
from rua_jax.variables.unknowns import Theta

if TYPE_CHECKING:
    from rua_jax.variables.inputs import Inputs


class Setting(NamedTuple):
    """A theta and what follows from it. It is not `valid` if no such distribution exists."""

    theta: Theta
    natives: dict[str, Any]
    factor: Float[Array, "linked linked"]
    valid: Bool[Array, ""]
    # The native form of a copula that is not Gaussian.
    coupling: Any = ()


class Rows(NamedTuple):
    """The random variables in the order of their coordinates: those that need normals first.

    Correlations join the `linked` ones, and a copula that is not Gaussian the `coupled` ones.
    """

    linked: list[str]
    coupled: list[str]
    normal: list[str]
    direct: list[str]
    shapes: dict[str, tuple[int, ...]]

    def size(self, names: list[str]) -> int:
        return sum(math.prod(self.shapes[name]) for name in names)

    @property
    def scored(self) -> list[str]:
        return self.linked + self.coupled + self.normal

    @property
    def names(self) -> list[str]:
        return self.scored + self.direct


def _rows(inputs: "Inputs") -> Rows:
    paired = {name for pair in inputs._pairs() for name in pair}
    random_ones = {n: v for n, v in inputs.items() if isinstance(v, Distribution)}
    coupled = list(inputs.copula.names) if isinstance(inputs.copula, Copula) else []
    return Rows(
        linked=[name for name in random_ones if name in paired and name not in coupled],
        coupled=coupled,
        normal=[n for n, v in random_ones.items() if n not in paired and not v._direct],
        direct=[n for n, v in random_ones.items() if n not in paired and v._direct],
        shapes=dict(inputs.layout.shapes),
    )


def dimension(inputs: "Inputs") -> int:
    """The length of u."""
    rows = _rows(inputs)
    return rows.size(rows.names)


def copula_parameter(
    first: Distribution, second: Distribution, pearson: Any, natives: tuple[Any, Any]
) -> tuple[Float[Array, ""], Float[Array, "2"]]:
    grid = jnp.asarray(NATAF_GRID)
    return nataf(
        first._from_normal(grid, natives[0]), second._from_normal(grid, natives[1]), pearson
    )


def _score_correlation(
    first: Distribution, second: Distribution, pearson: Any, natives: tuple[Any, Any]
) -> Float[Array, ""]:
    """`copula_parameter` by the cheapest route, since it may be needed for many thetas."""
    pair = list(zip((first, second), natives, strict=True))
    if not all(type(variable) in (Normal, LogNormal) for variable, _ in pair):
        # A correlation ignores shifts and stretches, and without them `vmap` solves only once.
        a, b = (native if v._standard is None else v._standard for v, native in pair)
        return copula_parameter(first, second, pearson, (a, b))[0]
    log_stds = [native[1] for variable, native in pair if isinstance(variable, LogNormal)]
    value = jnp.asarray(pearson)
    for log_std in log_stds:
        value *= jnp.sqrt(expm1_ratio(log_std**2))
    if len(log_stds) == 2:
        value *= log1p_ratio(value * log_stds[0] * log_stds[1])
    return jnp.where(jnp.abs(value) < 1, value, jnp.nan)


def _natives(variables: dict[str, Distribution]) -> dict[str, Any]:
    """Staircases of one kind are solved together, so that their solve is compiled once."""
    natives, kinds = {}, collections.defaultdict(list)
    for name, variable in variables.items():
        if isinstance(variable, Staircase):
            kinds[jax.tree.structure(variable)].append(name)
        else:
            natives[name] = variable._native()
    for names in kinds.values():
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *map(variables.get, names))
        solved = jax.vmap(Staircase._native)(stacked)
        natives |= {name: tuple(part[k] for part in solved) for k, name in enumerate(names)}
    return {name: natives[name] for name in variables}


def prepare(inputs: "Inputs", theta: Theta) -> Setting:
    fixed = inputs._fix(theta)
    natives = _natives(
        {n: v for n, v in fixed.items() if isinstance(v, Distribution) and not conditionals(v)}
    )
    entries = {} if isinstance(fixed.copula, Copula) else dict(fixed.copula._items())
    for (a, b), pearson in fixed.correlation._items():
        entries[a, b] = _score_correlation(fixed[a], fixed[b], pearson, (natives[a], natives[b]))
    factor = correlation_factor(_rows(fixed).linked, entries)
    valid = jnp.isfinite(factor).all()
    for name, variable in fixed.items():
        if name in natives:
            valid &= variable._valid(natives[name]).all()
        elif not isinstance(variable, Distribution):
            valid &= ~jnp.isnan(variable).any()
    if not isinstance(fixed.copula, Copula):
        return Setting(theta, natives, factor, valid)
    coupling = fixed.copula._native()
    return Setting(theta, natives, factor, valid & fixed.copula._valid(coupling), coupling)


def _assemble(
    inputs: "Inputs", setting: Setting, noise: dict[str, Array], direct: list[str]
) -> tuple[dict[str, Array], Bool[Array, ""]]:
    """One sample, and whether a conditional parameter left its range in it."""
    fixed = inputs._fix(setting.theta)
    x: dict[str, Array] = {}
    broken = jnp.zeros((), bool)
    for name, _ in inputs.layout.shapes:
        variable = fixed[name]
        if not isinstance(variable, Distribution):
            x[name] = jnp.asarray(variable)
            continue
        computed = {key: function(x) for key, function in conditionals(variable).items()}
        variable = variable._with(variable.parameters | computed)
        native = variable._native() if computed else setting.natives[name]
        draw = variable._from_uniform if name in direct else variable._from_normal
        x[name] = draw(noise[name], native)
        if computed:
            broken |= ~variable._valid(native).all()
    return {name: x[name] for name in inputs}, broken


def _split(rows: Rows, names: list[str], coordinates: Float[Array, "k ..."]) -> dict[str, Array]:
    noise, start = {}, 0
    for name in names:
        stop = start + rows.size([name])
        noise[name] = coordinates[start:stop].reshape(*rows.shapes[name], *coordinates.shape[1:])
        start = stop
    return noise


def _correlate(
    rows: Rows, factor: Float[Array, "n n"], noise: dict[str, Array]
) -> dict[str, Array]:
    u = [noise[name] for name in rows.linked]
    # A small correlation is applied term by term, which fuses with what follows.
    if len(u) > UNROLLED_SIZE:
        mixed: Any = list(factor @ jnp.stack(u))
    else:
        mixed = [sum(factor[i, j] * u[j] for j in range(i + 1)) for i in range(len(u))]
    return noise | dict(zip(rows.linked, mixed, strict=True))


def _dependent_scores(
    inputs: "Inputs", setting: Setting, noise: dict[str, Array]
) -> dict[str, Array]:
    rows, copula = _rows(inputs), inputs.copula
    if isinstance(copula, Copula):
        u = [noise[name] for name in rows.coupled]
        scores = compute_once(lambda: copula._scores(u, setting.coupling))
        noise = noise | dict(zip(rows.coupled, scores, strict=True))
    return _correlate(rows, setting.factor, noise)


def normal_scores(
    inputs: "Inputs", setting: Setting, u: Float[Array, " dimension"]
) -> dict[str, Array]:
    """Each random variable's own score, dependent on the others'."""
    rows = _rows(inputs)
    return _dependent_scores(inputs, setting, _split(rows, rows.names, u))


def sample_from_normal(
    inputs: "Inputs", setting: Setting, u: Float[Array, " dimension"]
) -> tuple[dict[str, Array], Bool[Array, ""]]:
    """One sample, and whether it is broken."""
    return _assemble(inputs, setting, normal_scores(inputs, setting, u), direct=[])


def direction_by_variable(
    inputs: "Inputs",
    setting: Setting,
    normal: Float[Array, " dimension"],
    at: Float[Array, " dimension"] | None = None,
) -> dict[str, Array]:
    """A unit normal in u, restated for each variable's own, correlated, normal score.

    Unlike the normal itself, this does not depend on the order of correlated variables. Under a
    copula that is not Gaussian it varies with the point `at`, and is NaN without one.
    """
    rows, copula = _rows(inputs), inputs.copula
    if linked := len(rows.linked):
        scores = solve_triangular(setting.factor.T, normal[:linked], lower=False)
        normal = normal.at[:linked].set(scores)
    if isinstance(copula, Copula):
        own = slice(linked, linked + len(rows.coupled))
        point = jnp.full_like(normal, jnp.nan) if at is None else at
        slopes = jax.jacfwd(lambda u: jnp.stack(copula._scores(list(u), setting.coupling)))
        normal = normal.at[own].set(solve_triangular(slopes(point[own]).T, normal[own]))
    parts = _split(rows, rows.names, normal)
    for name in rows.normal:
        if (mixing := inputs[name]._mixing()) is not None:
            parts[name] = jnp.einsum("...ji,...j->...i", jnp.linalg.inv(mixing), parts[name])
    length = jnp.linalg.norm(jnp.concatenate([part.ravel() for part in parts.values()]))
    return {name: part / length for name, part in parts.items()}


def evaluate(
    function: Callable[[Sample], PyTree],
    inputs: "Inputs",
    setting: Setting,
    points: random.Draws,
) -> tuple[PyTree, Bool[Array, " n"]]:
    """`function` at the samples that `points` stand for, and which of them are broken."""
    rows = _rows(inputs)
    noise = _dependent_scores(inputs, setting, _split(rows, rows.scored, points.normal))
    noise |= _split(rows, rows.direct, points.uniform)

    def one(noise: dict[str, Array]) -> tuple[PyTree, Array]:
        x, broken = _assemble(inputs, setting, noise, rows.direct)
        # Otherwise each reduction repeats the model, and a concatenation stops it vectorising.
        return compute_once(lambda: (function(x), broken))

    return jax.vmap(one, in_axes=-1, axis_size=len(points.numbers))(noise)


def _streams(inputs: "Inputs", stream: random.Stream) -> UInt32[Array, "dimension 2"]:
    """A stream for each coordinate, keyed by name: other variables do not change its draws."""
    rows = _rows(inputs)
    labels = [
        int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()) // 4 + element
        for name in rows.names
        for element in range(rows.size([name]))
    ]
    return random.substream(stream, np.array(labels, np.int64))


def _normal_count(inputs: "Inputs") -> int:
    rows = _rows(inputs)
    return rows.size(rows.scored)


def random_points(
    inputs: "Inputs",
    stream: random.Stream,
    first: Int[Array, ""],
    count: int,
    in_order: bool = True,
) -> random.Draws:
    """The points numbered from `first`."""
    return random.draw(_streams(inputs, stream), _normal_count(inputs), first, count, in_order)


def even_points(inputs: "Inputs", stream: random.Stream, count: int) -> random.Draws:
    """Quasi-random points, whose averages converge faster. One is enough if nothing is random."""
    size, normals = dimension(inputs), _normal_count(inputs)
    p = random.sobol(stream, size, count) if size else jnp.zeros((0, 1))
    return random.Draws(ndtri(p[:normals]), p[normals:], jnp.arange(p.shape[1]))
