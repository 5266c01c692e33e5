"""Conditional parameters that close over a value which JAX is tracing."""

from typing import Any

import jax
from jaxtyping import Array

from rua_jax.inspection import Hoisted, Unchanging
from rua_jax.tracing import tracing
from rua_jax.variables.density import parents
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Conditional, Sample


class _Opened(Conditional):
    hoisted: Hoisted

    def __init__(self, hoisted: Hoisted) -> None:
        self.function, self.hoisted = Unchanging(None), hoisted

    def __call__(self, x: Sample) -> Array:
        return self.hoisted(x)[0]


def with_closures_opened(inputs: Inputs) -> Inputs:
    """Such values become leaves of the inputs, where a gradient can reach them."""
    if not tracing() or not inputs.layout.fingerprint:
        return inputs
    shapes = dict(inputs.layout.shapes)

    def opened(name: str, function: Conditional) -> Conditional:
        names = parents(inputs, name)
        program = jax.make_jaxpr(lambda *values: function(dict(zip(names, values, strict=True))))(
            *(jax.ShapeDtypeStruct(shapes[parent], float) for parent in names)
        )
        return _Opened(Hoisted(program, [], names))

    def variable(name: str, value: Any) -> Any:
        own = {key: opened(name, function) for key, function in conditionals(value).items()}
        return value._with(value.parameters | own) if own else value

    # Each function is now known by its own program, and needs no other fingerprint.
    variables = tuple(variable(*item) for item in inputs.items())
    return inputs._changed(variables=variables, layout=inputs.layout._replace(fingerprint="open"))
