"""The inputs' joint density, as a product of factors that share no unknown."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.imprecise.box import Box
from rua_jax.kernels import copula_densities
from rua_jax.variables import joint
from rua_jax.variables.copulas import Copula
from rua_jax.variables.density import marginal
from rua_jax.variables.inputs import Inputs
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


def _log_density(
    inputs: Inputs, factor: Factor, setting: joint.Setting, x: Sample
) -> Float[Array, ""]:
    fixed, x = inputs._fix(setting.theta), with_constants(inputs, x)
    total, scores = jnp.zeros(()), []
    for name in factor.variables:
        own = marginal(fixed, setting, name, x)
        total += own.log_density(x[name]).sum()
        if factor.linked:
            scores.append(own.score(x[name]))
    if factor.linked:
        total += copula_densities.gaussian(setting.factor, scores)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


@eqx.filter_jit
def log_densities(
    inputs: Inputs, factor: Factor, settings: joint.Setting, x: Sample
) -> Float[Array, "settings samples"]:
    def row(setting: joint.Setting) -> Array:
        return jax.vmap(lambda one: _log_density(inputs, factor, setting, one))(x)

    return jax.vmap(row)(settings)
