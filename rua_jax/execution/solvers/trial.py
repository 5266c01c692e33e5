"""Tracing a function that may call wrappers, whose outputs are learnt from a trial run each."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from rua_jax.errors import InputError
from rua_jax.execution.solvers.callback import Survey, Tried, Unknown, surveying, wrappers_in
from rua_jax.tracing import concrete
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Sample
from rua_jax.variables.unknowns import theta_from_normal

if TYPE_CHECKING:
    from rua_jax.execution.solvers.opaque import Opaque

# The centre, and then points near it, since a solver may fail anywhere.
_SPREADS = (0.0, 0.3, 0.6, 1.0)

_SAY_OUTPUTS = (
    "No trial run could be made here, so the wrapper was taken to return one number. If it does "
    'not, say what it returns, as in outputs={"sway": (), "drifts": 3}.'
)


@eqx.filter_jit
def _sample(inputs: Inputs, z: Any, u: Any) -> tuple[dict[str, Any], Any]:
    theta, _ = theta_from_normal(inputs._blocks(), z)
    setting = joint.prepare(inputs, theta)
    x, broken = joint.sample_from_normal(inputs, setting, u)
    return theta | x, setting.valid & ~broken


def _fault(tried: Tried) -> str:
    if isinstance(tried.fault, Exception):
        raise tried.fault from tried.fault.__cause__
    return tried.fault


def _learn(function: Callable[[Sample], Any], inputs: Inputs | None, names: list[str]) -> bool:
    """Runs `function` as far as the first wrapper with unknown outputs. False if it cannot."""
    if inputs is None or not concrete(inputs):
        return False
    rng, fault = np.random.default_rng(0), ""
    sizes = sum(block.size for block in inputs._blocks()), joint.dimension(inputs)
    for spread in _SPREADS:
        x, valid = _sample(inputs, *(rng.normal(0.0, spread, size) for size in sizes))
        if not valid:
            continue
        try:
            # A function that holds traced values, or that maps the wrapper, cannot be run so.
            with jax.disable_jit(), contextlib.suppress(Exception, Unknown):
                function({name: x[name] for name in names})
            return False
        except Tried as tried:
            if not (latest := _fault(tried)):
                return True
            fault = fault or latest
    if fault:
        raise InputError(f"The model failed in every trial run near the inputs' centre. {fault}")
    return False


def trace_with_trials(
    trace: Callable[[], core.ClosedJaxpr],
    function: Callable[[Sample], Any],
    inputs: Inputs | None,
    names: list[str],
) -> tuple[core.ClosedJaxpr, tuple["Opaque", ...]]:
    """The program that `trace` makes of `function`, and the wrappers in it."""
    survey, program = Survey(), None
    with surveying(survey):
        while program is None:
            try:
                program = trace()
            except Tried as tried:
                # The wrapper was given constants, and was tried on those.
                if fault := _fault(tried):
                    raise InputError(f"The model failed in its trial run. {fault}") from None
            except Unknown:
                with jax.core.eval_context():
                    survey.learning = _learn(function, inputs, names)
            except Exception as error:
                if not survey.guessed:
                    raise
                raise InputError(f"{_SAY_OUTPUTS} ({error})") from error
    wrappers = tuple(dict.fromkeys(wrappers_in(program.jaxpr)))
    for wrapper in wrappers:
        survey.meet(wrapper)
    return program, wrappers
