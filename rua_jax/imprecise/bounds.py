"""`failure_bounds`: checking the call, and choosing the method."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rua_jax.errors import InputError
from rua_jax.execution.digests import Later
from rua_jax.execution.provenance import stamped
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.imprecise import faults, fuzzy
from rua_jax.imprecise.box import random_sets
from rua_jax.imprecise.double_loop import DoubleLoop
from rua_jax.imprecise.interval_sampling import IntervalMonteCarlo
from rua_jax.imprecise.moment_lp import ConditionalFailure, MomentLP
from rua_jax.imprecise.niss import NISS
from rua_jax.imprecise.outcome import BoundsMethod, FailureBounds
from rua_jax.reliability.estimate import Method
from rua_jax.reliability.system import System, limit_state, stated_cut_sets
from rua_jax.result import check_throw, conclude
from rua_jax.tracing import Key
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample

METHODS = (DoubleLoop, IntervalMonteCarlo, MomentLP, NISS)
NAN_RULES = faults.NAN_RULES


def _default_method(g: Any, inputs: Inputs) -> BoundsMethod:
    if isinstance(g, ConditionalFailure):
        return MomentLP()
    if not random_sets(inputs):
        return DoubleLoop()
    with contextlib.suppress(InputError):
        MomentLP()._check(g, inputs)
        return MomentLP()
    return IntervalMonteCarlo()


def checked_method(g: Any, inputs: Inputs, method: Any, alphas: Any) -> BoundsMethod:
    levels = fuzzy.levels(inputs, alphas)
    widest = fuzzy.cut(inputs, levels[0]) if levels else inputs
    method = _default_method(g, widest) if method is None else method
    if not isinstance(method, BoundsMethod):
        names = ", ".join(f"{kind.__name__}()" for kind in METHODS)
        hint = " A reliability method goes inside DoubleLoop." * isinstance(method, Method)
        raise InputError(f"failure_bounds takes one of {names}; not {method!r}.{hint}")
    if isinstance(g, ConditionalFailure):
        if not isinstance(method, MomentLP):
            raise InputError(f"Only MomentLP takes a {type(g).__name__} in place of a limit state.")
        if levels and g._times() is not None:
            raise InputError("Bounds over time take no Fuzzy number: pass its .cut(alpha).")
    for each in [fuzzy.cut(inputs, alpha) for alpha in levels] or [inputs]:
        method._check(g, each)
    return method


@stoppable
def failure_bounds(
    g: Callable[[Sample], Any] | System | ConditionalFailure,
    inputs: Inputs,
    method: BoundsMethod | None = None,
    *,
    alphas: Sequence[float] | None = None,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> FailureBounds:
    """The least and greatest P(g(x) <= 0) over everything that the inputs leave unknown.

    The default method is `DoubleLoop` for intervals and parametric p-boxes, `MomentLP` where only
    `Moments` are unknown, and otherwise `IntervalMonteCarlo`. With `Fuzzy` inputs the bounds are
    found at each level in `alphas`, by default five.
    """
    inputs = current_inputs(inputs, bounding=True)
    run = faults.checked_run(key, on_nan, progress)
    check_throw(throw)
    method = checked_method(g, inputs, method, alphas)
    levels = fuzzy.levels(inputs, alphas)
    model = g if isinstance(g, ConditionalFailure) else Later(lambda: limit_state(g, inputs))
    stated = {"model": model, "inputs": inputs, "method": method, "alphas": levels}
    saved = checkpoints.analysis("failure_bounds", **stated, key=run.stream, on_nan=on_nan)
    with saved, np.errstate(all="ignore"):
        if levels:
            cuts = [method._run(g, fuzzy.cut(inputs, alpha), run) for alpha in levels]
            result: FailureBounds = fuzzy.stack(levels, cuts)
        else:
            result = method._run(g, inputs, run)
    settings: dict[str, Any] = {"method": method, "on_nan": on_nan, "alphas": levels or None}
    stamped(result, "failure_bounds", key, **settings, cut_sets=stated_cut_sets(g))
    return conclude(result, throw)
