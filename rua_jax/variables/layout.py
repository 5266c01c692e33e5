"""The shape of each variable, and the order in which conditional variables can be computed."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from rua_jax.errors import InputError
from rua_jax.inspection import fingerprint, trace
from rua_jax.variables.distribution import Distribution, shape_of
from rua_jax.variables.parameters import Conditional, common_shape


class Layout(NamedTuple):
    """Names and shapes, each variable after those it reads, and a digest of how it reads them."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    fingerprint: str


def conditionals(variable: Any) -> dict[str, Conditional]:
    parameters = variable.parameters if isinstance(variable, Distribution) else {}
    return {key: value for key, value in parameters.items() if isinstance(value, Conditional)}


class _Probe(Mapping[str, Array]):
    """A sample of zeros that works out each variable's shape when it is first read."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self.variables = variables
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.waiting: list[str] = []

    def settle(self, name: str) -> tuple[int, ...]:
        if name in self.waiting:
            cycle = " -> ".join([*self.waiting[self.waiting.index(name) :], name])
            raise InputError(f"Conditional variables depend on each other in a circle: {cycle}.")
        if name not in self.shapes:
            variable = self.variables[name]
            self.waiting.append(name)
            shapes = [jnp.shape(function(self)) for function in conditionals(variable).values()]
            self.waiting.pop()
            self.shapes[name] = common_shape(name, [shape_of(name, variable), *shapes])
        return self.shapes[name]

    def __getitem__(self, name: str) -> Array:
        return jnp.zeros(self.settle(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(self.variables)


def survey(variables: Mapping[str, Any]) -> Layout:
    probe = _Probe(variables)

    def read_all() -> list[Any]:
        for name in variables:
            probe.settle(name)
        return [
            f(probe) for variable in variables.values() for f in conditionals(variable).values()
        ]

    if not any(map(conditionals, variables.values())):
        read_all()
        return Layout(tuple(probe.shapes.items()), "")
    digest = fingerprint(trace(read_all, what="a conditional parameter", names=list(variables)))
    return Layout(tuple(probe.shapes.items()), digest)
