"""Digests of what an analysis is given: equal in a new process, and unequal if the answer could be.

A function that JAX can trace is known by its program, so names and comments do not count. Any
other is left to `code_digest`.
"""

import contextlib
import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from rua_jax.execution.code_digest import code_digest
from rua_jax.execution.model import Model, Shapes
from rua_jax.inspection import Unchanging
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.numpyro_model import NumPyroModel
from rua_jax.variables.parameters import Conditional

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
# Derivative rules are closures over JAX's internals. The derivative's program stands for them.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_PRINTING = ("debug_callback", "debug_print")


class Applied(NamedTuple):
    """A function of one sample whose variables have these shapes."""

    function: Any
    shapes: Shapes


class Later(NamedTuple):
    """A value that is worth computing only if a digest is wanted."""

    compute: Callable[[], Any]


@functools.singledispatch
def essence(value: Any) -> Any:
    """What counts of a value. A type may register a part of itself."""
    return value


def digest(value: Any, shapes: Shapes = ()) -> str:
    """A `Model` in `value` is taken to be a function of variables with these `shapes`."""
    return _Digests(shapes).of(value).hex()


def _hashed(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).digest()


def _name(kind: Any) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


class _Digests:
    def __init__(self, shapes: Shapes) -> None:
        self.shapes, self.custom_derivatives = shapes, False
        # The values are held so that no id is used twice.
        self.seen: dict[int, tuple[Any, bytes]] = {}

    def of(self, value: Any) -> bytes:
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return _hashed(repr(value).encode())
        if id(value) not in self.seen:
            self.seen[id(value)] = value, b"cycle"
            self.seen[id(value)] = value, self._fresh(essence(value))
        return self.seen[id(value)][1]

    def _fresh(self, value: Any) -> bytes:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return self.of((str(value.dtype), jax.random.key_data(value)))
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            array = np.asarray(value)
            content = self.of(array.tolist()) if array.dtype.hasobject else array.tobytes()
            mask = np.ma.getmask(value).tobytes()
            return _hashed(f"{array.dtype} {array.shape}".encode(), content, mask)
        if isinstance(value, set | frozenset):
            return _hashed(b"set", *sorted(map(self.of, value)))
        if isinstance(value, Inputs):
            # Its layout's fingerprint is of a program's text, which can hold addresses.
            parts = value.names, value.variables, value.correlation, value.copula
            return _Digests(value.layout.shapes).of(parts)
        return _hashed(_name(type(value)).encode(), *map(self.of, self._parts(value)))

    def _parts(self, value: Any) -> Any:
        match value:
            case Later():
                return [value.compute()]
            case Applied(function=Model()):
                return [_Digests(value.shapes).of(value.function)]
            case Applied():
                return [self._applied(*value)]
            case Model():
                return [value.outputs, value.arrays, self._model(value)]
            case Conditional():
                return [self._applied(value.function.value, self.shapes)]
            case NumPyroModel():
                z = jax.ShapeDtypeStruct((value.dimension,), float)
                return [value.shapes, value.arrays, self._traced(value, z)]
            case Unchanging():
                return [value.value]
            case core.ClosedJaxpr():
                return [value.jaxpr, *value.consts]
            case core.Jaxpr():
                return list(self._equations(value))
            case tuple() | list():
                return value
            case Mapping():
                return list(value.items())
        return _object_parts(value)

    def _applied(self, function: Any, shapes: Shapes) -> Any:
        try:
            model = Model(function, shapes, "the function")
        except Exception:
            # If that is a fault, the analysis itself will say so.
            return function
        return _Digests(shapes).of(model)

    def _model(self, model: Model) -> Any:
        x = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in self.shapes}
        try:
            return self._traced(model, x) if x else model.fingerprint
        except Exception:
            # It is a function of something else. Its own digest can only refuse too much.
            return model.fingerprint

    def _traced(self, function: Any, argument: Any) -> bytes:
        def call(function: Any, argument: Any) -> Any:
            # A traced mapping is sorted, and a model may read its variables in turn.
            ordered = {n: argument[n] for n, _ in self.shapes} if type(argument) is dict else None
            return function(ordered or argument)

        def pull_back(function: Any, argument: Any) -> Any:
            values, back = jax.vjp(functools.partial(call, function), argument)
            return back(values)

        own = _Digests(())
        found = own.of(jax.make_jaxpr(call)(function, argument))
        if own.custom_derivatives:
            # Without a derivative there are no rules that could matter.
            with contextlib.suppress(Exception):
                found += own.of(jax.make_jaxpr(pull_back)(function, argument))
        return found

    def _equations(self, program: core.Jaxpr) -> Iterator[Any]:
        numbers: dict[Any, int] = {}

        def label(variable: Any) -> Any:
            if isinstance(variable, core.Literal):
                return self.of(np.asarray(variable.val)).hex()
            return numbers.setdefault(variable, len(numbers)), str(variable.aval)

        yield repr([label(v) for v in (*program.constvars, *program.invars)])
        for step in program.eqns:
            name, params = step.primitive.name, step.params
            if name in _PRINTING:
                continue
            if name in _CUSTOM_DERIVATIVES:
                self.custom_derivatives, params = True, {"call_jaxpr": params["call_jaxpr"]}
            yield repr((name, [label(v) for v in (*step.invars, *step.outvars)]))
            yield [(key, params[key]) for key in sorted(params) if key != "name"]
        yield repr([label(v) for v in program.outvars])


def _object_parts(value: Any) -> list[Any]:
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if isinstance(value, eqx.Module):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return fields if package == "rua_jax" else [code_digest(kind), *fields]
    if package in ("jax", "jaxlib") and not callable(value):
        leaves = [np.asarray(value)] if hasattr(value, "__array__") else jax.tree.leaves(value)
        return [_ADDRESS.sub("", repr(value)), *(leaf for leaf in leaves if leaf is not value)]
    callback = getattr(value, "callback_func", None) if package == "jax" else None
    if getattr(callback, "__module__", "") == "equinox._errors":
        # It only raises, and it holds the caller's stack.
        return []
    return [code_digest(value if callback is None else callback)]
