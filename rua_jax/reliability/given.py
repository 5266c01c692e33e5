"""What has been seen of a structure: events that happened, and measurements."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.execution.model import UNNAMED, Model
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Sample

Event = Callable[[Sample], Any]


class Measured(eqx.Module):
    """Measurements of this structure, for `given=`. The likelihood needs no bound or scale."""

    log_likelihood: Callable[[Sample], Any]


Observations = Event | Measured | Sequence[Event | Measured]


def _as_margins(event: Event, x: Sample) -> Any:
    """An event may be stated as a truth value, though a margin also says how near it came."""

    def margin(value: Any) -> Any:
        truth = isinstance(value, bool) or getattr(value, "dtype", None) == jnp.bool
        return jnp.where(value, -1.0, 1.0) if truth else value

    seen = event(x)
    if isinstance(seen, list | tuple):
        seen = dict(enumerate(seen))
    return {k: margin(v) for k, v in seen.items()} if isinstance(seen, Mapping) else margin(seen)


class Given(eqx.Module):
    events: tuple[Model, ...] = ()
    likelihoods: tuple[Model, ...] = ()

    @property
    def anything(self) -> bool:
        return bool(self.events or self.likelihoods)

    def __call__(self, x: Sample) -> tuple[Float[Array, ""] | None, Float[Array, ""] | None]:
        """A margin that is zero or less if every event happened, and the log likelihood."""
        margins = [value.max() for event in self.events for value in event(x).values()]
        terms = [likelihood(x)[UNNAMED].reshape(()) for likelihood in self.likelihoods]
        return (
            jnp.stack(margins).max() if margins else None,
            jnp.stack(terms).sum() if terms else None,
        )


def unusable(event: Array | None, log_likelihood: Array | None) -> Any:
    broken = False if event is None else jnp.isnan(event)
    return broken if log_likelihood is None else broken | ~(log_likelihood < jnp.inf)


def check_given(given: Observations | None, inputs: Inputs) -> Given:
    events, likelihoods = [], []
    for item in () if given is None else given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, Measured):
            likelihoods.append(Model.of(item.log_likelihood, inputs, "the log likelihood"))
            if likelihoods[-1].outputs not in (((UNNAMED, ()),), ((UNNAMED, (1,)),)):
                raise InputError("The log likelihood must return one number: sum its terms.")
        elif callable(item):
            events.append(Model.of(eqx.Partial(_as_margins, item), inputs, "the given event"))
        else:
            raise InputError(
                "given takes a function that is zero or less where the event happened, "
                f"rua.Measured(log_likelihood), or a list of these; not {item!r}."
            )
    return Given(tuple(events), tuple(likelihoods))
