"""Counting failures among numbered samples, and the rule for a model that returns NaN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rua_jax.errors import InputError
from rua_jax.execution.model import Model, element_names
from rua_jax.kernels.random import Stream
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, draw_samples, varying_names
from rua_jax.variables.parameters import Sample, show_sample
from rua_jax.variables.unknowns import Theta


class Tally(NamedTuple):
    """`failed` leaves out the `invalid` samples, at which the model or an input was NaN."""

    failed: Any
    invalid: Any
    by_component: Any
    after_last_invalid: Any

    def merged(self) -> "Tally":
        """The total of a tally with a leading axis."""
        *counts, after_last_invalid = self
        failed, invalid, by_component = (count.sum(axis=0) for count in counts)
        return Tally(failed, invalid, by_component, after_last_invalid.max(axis=0))

    def plus(self, other: "Tally") -> "Tally":
        return jax.tree.map(lambda *both: arrays().stack(both), self, other).merged()


def limit_state(g: Callable[[Sample], Any], inputs: Inputs) -> Model:
    return Model(g, inputs.layout.shapes, "the limit state")


def component_names(g: Model) -> tuple[str, ...]:
    return tuple(label for name, shape in g.outputs for label in element_names(name or "g", shape))


def empty_tally(g: Model, shape: tuple[int, ...] = ()) -> Tally:
    zero = np.zeros(shape, int)
    return Tally(zero, zero, np.zeros((*shape, len(component_names(g))), int), zero)


@jax.custom_jvp
def _not_differentiable(values: Float[Array, "..."]) -> Float[Array, "..."]:
    return values


@_not_differentiable.defjvp
def _refuse_gradient(primals: tuple, tangents: tuple) -> tuple:
    raise InputError("A count of failures has no gradient: differentiating it would give zero.")


def count_failures(
    g: Model,
    inputs: Inputs,
    setting: joint.Setting,
    stream: Stream,
    size: int,
    first: Int[Array, ""],
) -> Tally:
    """The tally of the `size` samples numbered from `first`."""
    points = joint.random_points(inputs, stream, first, size, in_order=False)
    values, invalid = joint.evaluate(g, inputs, setting, points)
    margins = [_not_differentiable(values[name]).reshape(size, -1) for name, _ in g.outputs]
    failed = jnp.zeros(size, bool)
    for margin in margins:
        failed |= (margin <= 0).any(axis=1)
        invalid |= jnp.isnan(margin).any(axis=1)
    failures = jnp.sum(failed & ~invalid)
    if len(component_names(g)) == 1:
        by_component = failures[None]
    else:
        by_component = jnp.concatenate([((m <= 0) & ~invalid[:, None]).sum(0) for m in margins])
    last = jnp.max(jnp.where(invalid, points.numbers + 1, 0))
    return Tally(failures, invalid.sum(), by_component, last)


def describe_draw(inputs: Inputs, theta: Theta, stream: Stream, index: int) -> str:
    """Sample number `index` in words, without its constants."""
    x, _ = draw_samples(inputs, theta, stream, np.asarray(index), 1)
    return show_sample({name: x[name][0] for name in varying_names(inputs)})


def invalid_samples_problem(invalid: int, calls: int, example: str, remedies: str) -> str:
    where = f", for example at {example}" if example else ""
    return (
        f"The limit state was NaN, or a conditional parameter out of range, in {int(invalid):,} of "
        f"{int(calls):,} samples{where}. Mend the model, or pass {remedies}."
    )
