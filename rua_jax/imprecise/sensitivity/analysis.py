"""`sensitivity`: checking the call, and choosing the method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rua_jax.errors import InputError
from rua_jax.execution.provenance import stamped
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.imprecise.box import Box, refuse_random_sets
from rua_jax.imprecise.faults import refuse_tracing
from rua_jax.imprecise.reported import about, holders
from rua_jax.imprecise.sensitivity.pinching import Pinching, PinchingIndices
from rua_jax.imprecise.sensitivity.sobol import Sobol, SobolIndices
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.system import System, stated_cut_sets
from rua_jax.result import conclude
from rua_jax.tracing import Key, as_stream
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample
from rua_jax.variables.ranges import Ellipsoid


@stoppable
def sensitivity(
    model: Callable[[Sample], Any] | System,
    inputs: Inputs,
    method: Sobol | Pinching | None = None,
    *,
    key: Key = 0,
    throw: bool = True,
    progress: bool | None = None,
) -> SobolIndices | PinchingIndices:
    """How much each input, or each unknown, matters to each output of `model`.

    The default method is `Pinching` if there are unknowns and all have ranges, and otherwise
    `Sobol`.
    """
    refuse_tracing("sensitivity")
    inputs = current_inputs(inputs, bounding=True)
    refuse_random_sets(inputs, "sensitivity")
    tied = "The elements of the Ellipsoid in {} cannot vary one by one. Give each an Interval."
    for text in about(inputs.names, holders(inputs, Ellipsoid), tied):
        raise InputError(text)
    if method is None:
        ranged = all(block.span is not None for block in inputs._blocks())
        method = Pinching() if ranged and Box(inputs).size else Sobol()
    if not isinstance(method, Sobol | Pinching):
        raise InputError(f"method must be rua.Sobol() or rua.Pinching(), not {method!r}.")
    if isinstance(model, System) and not (isinstance(method, Pinching) and method.on == "failure"):
        raise InputError('A System needs Pinching(on="failure"). For its components, pass its g.')
    with np.errstate(all="ignore"):
        result = method._run(model, inputs, Run(as_stream(key), True, progress))
    stamped(result, "sensitivity", key, method=method, cut_sets=stated_cut_sets(model))
    return conclude(result, throw)
