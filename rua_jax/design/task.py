"""What a design must achieve: a cost to lower, probabilities to keep under, and constraints."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rua_jax.design.space import Design, Space
from rua_jax.errors import InputError, fraction, one_of, suggest
from rua_jax.execution.model import UNNAMED, Model, element_names
from rua_jax.kernels.extrema import with_sound_extrema
from rua_jax.reliability.system import LimitState, System, limit_state
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Sample, as_numbers

MEASURES = ("pf", "severity")
WHOLE = "system"


class Requirement(NamedTuple):
    """The pf or the `severity` of some of the cut `sets` of g. Without a `target` it is a cost.

    `system` is that part of g for a verb, `g` the same once checked, and `components` gives the
    position in the whole of each of its components.
    """

    name: str
    target: float | None
    severity: bool
    sets: tuple[int, ...]
    components: Int[np.ndarray, " components"]
    system: Any
    g: LimitState


def _part(g: LimitState, components: Int[Array, " components"], x: Sample) -> Array:
    return g.margins(x)[components]


def _of_one_set(g: LimitState, inputs: Inputs, name: Any, target: Any) -> Requirement:
    if name not in (names := g.cut_sets.names):
        raise InputError(f"target_pf: g has no component {name!r}. {suggest(name, names)}")
    target, k = fraction(f"target_pf for {name}", target), names.index(name)
    # The positions are data, so sets of one size share their compiled code.
    components = np.array(g.cut_sets.members[k])
    system = System(eqx.Partial(_part, g, components), "parallel")
    return Requirement(name, target, False, (k,), components, system, limit_state(system, inputs))


def requirements(
    system: Any, g: LimitState, inputs: Inputs, minimised: str | None, target_pf: Any
) -> list[Requirement]:
    """If a measure of the whole system is `minimised`, or priced, it comes first."""
    sets, components = tuple(range(len(g.cut_sets.members))), np.arange(len(g.cut_sets.components))
    whole = Requirement(WHOLE, None, False, sets, components, system, g)
    first = [whole._replace(severity=minimised == "severity")] * bool(minimised)
    if target_pf is None:
        return first
    if not isinstance(target_pf, Mapping):
        bounded = whole._replace(target=fraction("target_pf", target_pf))
        return [bounded] if minimised == "pf" else [*first, bounded]
    parts = [_of_one_set(g, inputs, *item) for item in target_pf.items()]
    if not first and (free := [name for name in g.cut_sets.names if name not in target_pf]):
        raise InputError(
            f"target_pf gives {free[0]!r} no target, so its failure would be ignored. Give it one, "
            "or do not return it."
        )
    return first + parts


class _Constant(eqx.Module):
    value: Any

    def __call__(self, design: Design) -> Any:
        return self.value


def _one_number(function: Any, space: Space, what: str) -> Model:
    model = Model(function, space.shapes, what)
    if model.outputs not in (((UNNAMED, ()),), ((UNNAMED, (1,)),)):
        raise InputError(f"{what} must return one number: sum its terms.")
    return model


def _price(failure_cost: Any, space: Space) -> Model:
    if not callable(failure_cost):
        value = as_numbers("failure_cost", failure_cost)
        if value.shape or not 0 < value < np.inf:
            raise InputError(f"failure_cost must be a positive number, not {failure_cost!r}.")
        failure_cost = _Constant(value)
    return _one_number(failure_cost, space, "failure_cost")


class Prices(NamedTuple):
    cost: Any
    failure_cost: Any
    margins: Float[Any, " constraints"]


class Goal(eqx.Module):
    """The part that depends on the design alone. With no `cost`, the first requirement is one."""

    space: Space
    cost: Model | None
    failure_cost: Model | None
    constraints: Model | None

    def __init__(self, space: Space, cost: Any, failure_cost: Any, constraints: Any) -> None:
        if isinstance(cost, str):
            one_of("cost", cost, MEASURES)
            if failure_cost is not None:
                raise InputError("failure_cost is added to a cost: give cost as a function.")
        self.space = space
        self.cost = None if isinstance(cost, str) else _one_number(cost, space, "the cost")
        self.failure_cost = None if failure_cost is None else _price(failure_cost, space)
        self.constraints = None
        if constraints is not None:
            self.constraints = Model(constraints, space.shapes, "constraints")

    @property
    def constraint_names(self) -> list[str]:
        outputs = self.constraints.outputs if self.constraints else ()
        return [n for name, shape in outputs for n in element_names(name or "constraint", shape)]

    def prices(self, place: Float[Array, " size"]) -> Prices:
        def stacked(place: Array) -> Array:
            design = self.space.design(place)
            models = self.cost, self.failure_cost
            costs = [model(design)[UNNAMED] if model else jnp.zeros(()) for model in models]
            margins = self.constraints(design).values() if self.constraints else ()
            return jnp.concatenate([part.ravel() for part in (*costs, *margins)])

        values = with_sound_extrema(stacked, place)
        return Prices(values[0], values[1], values[2:])

    def objective(self, prices: Prices, logs: Float[Any, " requirements"]) -> Any:
        if self.cost is None:
            return logs[0]
        if self.failure_cost is None:
            return prices.cost
        return prices.cost + prices.failure_cost * jnp.exp(logs[0])
