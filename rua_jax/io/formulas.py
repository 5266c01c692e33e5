"""A function of a sample as plain data: a list of steps, each working on earlier ones by number.

Saved files hold the names of these operations and their options, so none may ever change.
"""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from rua_jax.errors import one_of
from rua_jax.inspection import fingerprint
from rua_jax.variables.parameters import Sample

Step = dict[str, Any]
Shapes = Mapping[str, tuple[int, ...]]

_TYPES = ("float64", "float32", "int64", "int32", "bool")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")
_SAME_NAMES = "abs sign floor ceil square sqrt cbrt exp expm1 log log1p sin cos tan sinh cosh tanh"
# For each primitive without options, our name for it, which is also that of jax.numpy.
_PLAIN = {name: name for name in _SAME_NAMES.split()} | {
    **{"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative"},
    **{"pow": "power", "rem": "fmod", "min": "minimum", "max": "maximum", "atan2": "arctan2"},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal", "is_finite": "isfinite"},
    **{"and": "bitwise_and", "or": "bitwise_or", "not": "bitwise_not"},
}
_REDUCTIONS = ("sum", "prod", "min", "max")
_SLICE = {"start": "start_indices", "stop": "limit_indices", "step": "strides"}
# Our name and options for the other primitives, from their parameters p and their result's shape s.
_WITH_OPTIONS: dict[str, Callable[[Any, Any], tuple[str, dict[str, Any]]]] = {
    **dict.fromkeys(("reshape", "squeeze", "copy"), lambda p, s: ("reshape", {"shape": s})),
    "logistic": lambda p, s: ("logistic", {}),
    "select_n": lambda p, s: ("choose", {}),
    "integer_pow": lambda p, s: ("whole_power", {"exponent": p["y"]}),
    "convert_element_type": lambda p, s: ("cast", {"type": str(p["new_dtype"])}),
    "broadcast_in_dim": lambda p, s: ("broadcast", {"shape": s, "axes": p["broadcast_dimensions"]}),
    "transpose": lambda p, s: ("transpose", {"axes": p["permutation"]}),
    "rev": lambda p, s: ("flip", {"axes": p["dimensions"]}),
    "slice": lambda p, s: ("slice", {option: p[key] for option, key in _SLICE.items()}),
    "dynamic_slice": lambda p, s: ("window", {"shape": s}),
    "concatenate": lambda p, s: ("concatenate", {"axis": p["dimension"]}),
    "stack": lambda p, s: ("stack", {"axis": p["axis"]}),
    "dot_general": lambda p, s: ("dot", {"axes": p["dimension_numbers"][0]}),
    "iota": lambda p, s: ("count", {"shape": s, "type": str(p["dtype"])}),
}


# Programs and their formulas. Comparing two compiles them, and a batch saves the same ones often.
_agreed: set[tuple[str, str]] = set()


def _window(a: Array, *starts: Array, shape: list[int]) -> Array:
    for axis, (start, size) in enumerate(zip(starts, shape, strict=True)):
        a = jnp.take(a, jnp.clip(start, 0, a.shape[axis] - size) + np.arange(size), axis)
    return a


def _along_axes(function: Callable) -> Callable:
    return lambda a, axes: function(a, tuple(axes))


_OPERATIONS: dict[str, Callable] = {
    **{name: getattr(jnp, name) for name in _PLAIN.values()},
    **{name: _along_axes(getattr(jnp, name)) for name in (*_REDUCTIONS, "flip")},
    "constant": lambda value, type: np.array(value, one_of("type", type, _TYPES)),
    "lost": lambda shape: np.full(shape, np.nan),
    "count": lambda shape, type: np.arange(*shape).astype(one_of("type", type, _TYPES)),
    "cast": lambda a, type: jnp.astype(a, one_of("type", type, _TYPES)),
    "logistic": jax.nn.sigmoid,
    "choose": lambda which, if_false, if_true: jnp.where(which, if_true, if_false),
    "whole_power": lambda a, exponent: jnp.power(a, exponent),
    "broadcast": lambda a, shape, axes: jnp.broadcast_to(
        jnp.expand_dims(a, [axis for axis in range(len(shape)) if axis not in axes]), shape
    ),
    "reshape": lambda a, shape: jnp.reshape(a, shape),
    "transpose": lambda a, axes: jnp.transpose(a, axes),
    "slice": lambda a, start, stop, step: a[
        tuple(map(slice, start, stop, step or [1] * len(stop)))
    ],
    "window": _window,
    "concatenate": lambda *parts, axis: jnp.concatenate(parts, axis),
    "stack": lambda *parts, axis: jnp.stack(parts, axis),
    "dot": lambda a, b, axes: jnp.tensordot(a, b, axes),
}


@dataclasses.dataclass(frozen=True)
class Formula:
    """The steps as JSON text, so that equal formulas share compiled code. The last is the value."""

    text: str

    def __call__(self, x: Sample) -> Array:
        values: list[Any] = []
        for step in json.loads(self.text):
            name, operands = step.pop("do"), [values[k] for k in step.pop("on", ())]
            if one_of("an operation", name, ["variable", *_OPERATIONS]) == "variable":
                values.append(x[step["name"]])
            else:
                values.append(_OPERATIONS[name](*operands, **step))
        return values[-1]


def formula_steps(function: Callable[[Sample], Any], shapes: Shapes) -> list[Step]:
    """The steps that compute `function`, or else the one step "lost", which gives NaN."""
    if isinstance(function, Formula):
        return json.loads(function.text)

    def on_values(*values: Array) -> Array:
        return jnp.asarray(function(dict(zip(shapes, values, strict=True))), float)

    program = jax.make_jaxpr(on_values)(*(jax.ShapeDtypeStruct(s, float) for s in shapes.values()))
    steps: list[Step] = [{"do": "variable", "name": name} for name in shapes]
    # An operation, or a form of one, that the tables lack can fail in any way.
    with contextlib.suppress(Exception):
        (last,) = _translate(program, list(range(len(steps))), steps)
        formula = Formula(json.dumps(_needed(steps, last)))
        pair = fingerprint(program), formula.text
        if pair in _agreed or _agree(function, formula, shapes):
            _agreed.add(pair)
            return json.loads(formula.text)
    return [{"do": "lost", "shape": list(program.out_avals[0].shape)}]


def _translate(program: core.ClosedJaxpr, operands: list[int], steps: list[Step]) -> list[int]:
    """Appends the program's steps, and returns the numbers of its results."""

    def append(step: Step) -> int:
        steps.append(step)
        return len(steps) - 1

    def constant(variable: Any, value: Any) -> int:
        array = np.asarray(value, variable.aval.dtype)
        return append({"do": "constant", "value": array.tolist(), "type": array.dtype.name})

    def number(atom: Any) -> int:
        return constant(atom, atom.val) if isinstance(atom, core.Literal) else numbers[atom]

    jaxpr = program.jaxpr
    numbers = dict(zip(jaxpr.invars, operands, strict=True))
    numbers |= {v: constant(v, c) for v, c in zip(jaxpr.constvars, program.consts, strict=True)}
    for equation in jaxpr.eqns:
        name, p, on = equation.primitive.name, equation.params, list(map(number, equation.invars))
        if name in _CALLS:
            results = _translate(p["jaxpr"] if "jaxpr" in p else p["call_jaxpr"], on, steps)
        else:
            results = [append(_step(name, p, out.aval) | {"on": on}) for out in equation.outvars]
        numbers |= zip(equation.outvars, results, strict=True)
    return list(map(number, jaxpr.outvars))


def _step(primitive: str, parameters: Mapping[str, Any], result: Any) -> Step:
    if primitive in [f"reduce_{name}" for name in _REDUCTIONS]:
        return {"do": primitive.removeprefix("reduce_"), "axes": parameters["axes"]}
    if primitive in _WITH_OPTIONS:
        name, options = _WITH_OPTIONS[primitive](parameters, result.shape)
        return {"do": name, **options}
    # Between whole numbers these two mean something else in jax.numpy.
    whole = primitive in ("div", "rem") and result.dtype.kind != "f"
    return {"do": None if whole else _PLAIN.get(primitive)}


def _needed(steps: list[Step], last: int) -> list[Step]:
    """Only the steps that lead to `last`, numbered afresh."""
    used = {last}
    for k in range(last, -1, -1):
        used.update(steps[k].get("on", ()) if k in used else ())
    new = {old: k for k, old in enumerate(sorted(used))}
    kept = [steps[old] for old in new]
    return [step | {"on": [new[k] for k in step["on"]]} if "on" in step else step for step in kept]


def _agree(function: Callable[[Sample], Any], formula: Formula, shapes: Shapes) -> bool:
    """Whether they give the very same numbers, at samples of both signs and many sizes."""
    rng, sizes = np.random.default_rng(0), np.outer([1, -1], np.logspace(-4, 11, 31)).ravel()
    x = {name: (rng.lognormal(size=(*s, sizes.size)) * sizes) for name, s in shapes.items()}
    both = jax.vmap(lambda x: [jnp.asarray(f(x), float) for f in (function, formula)], -1)
    original, stored = jax.jit(both)(x)
    return np.array_equal(original, stored, equal_nan=True)
