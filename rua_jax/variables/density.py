"""The pieces of the inputs' joint density: each variable's own, and its normal score.

The joint density is the product of the former and of the copulas' densities at the latter. That
holds for conditional variables too, given their parents: the map from scores is then triangular.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rua_jax.kernels.special import Values, normal_log_pdf
from rua_jax.variables.distribution import Distribution, Native
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.joint import Setting
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Sample


class Marginal(NamedTuple):
    """A variable with numbers for all its parameters. Its functions are NaN unless `valid`."""

    variable: Distribution
    native: Native
    valid: Any = True

    def log_density(self, x: Values) -> Values:
        """Of each element on its own, and -inf outside the support."""
        variable, native = self.variable, self.native
        if variable._mixing() is None:
            value = variable._log_density_anywhere(x, native)
        else:
            inside, below, above = variable._inside(x, native)
            z, slope = jax.jvp(self.score, (inside,), (jnp.ones_like(inside),))
            value = jnp.where(below | above, -jnp.inf, normal_log_pdf(z) + jnp.log(jnp.abs(slope)))
        return jnp.where(self.valid, value, jnp.nan)

    def score(self, x: Values) -> Values:
        """The normal score of each element."""
        return jnp.where(self.valid, self.variable._to_normal(x, self.native), jnp.nan)


def marginal(fixed: Inputs, setting: Setting, name: str, x: Sample) -> Marginal:
    """One of the inputs `fixed` at the setting's theta, given the values `x` of its parents."""
    variable = fixed[name]
    computed = {key: function(x) for key, function in conditionals(variable).items()}
    if not computed:
        return Marginal(variable, setting.natives[name])
    variable = variable._with(variable.parameters | computed)
    native = variable._native()
    return Marginal(variable, native, variable._valid(native))


def element_factor(variable: Distribution, shape: tuple[int, ...]) -> Float[Array, "size size"]:
    """The Cholesky factor of the correlations between all the scores of a vector variable."""
    size, length = math.prod(shape), shape[-1]
    blocks = jnp.broadcast_to(variable._mixing(), (*shape, length)).reshape(-1, length, length)
    return jnp.einsum("ab,aij->aibj", jnp.eye(len(blocks)), blocks).reshape(size, size)


class _Recorder(Mapping[str, Array]):
    """A sample of zeros that notes which variables are read."""

    def __init__(self, inputs: Inputs) -> None:
        self.shapes = dict(inputs.layout.shapes)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        zeros = jnp.zeros(self.shapes[name])
        self.read.add(name)
        return zeros

    def __iter__(self) -> Iterator[str]:
        return iter(self.shapes)

    def __len__(self) -> int:
        return len(self.shapes)


def parents(inputs: Inputs, name: str) -> tuple[str, ...]:
    """The inputs that a variable's conditional parameters read. No other function is called."""
    functions = conditionals(inputs[name]).values()
    if not functions:
        return ()
    recorder = _Recorder(inputs)
    jax.eval_shape(lambda: [function(recorder) for function in functions])
    return tuple(other for other in inputs if other in recorder.read)


def connected(names: list[str], pairs: list[tuple[str, str]]) -> list[tuple[str, ...]]:
    """The groups of two or more of `names` that pairs among them join, in their order."""
    groups = {name: {name} for name in names}
    for a, b in pairs:
        if a in groups and b in groups:
            merged = groups[a] | groups[b]
            groups |= dict.fromkeys(merged, merged)
    ordered = (tuple(name for name in names if name in groups[first]) for first in names)
    return [group for group in dict.fromkeys(ordered) if len(group) > 1]
