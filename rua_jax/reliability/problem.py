"""A reliability problem as every method sees it: a function of standard normal coordinates."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from rua_jax.errors import InputError
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.kernels.compiling import filter_jit
from rua_jax.kernels.extrema import with_sound_extrema
from rua_jax.kernels.fusion import compute_once
from rua_jax.reliability.given import Given, unusable
from rua_jax.reliability.system import CutSets, LimitState
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

Point = Float[Array, " dimension"]
Points = Float[Any, "n dimension"]

# Small enough that a few thousand points are shared between cores.
_CALLS_PER_POINT = 4
# Up to this many points at a time, compiling a model takes longer than running it.
BRIEF_POINTS = 2**15


class Values(NamedTuple):
    """At a point with no value, every margin is NaN. What is not given is None."""

    margins: Any
    event: Any = None
    log_likelihood: Any = None


class Landscape(Protocol):
    """What a sampler needs. A surrogate can stand in for the true problem."""

    @property
    def dimension(self) -> int: ...

    @property
    def cut_sets(self) -> CutSets: ...

    def __call__(self, u: Point) -> Values: ...


@jax.custom_jvp
def without_gradient(values: PyTree) -> PyTree:
    return values


@without_gradient.defjvp
def _refuse_gradient(primals: tuple, tangents: tuple) -> tuple:
    raise InputError(
        "This analysis has no gradient. failure_probability has one, at given values of the "
        "unknowns, and optimize_design follows it for the worst case or a quantile."
    )


class Problem(eqx.Module):
    g: LimitState
    given: Given
    inputs: Inputs
    setting: joint.Setting
    dimension: int = eqx.field(static=True)

    @property
    def cut_sets(self) -> CutSets:
        return self.g.cut_sets

    @property
    def step(self) -> float:
        """For differences of g, or 0 if JAX can differentiate it."""
        return self.g.model.step

    def physical(self, u: Point) -> dict[str, Array]:
        return joint.sample_from_normal(self.inputs, self.setting, u)[0]

    def margins(self, u: Point) -> Float[Array, " components"]:
        """Differentiable, for the search for design points."""

        def plain(u: Point) -> Array:
            x, broken = joint.sample_from_normal(self.inputs, self.setting, u)
            return jnp.where(broken, jnp.nan, self.g.margins(x))

        return with_sound_extrema(plain, u)

    def __call__(self, u: Point) -> Values:
        x, broken = joint.sample_from_normal(self.inputs, self.setting, u)
        margins, seen = without_gradient(compute_once(lambda: (self.g.margins(x), self.given(x))))
        invalid = broken | jnp.isnan(margins).any() | unusable(*seen)
        return Values(jnp.where(invalid, jnp.nan, margins), *seen)


prepare = filter_jit(joint.prepare)


def pose(g: LimitState, given: Given, inputs: Inputs) -> Problem:
    return Problem(g, given, inputs, prepare(inputs, {}), joint.dimension(inputs))


def evaluate(problem: Landscape, points: Points) -> Values:
    chunk = chunk_size(len(points), _CALLS_PER_POINT)
    return map_rows(problem, points, chunk, brief=len(points) <= BRIEF_POINTS)


def invalid(margins: Float[Any, "... components"]) -> Bool[Any, "..."]:
    return arrays().isnan(margins[..., 0])


def nan_as_failed(margins: Float[Any, "..."]) -> Float[Any, "..."]:
    return arrays().where(arrays().isnan(margins), -np.inf, margins)


def component_scales(margins: Float[Any, "n components"]) -> Float[ArrayLike, " components"]:
    """Each component's spread. Without it, the one in the smallest units would steer a search."""
    xp = arrays()
    if margins.shape[1] == 1:
        return xp.ones(1)
    finite = xp.where(xp.isfinite(margins), margins, 0.0)
    low, middle = xp.quantile(finite, np.array([0.05, 0.5]), axis=0)
    return xp.where(middle > low, middle - low, xp.where(middle != 0, xp.abs(middle), 1.0))
