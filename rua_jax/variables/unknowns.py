"""The unknowns theta of a problem: their names, their prior, and putting values in their place.

An unknown is named by its path, such as `wear`, `grade.mean` or `corr(k1,k2)`.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.kernels.correlation import correlations_from_normal
from rua_jax.variables.dependence import Correlations, pair_name
from rua_jax.variables.distribution import Distribution, shape_of
from rua_jax.variables.elementary import uniform_from_normal
from rua_jax.variables.parameters import Conditional, Interval
from rua_jax.variables.staircase import MOMENTS, Staircase

Theta = dict[str, Any]
Scores = Float[Array, " size"]
Pairs = TypeVar("Pairs", bound=Correlations)

# Unknown correlations reach to about 0.99999 here, where their matrix can still be factorised.
_EXTREME_SCORE = 4.5


class Span(NamedTuple):
    """`place(t)` gives unknowns of one `shape` their values at a place in the unit cube."""

    place: Callable[[Scores], Theta]
    wide: list[bool]
    shape: tuple[int, ...] = ()


class Block(NamedTuple):
    """Unknowns drawn together. `draw(z, earlier)` gives their values and a log prior weight.

    Those with a range, and not just a prior, have a `span`.
    """

    names: list[str]
    size: int
    draw: Callable[[Scores, Theta], tuple[Theta, Any]]
    span: Span | None = None


def substitute(name: str, node: Any, theta: Mapping[str, Any]) -> Any:
    """`node` with every part that `theta` names replaced."""
    return theta[name] if name in theta else _substitute_parameters(name, node, theta)


def _substitute_parameters(name: str, node: Any, theta: Mapping[str, Any]) -> Any:
    if not isinstance(node, Distribution):
        return node
    parts = dict(node.parameters)
    if isinstance(node, Staircase):
        parts |= {key: None for key in MOMENTS if f"{name}.{key}" in theta}
    return node._with({key: substitute(f"{name}.{key}", v, theta) for key, v in parts.items()})


def fix_correlations(correlations: Pairs, theta: Mapping[str, Any]) -> Pairs:
    """With their unknowns replaced, and without the variables that `theta` names."""
    return correlations._with(
        {
            pair: substitute(pair_name(pair), value, theta)
            for pair, value in correlations._items()
            if not any(name in theta for name in pair)
        }
    )


def _prior_block(name: str, prior: Interval | Distribution) -> Block:
    shape = shape_of(name, prior)

    def draw(z: Scores, earlier: Theta) -> tuple[Theta, Any]:
        if isinstance(prior, Interval):
            value = uniform_from_normal(z.reshape(shape), prior.low, prior.high)
            valid = prior.low <= prior.high
        else:
            known = _substitute_parameters(name, prior, earlier)
            native = known._native()
            value, valid = known._from_normal(z.reshape(shape), native), known._valid(native)
        return {name: value}, jnp.where(jnp.all(valid), 0.0, -jnp.inf)

    if not isinstance(prior, Interval):
        return Block([name], math.prod(shape), draw)
    span = Span(lambda t: {name: prior._at(t.reshape(shape))}, prior._wide(), shape)
    return Block([name], math.prod(shape), draw, span)


def _moment_block(name: str, variable: Staircase) -> Block:
    def draw(z: Scores, _: Theta) -> tuple[Theta, Any]:
        moments, log_weight = variable._prior_moments(z)
        return {f"{name}.{key}": value for key, value in moments.items()}, log_weight

    def place(t: Scores) -> Theta:
        return {f"{name}.{key}": value for key, value in variable._moments_at(t).items()}

    unknown, given = variable._unknown_moments(), variable.parameters
    wide = [key not in given or given[key]._wide()[0] for key in unknown]
    return Block([f"{name}.{key}" for key in unknown], len(unknown), draw, Span(place, wide))


def parameter_blocks(name: str, value: Any) -> Iterator[Block]:
    if isinstance(value, Distribution):
        if any(isinstance(part, Conditional) for part in value.parameters.values()):
            raise InputError(f"{name}: a prior cannot depend on the variables of a sample.")
        yield from variable_blocks(name, value)
    if isinstance(value, Interval | Distribution):
        yield _prior_block(name, value)


def variable_blocks(name: str, variable: Any) -> Iterator[Block]:
    """The unknowns of one variable, each after those that its prior depends on."""
    if isinstance(variable, Interval):
        yield _prior_block(name, variable)
    elif isinstance(variable, Staircase):
        if not variable._known():
            yield _moment_block(name, variable)
    elif isinstance(variable, Distribution):
        for key, value in variable.parameters.items():
            yield from parameter_blocks(f"{name}.{key}", value)


def correlation_blocks(correlations: Correlations) -> Iterator[Block]:
    free = [pair for pair, value in correlations._items() if value is None]
    if free:
        names, size = [pair_name(pair) for pair in free], len({n for pair in free for n in pair})

        def draw(z: Scores, _: Theta) -> tuple[Theta, Any]:
            return dict(zip(names, correlations_from_normal(z, size), strict=True)), 0.0

        def place(t: Scores) -> Theta:
            return draw(jnp.clip(ndtri(t), -_EXTREME_SCORE, _EXTREME_SCORE), {})[0]

        yield Block(names, len(names), draw, Span(place, [True] * len(names)))
    for pair, value in correlations._items():
        yield from parameter_blocks(pair_name(pair), value)


def theta_from_normal(blocks: Sequence[Block], z: Scores) -> tuple[Theta, Float[Array, ""]]:
    """The prior is the standard normal distribution of z times the weight returned here."""
    theta: Theta = {}
    log_weight, start = jnp.zeros(()), 0
    for block in blocks:
        values, block_weight = block.draw(z[start : start + block.size], theta)
        theta |= values
        log_weight += block_weight
        start += block.size
    return theta, log_weight
