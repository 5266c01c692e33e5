"""`failure_bounds`: checking the call, and choosing the method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rua_jax.errors import one_of
from rua_jax.imprecise.outcome import BoundsMethod, FailureBounds
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.system import System
from rua_jax.result import check_throw, conclude
from rua_jax.tracing import Key, as_stream
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample


def failure_bounds(
    g: Callable[[Sample], Any] | System,
    inputs: Inputs,
    method: BoundsMethod,
    *,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> FailureBounds:
    """The least and greatest P(g(x) <= 0) over everything that the inputs leave unknown."""
    inputs = current_inputs(inputs, bounding=True)
    strict = one_of("on_nan", on_nan, ("error", "fail")) == "error"
    method._check(g, inputs)
    check_throw(throw)
    with np.errstate(all="ignore"):
        result = method._run(g, inputs, Run(as_stream(key), strict, progress))
    return conclude(result, throw)
