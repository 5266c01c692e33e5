"""Looking at a user's function before it is compiled."""

import hashlib
import operator
import re
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from rua_jax.errors import InputError, suggest
from rua_jax.tracing import concrete

# What JAX does to a plain integer index before it uses it.
_INDEX_ARITHMETIC: dict[str, Callable] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[int(which)],
}

# NumPy, SciPy and compiled extensions meet a traced value with errors of many classes.
_SIGNS_OF_TRACING = re.compile(r"Tracer|[Tt]raced array|JAX arrays are immutable")
_WRAP_IT = " Or keep it as it is, and pass rua.NumPyModel({}) in its place."


class Unchanging:
    """Holds anything as a static field, comparing by identity what cannot be hashed."""

    def __init__(self, value: Any, key: str | None = None) -> None:
        self.value, known_by = value, value if key is None else key
        try:
            self._key: tuple = (hash(known_by), known_by)
        except TypeError:
            self._key = (id(value),)

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unchanging) and self._key == other._key


def _check_indices(program: core.Jaxpr, what: str) -> None:
    """JAX answers an index past the end with the last element, and counting from 1 is a habit."""
    known: dict[Any, Any] = {}
    for step in program.eqns:
        values = [v.val if isinstance(v, core.Literal) else known.get(v) for v in step.invars]
        name = step.primitive.name
        if name in _INDEX_ARITHMETIC and all(value is not None for value in values):
            known[step.outvars[0]] = _INDEX_ARITHMETIC[name](*values)
        elif name == "dynamic_slice":
            shape = getattr(step.invars[0].aval, "shape", ())
            for start, size, length in zip(
                values[1:], step.params["slice_sizes"], shape, strict=True
            ):
                if start is not None and not 0 <= start <= length - size:
                    raise InputError(
                        f"{what} uses index {int(start if start > 0 else start - length)} of an "
                        f"axis with {length} elements. Indices run from 0 to {length - 1}."
                    )
    for inner in core.subjaxprs(program):
        _check_indices(inner, what)


def _of_an_extension(kind: type) -> bool:
    """A compiled solver such as OpenSees says only that it did not like its arguments."""
    home = kind.__module__
    if home in ("builtins", "__main__") or home.startswith(("jax", "<")):
        return False
    return not str(getattr(sys.modules.get(home), "__file__", "")).endswith(".py")


def _tracing_fault(error: BaseException | None) -> str | None:
    """The first line of an error that a traced value caused, even if a library has restated it."""
    while error is not None and not isinstance(error, InputError):
        by_jax = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        if by_jax or _SIGNS_OF_TRACING.search(str(error)):
            return str(error).strip().splitlines()[0]
        if _of_an_extension(type(error)):
            return f"{type(error).__name__}: {error}"
        error = error.__cause__ or error.__context__
    return None


def trace(
    function: Callable, *arguments: Any, what: str, names: list[str], wrap: str = ""
) -> core.ClosedJaxpr:
    """A user's function as a program, with its usual faults as an `InputError`.

    If a wrapper would do for a function that cannot be traced, `wrap` is the function's name.
    """
    try:
        program = jax.make_jaxpr(lambda *inner: function(*inner))(*arguments)
    except KeyError as error:
        missing = error.args[0] if error.args else None
        if missing in names:
            raise
        raise InputError(
            f"{what} asks for {missing!r}, which is not an input. {suggest(missing, names)}"
        ) from error
    except Exception as error:
        cause = _tracing_fault(error)
        if cause is None:
            if wrap and not isinstance(error, InputError):
                error.add_note(f"If {what} works on plain numbers, pass rua.NumPyModel({wrap}).")
            raise
        raise InputError(
            f"JAX cannot trace {what}: use jax.numpy in place of numpy and math, and jnp.where in "
            f"place of if.{_WRAP_IT.format(wrap) if wrap else ''} ({cause})"
        ) from error
    _check_indices(program.jaxpr, what)
    return program


def _inner_constants(program: core.Jaxpr) -> Iterator[Any]:
    for step in program.eqns:
        for value in jax.tree.leaves(step.params):
            if isinstance(value, core.ClosedJaxpr):
                yield from value.consts
    for inner in core.subjaxprs(program):
        yield from _inner_constants(inner)


def fingerprint(program: core.ClosedJaxpr) -> str:
    """A digest of what a function computes now.

    JAX reuses compiled code for the same function object, even if a global or an array that the
    function reads has changed since. Keeping this digest in a static field prevents that.
    """
    digest = hashlib.blake2b(str(program).encode(), digest_size=16)
    for constant in [*program.consts, *_inner_constants(program.jaxpr)]:
        if not concrete(constant):
            digest.update(str(id(constant)).encode())
        elif jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
            digest.update(str(constant).encode())
        else:
            digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()


def _rules_of(program: core.Jaxpr) -> str:
    """A program's text leaves out its custom derivatives, but that of its derivative has them."""
    if "custom_" not in str(program):
        return ""

    def pull_back(constants: list[Any], values: list[Any]) -> Any:
        outputs, back = jax.vjp(lambda c, v: jax.core.eval_jaxpr(program, c, *v), constants, values)
        return back(outputs)

    given = ([variable.aval for variable in own] for own in (program.constvars, program.invars))
    try:
        return fingerprint(jax.make_jaxpr(pull_back)(*given))
    except (ValueError, TypeError, NotImplementedError):
        return uuid.uuid4().hex


def _with_own_arrays(part: Any) -> Any:
    """A program shares its NumPy arrays with the user, who may fill them again."""
    if isinstance(part, core.ClosedJaxpr):
        return part.replace(
            jaxpr=_with_own_arrays(part.jaxpr), consts=list(map(_with_own_arrays, part.consts))
        )
    if isinstance(part, core.Jaxpr):
        outputs = list(map(_with_own_arrays, part.outvars))
        return part.replace(eqns=list(map(_with_own_arrays, part.eqns)), outvars=outputs)
    if isinstance(part, core.JaxprEqn):
        params = {key: _with_own_arrays(value) for key, value in part.params.items()}
        return part.replace(invars=list(map(_with_own_arrays, part.invars)), params=params)
    if isinstance(part, core.Literal):
        return core.Literal(_with_own_arrays(part.val), part.aval)
    if type(part) is tuple:
        return tuple(map(_with_own_arrays, part))
    return np.array(part) if isinstance(part, np.ndarray) else part


class Hoisted(eqx.Module):
    """A traced function of named values, with whatever it closed over as its own `arrays`.

    A value that is being differentiated can be cut off, or followed, only once it is in the open.
    """

    arrays: list[Any]
    program: Unchanging = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, program: core.ClosedJaxpr, leading: Sequence, names: Sequence[str]) -> None:
        """`program` takes the `leading` arrays, and then the values of the `names`."""
        bare = core.ClosedJaxpr(program.jaxpr, [np.zeros(0)] * len(program.consts))
        key = fingerprint(bare) + _rules_of(program.jaxpr)
        self.program = Unchanging(_with_own_arrays(program.jaxpr), key)
        self.arrays = list(map(_with_own_arrays, (*program.consts, *leading)))
        self.names = tuple(names)

    def __call__(self, x: Mapping[str, Any]) -> list[Any]:
        program, values = self.program.value, [jnp.asarray(x[name], float) for name in self.names]
        count = len(program.constvars)
        return jax.core.eval_jaxpr(program, self.arrays[:count], *self.arrays[count:], *values)
