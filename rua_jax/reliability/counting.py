"""Counting failures among numbered samples, and the rule for a model that returns NaN."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rua_jax.kernels import random, special
from rua_jax.kernels.random import Stream
from rua_jax.reliability.given import Given, unusable
from rua_jax.reliability.problem import without_gradient
from rua_jax.reliability.system import LimitState
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, draw_samples, varying_names
from rua_jax.variables.parameters import show_sample
from rua_jax.variables.unknowns import Theta

_NOTHING_GIVEN = Given()


class Tally(NamedTuple):
    """`failed` leaves out the `invalid` samples, at which the model or an input was NaN.

    Both leave out the `rejected` ones, which do not match what is given.
    """

    failed: Any
    invalid: Any
    rejected: Any
    by_set: Any
    after_last_invalid: Any
    top_log_likelihood: Any

    def merged(self) -> "Tally":
        """The total of a tally with a leading axis."""
        sums, maxima = self[:-2], self[-2:]
        return Tally(*(part.sum(axis=0) for part in sums), *(part.max(axis=0) for part in maxima))

    def plus(self, other: "Tally") -> "Tally":
        return jax.tree.map(lambda *both: arrays().stack(both), self, other).merged()


def empty_tally(g: LimitState, shape: tuple[int, ...] = ()) -> Tally:
    zero, by_set = np.zeros(shape, int), np.zeros((*shape, len(g.cut_sets.members)), int)
    return Tally(zero, zero, zero, by_set, zero, np.full(shape, -np.inf))


def _matching(
    seen: tuple[Any, Any], log_bound: Float[Any, ""], stream: Stream, first: Any, size: int
) -> Bool[Array, " size"]:
    """A measurement matches with probability likelihood / bound, which makes it an event too."""
    event, log_likelihood = seen
    matching = jnp.ones(size, bool) if event is None else event <= 0
    if log_likelihood is None:
        return matching
    (chance,) = random.draw(random.substream(stream, 0)[None], 0, first, size, False).uniform
    return matching & (special.log(chance) < log_likelihood - log_bound)


def count_failures(
    g: LimitState,
    inputs: Inputs,
    setting: joint.Setting,
    stream: Stream,
    size: int,
    first: Int[Array, ""],
    given: Given = _NOTHING_GIVEN,
    log_bound: Any = 0.0,
) -> Tally:
    """The tally of the `size` samples numbered from `first`."""
    points = joint.random_points(inputs, stream, first, size, in_order=False)
    outputs, broken = joint.evaluate(lambda x: (g.model(x), given(x)), inputs, setting, points)
    values, seen = without_gradient(outputs)
    margins = [values[name].reshape(size, -1) for name, _ in g.model.outputs]
    if not g.cut_sets.series:
        margins = [g.cut_sets.by_set(jnp.concatenate(margins, axis=1))]
    failed = invalid = jnp.zeros(size, bool)
    for margin in margins:
        failed |= (margin <= 0).any(axis=1)
        invalid |= jnp.isnan(margin).any(axis=1)
    matching = _matching(seen, log_bound, stream, first, size)
    invalid = (invalid & matching) | broken | unusable(*seen)
    counted = matching & ~invalid
    failures = jnp.sum(failed & counted)
    if len(g.cut_sets.members) == 1:
        by_set = failures[None]
    else:
        by_set = jnp.concatenate([((m <= 0) & counted[:, None]).sum(0) for m in margins])
    top = jnp.array(-jnp.inf)
    if given.likelihoods:
        possible = ~invalid if seen[0] is None else ~invalid & (seen[0] <= 0)
        top = jnp.where(possible, seen[1], -jnp.inf).max()
    rejected = jnp.sum(~matching & ~invalid) if given.anything else jnp.zeros((), int)
    last = jnp.max(jnp.where(invalid, points.numbers + 1, 0))
    return Tally(failures, invalid.sum(), rejected, by_set, last, top)


def describe_draw(inputs: Inputs, theta: Theta, stream: Stream, index: int) -> str:
    """Sample number `index` in words, without its constants."""
    x, _ = draw_samples(inputs, theta, stream, np.asarray(index), 1)
    return show_sample({name: x[name][0] for name in varying_names(inputs)})


def invalid_samples_problem(
    invalid: int, calls: int, example: str, remedies: str, what: str = "The limit state"
) -> str:
    where = f", for example at {example}" if example else ""
    return (
        f"{what} was NaN, or a conditional parameter out of range, in {int(invalid):,} of "
        f"{int(calls):,} samples{where}. Mend the model{f', or pass {remedies}' * bool(remedies)}."
    )
