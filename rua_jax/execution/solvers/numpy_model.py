"""`NumPyModel`: a Python function that JAX cannot trace."""

import contextlib
import dataclasses
import os
import threading
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from rua_jax.errors import InputError, true_or_false
from rua_jax.execution.code_digest import code_digest
from rua_jax.execution.solvers.dispatch import Job, Order, Outcome
from rua_jax.execution.solvers.flat_rows import Rows, argument, named, pack
from rua_jax.execution.solvers.opaque import DEFAULT_STEP, Opaque

# These mean a mistake in the code or a fault of the machine, not a solver that found no answer.
_MISTAKES = (
    AttributeError,
    ImportError,
    InputError,
    LookupError,
    MemoryError,
    NameError,
    NotImplementedError,
    OSError,
    SyntaxError,
    TypeError,
)
# Two functions may share one solver's global state, as all that use OpenSeesPy do.
_ONE_AT_A_TIME = threading.RLock()


def reason_of(error: Exception) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})."


def is_nan(value: Any) -> bool:
    """Nothing but NaN, in any shape, stands for a failed run."""
    parts = list(named(value).values())
    with contextlib.suppress(TypeError, ValueError):
        return bool(parts) and all(np.size(part) and np.isnan(part).all() for part in parts)
    return False


@dataclasses.dataclass
class _Function(Job):
    function: Callable[[Any], Any]
    vectorized: bool

    def __call__(self, order: Order, rows: Rows) -> Outcome:
        if self.vectorized:
            value = self.function(argument(order.inputs, rows))
            return Outcome(*pack(value, order.outputs, len(rows)))
        try:
            value = self.function(argument(order.inputs, rows[0]))
        except Exception as error:
            # A time-out is an OSError, though it is the solver's own failure.
            if isinstance(error, _MISTAKES) and not isinstance(error, TimeoutError):
                raise
            return Outcome(reason=reason_of(error))
        if is_nan(value):
            return Outcome(reason="It returned NaN.")
        return Outcome(*pack(value, order.outputs))


class NumPyModel(Opaque):
    """A `function` of one sample that JAX cannot trace, for use wherever a model is taken.

    If it is `vectorized`, the first axis of each input and output counts the samples. `outputs`
    gives the shapes that it returns, which are otherwise learnt from a trial run. Runs go to the
    `executor`, or are made one at a time. Finished ones are kept in the folder `cache`. `step` is
    that of FORM's differences, in standard deviations.

    A run of one sample that returns NaN, or raises an error such as `ValueError` or
    `RuntimeError`, has failed and gives NaN. An error such as `NameError` ends the analysis.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        vectorized: bool = False,
        outputs: Any = None,
        executor: Any = None,
        cache: str | os.PathLike | None = None,
        step: float = DEFAULT_STEP,
    ) -> None:
        if not callable(function):
            raise InputError(f"NumPyModel takes a function of one sample, not {function!r}.")
        self._job = _Function(function, true_or_false("vectorized", vectorized))
        self._left_as: dict[str, str] = {}
        # A function can read what no digest sees, so only `cache` carries runs to a new analysis.
        super().__init__(self._job, outputs, executor, cache, step, _ONE_AT_A_TIME, lasting=False)

    def _identifying(self) -> list[Any]:
        return ["NumPyModel", self._job.function, self._job.vectorized]

    def _identity(self) -> str:
        digest = code_digest(self)
        return self._left_as.get(digest, digest)

    def _ran(self) -> None:
        """What a function changes as it runs, such as a counter, does not make it another model."""
        self._left_as = {code_digest(self): self._runner.identity}

    def __repr__(self) -> str:
        function = self._job.function
        return f"NumPyModel({getattr(function, '__name__', type(function).__name__)})"
