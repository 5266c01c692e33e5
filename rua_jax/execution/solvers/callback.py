"""A wrapper's place in JAX's program: a callback, which is given a whole chunk at a time."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from rua_jax.errors import InputError
from rua_jax.execution.solvers.flat_rows import Shapes, width
from rua_jax.execution.solvers.halting import afterwards

if TYPE_CHECKING:
    from rua_jax.execution.solvers.opaque import Opaque

NO_DERIVATIVE = (
    "This needs a derivative, and a rua.NumPyModel or rua.ExternalModel has none. FORM, "
    "ImportanceSampling and LineSampling take differences of it. The other methods for pf, except "
    "SORM, need none; nor do the samplers, except NUTS; nor does NISS for a design."
)


@dataclasses.dataclass
class Survey:
    """The first look at a user's function, in which each wrapper that it calls is read afresh.

    While `learning`, one whose outputs are not known ends the trace, so that it can be tried.
    """

    learning: bool = True
    guessed: bool = False
    met: list["Opaque"] = dataclasses.field(default_factory=list)

    def meet(self, wrapper: "Opaque") -> None:
        if wrapper not in self.met:
            self.met.append(wrapper)
            wrapper._begin()


class Unknown(BaseException):
    """A wrapper was traced before its outputs were known. No `except` of the user's may stop it."""


class Tried(BaseException):
    """A wrapper made its trial run. It has learnt its outputs, unless there is a `fault`."""

    def __init__(self, fault: str | Exception = "") -> None:
        self.fault = fault


# Within a `Model` that was surveyed already, each wrapper stays as it was read then.
SETTLED = Survey(learning=False)
_survey: contextvars.ContextVar[Survey | None] = contextvars.ContextVar("survey", default=None)


@contextlib.contextmanager
def surveying(survey: Survey | None) -> Iterator[None]:
    token = _survey.set(survey)
    try:
        yield
    finally:
        _survey.reset(token)


def current_survey() -> Survey | None:
    return _survey.get()


def settled() -> contextlib.AbstractContextManager:
    return surveying(_survey.get() or SETTLED)


@dataclasses.dataclass(frozen=True)
class Callback:
    wrapper: "Opaque"
    inputs: Shapes
    outputs: Shapes
    guessed: bool

    def __repr__(self) -> str:
        """It is part of the program's text, and so of a model's fingerprint."""
        wrapper = self.wrapper
        return repr((wrapper._runner.identity, wrapper.step, self.inputs, self.outputs))

    def __call__(self, rows: Any) -> np.ndarray:
        runner = self.wrapper._runner
        switch = runner.current_switch()
        afterwards(self.wrapper._ran)
        try:
            flat = np.asarray(rows).reshape(-1, width(self.inputs))
            with surveying(None):
                values = runner.many(self.inputs, self.outputs, self.guessed, flat, switch)
        except BaseException as error:
            switch.trip(error)
            raise switch.stopped(error) from error
        return values.reshape(*rows.shape[:-1], width(self.outputs))


# jax.pure_callback would do, but it copies its arguments on the threads that callbacks run on, and
# waits for ever once each of them is in one. This is handed NumPy's arrays as they are.
_run = core.Primitive("run_solver")


def call_back(callback: Callback, rows: Any) -> Any:
    return _run.bind(rows, callback=callback)


def _shape(rows: Any, *, callback: Callback) -> Any:
    return rows.update(shape=(*rows.shape[:-1], width(callback.outputs)), weak_type=False)


def _batched(values: tuple, axes: tuple, *, callback: Callback) -> tuple[Any, int]:
    return call_back(callback, jnp.moveaxis(values[0], axes[0], 0)), 0


def _lowered(context: Any, rows: Any, *, callback: Callback) -> Any:
    shapes = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context,
        lambda rows: (callback(rows),),
        None,
        [rows],
        *shapes,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _refuse_derivative(primals: tuple, tangents: tuple, *, callback: Callback) -> tuple:
    raise InputError(NO_DERIVATIVE)


_run.def_impl(lambda rows, *, callback: jnp.asarray(callback(rows)))
_run.def_abstract_eval(_shape)
batching.primitive_batchers[_run] = _batched
ad.primitive_jvps[_run] = _refuse_derivative
mlir.register_lowering(_run, _lowered, cacheable=False)


def wrappers_in(program: core.Jaxpr) -> Iterator["Opaque"]:
    """Found in the program itself, since JAX does not trace a `jit` function a second time."""
    for step in program.eqns:
        if step.primitive is _run:
            yield step.params["callback"].wrapper
    for inner in core.subjaxprs(program):
        yield from wrappers_in(inner)
