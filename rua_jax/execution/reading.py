"""Which inputs a model's outputs depend on."""

from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters.partial_eval import dce_jaxpr

from rua_jax.execution.model import Model
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Sample


def _read_by(function: Callable[[Sample], Any], inputs: Inputs) -> set[str]:
    names, shapes = zip(*inputs.layout.shapes, strict=True)
    program = jax.make_jaxpr(lambda *values: function(dict(zip(names, values, strict=True))))(
        *(jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    ).jaxpr
    _, used = dce_jaxpr(program, [True] * len(program.outvars))
    return {name for name, needed in zip(names, used, strict=True) if needed}


def _parents(inputs: Inputs, name: str) -> set[str]:
    functions = conditionals(inputs[name]).values()
    return _read_by(lambda x: [f(x) for f in functions], inputs) if functions else set()


def inputs_read(model: Model, inputs: Inputs, outputs: tuple[str, ...]) -> tuple[str, ...]:
    """Those that the named outputs use, directly or through a conditional parameter."""

    def measured(x: Sample) -> list[Any]:
        y = model(x)
        return [y[name] for name in outputs]

    read = _read_by(measured, inputs)
    for name, _ in reversed(inputs.layout.shapes):
        if name in read:
            read |= _parents(inputs, name)
    return tuple(name for name in inputs if name in read)


def uncertain_inputs(inputs: Inputs, read: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `read` that are unknown, or have an unknown parameter or dependence."""
    unknowns = inputs.unknowns
    own = {n for n in inputs for u in unknowns if u == n or u.startswith(f"{n}.")}
    if any(not any(u == n or u.startswith(f"{n}.") for n in own) for u in unknowns):
        own |= {name for pair in inputs._pairs() for name in pair}
    for name, _ in inputs.layout.shapes:
        if _parents(inputs, name) & own:
            own.add(name)
    return tuple(name for name in read if name in own)
