"""The inputs' joint density, as a product of factors that share no unknown."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.imprecise.box import Box
from rua_jax.variables import joint
from rua_jax.variables.copulas import Copula
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Sample
from rua_jax.variables.unknowns import Block, variable_blocks


class Factor(NamedTuple):
    """One variable, or all that a Gaussian copula links, and the unknowns of their density."""

    variables: tuple[str, ...]
    unknowns: tuple[str, ...]
    coordinates: tuple[int, ...]
    linked: bool


def _names(blocks: Iterable[Block]) -> list[str]:
    return [name for block in blocks for name in block.names]


def factors(box: Box) -> tuple[Factor, ...]:
    """Those that change across the box. The others cancel in every ratio."""
    inputs, rows = box.inputs, joint._rows(box.inputs)
    owners: list[str] = []
    for block in inputs._blocks():
        owners += [name for name in block.names for _ in range(block.size // len(block.names))]
    own = {name: _names(variable_blocks(name, variable)) for name, variable in inputs.items()}
    coupling = _names(inputs.copula._blocks()) if isinstance(inputs.copula, Copula) else []
    taken = {*itertools.chain(*own.values()), *coupling}
    correlations = [name for name in inputs.unknowns if name not in taken]

    def factor(variables: list[str], more: list[str], linked: bool = False) -> Factor:
        unknowns = (*(unknown for name in variables for unknown in own[name]), *more)
        coordinates = tuple(k for k, slot in enumerate(box.slots) if owners[slot] in unknowns)
        return Factor(tuple(variables), unknowns, coordinates, linked)

    alone = [factor([name], []) for name in inputs if name in rows.normal + rows.direct]
    mixed = [part for part in alone if inputs[part.variables[0]]._mixing() is not None]
    for part in (factor(rows.coupled, coupling), *mixed):
        if part.coordinates:
            raise InputError(
                f"NISS has no joint density of {', '.join(part.variables)} to reweight for "
                f'{box.labels[part.coordinates[0]]}. Use NISS(form="global") or DoubleLoop().'
            )
    every = (*alone, factor(rows.linked, correlations, linked=True))
    return tuple(part for part in every if part.coordinates)


def with_constants(inputs: Inputs, x: Sample) -> dict[str, Array]:
    return {name: x[name] if name in x else jnp.asarray(value) for name, value in inputs.items()}


def _marginal(variable: Distribution, native: Any, x: Array) -> Float[Array, ""]:
    low, high = variable._support(native)
    return jnp.where((x < low) | (x > high), -jnp.inf, variable._log_density(x, native)).sum()


def _normal_score(variable: Distribution, native: Any, x: Array) -> Float[Array, ""]:
    log_cdf, log_sf = variable._log_tails_anywhere(x, native)
    score = ndtri(jnp.maximum(jnp.exp(jnp.minimum(log_cdf, log_sf)), np.finfo(float).tiny))
    return jnp.where(log_cdf < log_sf, score, -score)


def _log_density(
    inputs: Inputs, factor: Factor, setting: joint.Setting, x: Sample
) -> Float[Array, ""]:
    fixed, x = inputs._fix(setting.theta), with_constants(inputs, x)
    total, scores = jnp.zeros(()), []
    for name in factor.variables:
        computed = {key: function(x) for key, function in conditionals(fixed[name]).items()}
        variable = fixed[name]._with(fixed[name].parameters | computed)
        native = variable._native() if computed else setting.natives[name]
        total += _marginal(variable, native, x[name])
        if factor.linked:
            scores.append(_normal_score(variable, native, x[name]))
    if factor.linked:
        z = jnp.stack(scores)
        u = solve_triangular(setting.factor, jnp.eye(len(z)), lower=True) @ z
        total += (z @ z - u @ u) / 2 - jnp.log(jnp.diag(setting.factor)).sum()
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


@eqx.filter_jit
def log_densities(
    inputs: Inputs, factor: Factor, settings: joint.Setting, x: Sample
) -> Float[Array, "settings samples"]:
    def row(setting: joint.Setting) -> Array:
        return jax.vmap(lambda one: _log_density(inputs, factor, setting, one))(x)

    return jax.vmap(row)(settings)
