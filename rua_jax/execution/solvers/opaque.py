"""What the wrappers of untraceable models share."""

import abc
import os
import threading
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rua_jax.errors import AnalysisError, InputError, is_real
from rua_jax.execution.code_digest import code_digest
from rua_jax.execution.digests import essence
from rua_jax.execution.solvers.callback import (
    SETTLED,
    Callback,
    Tried,
    Unknown,
    call_back,
    current_survey,
    surveying,
)
from rua_jax.execution.solvers.dispatch import Job, checked_executor
from rua_jax.execution.solvers.flat_rows import ONE_NUMBER, Shapes, declared, named, unpack
from rua_jax.execution.solvers.runner import Runner
from rua_jax.tracing import concrete

DEFAULT_STEP, _LONGEST_STEP = 0.05, 0.5


def checked_folder(name: str, value: Any) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike) or Path(value).is_file():
        raise InputError(f"{name} must be the path of a folder, not {value!r}.")
    return Path(value).expanduser().absolute()


class Opaque(abc.ABC):
    """A function of one sample, whose values JAX fetches from the host."""

    def __init__(
        self,
        job: Job,
        outputs: Any,
        executor: Any,
        cache: Any,
        step: float,
        lock: threading.RLock,
        lasting: bool,
    ) -> None:
        if not (is_real(step) and 0 < step <= _LONGEST_STEP):
            raise InputError(
                f"step, in standard deviations, must lie in (0, {_LONGEST_STEP}], not {step!r}."
            )
        self.step = float(step)
        shapes, folder = declared(outputs), checked_folder("cache", cache)
        self._runner = Runner(job, shapes, checked_executor(executor), folder, lock, lasting)

    @property
    def runs(self) -> int:
        """How often the solver has really been run through this object, with any retries."""
        return self._runner.runs

    @property
    def failures(self) -> list[str]:
        """Where and why runs failed in the latest analysis, up to a thousand of them."""
        return list(self._runner.failures)

    @abc.abstractmethod
    def _identifying(self) -> list[Any]:
        """All that decides a run's outputs, apart from its inputs."""

    def _identity(self) -> str:
        return code_digest(self)

    def _begin(self) -> None:
        self._runner.begin(self._identity())

    def _ran(self) -> None:  # noqa: B027
        """Called after some runs, before the user's own code goes on."""

    def _needed(self, x: dict[str, Any]) -> dict[str, Any]:
        return x

    def __call__(self, x: Any) -> Any:
        """Given plain numbers, it runs at once and returns NumPy's, or raises if the run fails."""
        survey = current_survey()
        if survey is None:
            self._begin()
        elif survey is not SETTLED:
            survey.meet(self)
        # JAX sorts a mapping's keys at times, and the cache must not see that as another model.
        parts = dict(sorted(self._needed(named(x)).items()))
        xp: Any = np if concrete(parts) else jnp
        try:
            parts = {name: xp.asarray(part, float) for name, part in parts.items()}
            row = xp.concatenate([part.ravel() for part in parts.values()])
        except (TypeError, ValueError):
            raise InputError(f"A sample maps names to numbers or arrays, unlike {x!r}.") from None
        inputs = tuple((name, part.shape) for name, part in parts.items())
        outputs = self._runner.book(inputs).outputs
        if xp is np and survey is None:
            return self._directly(inputs, row)
        if outputs is None and survey is not None and survey.learning:
            raise self._try(inputs, row) if xp is np else Unknown
        outputs = outputs or self._runner.earlier_outputs.get(inputs)
        if outputs is None and survey is not None:
            survey.guessed = True
        callback = Callback(self, inputs, outputs or ONE_NUMBER, outputs is None)
        return unpack(callback.outputs, call_back(callback, row))

    def _one(self, inputs: Shapes, row: np.ndarray) -> np.ndarray | str:
        try:
            return self._runner.one(inputs, row)
        finally:
            self._ran()

    def _directly(self, inputs: Shapes, row: np.ndarray) -> Any:
        if np.isnan(row).any():
            raise InputError("A model cannot be run on a sample that holds NaN.")
        self._runner.used = True
        values = self._one(inputs, row)
        if isinstance(values, str):
            raise AnalysisError(values)
        outputs = unpack(self._runner.book(inputs).outputs or ONE_NUMBER, values.copy())
        return {k: v[()] for k, v in outputs.items()} if isinstance(outputs, dict) else outputs[()]

    def _try(self, inputs: Shapes, row: np.ndarray) -> Tried:
        if np.isnan(row).any():
            return Tried("Its inputs were NaN.")
        try:
            with surveying(None), jax.disable_jit(False):
                values = self._one(inputs, row)
        except Exception as error:
            return Tried(error)
        return Tried(values if isinstance(values, str) else "")


# A checkpoint knows a wrapper by what it computes, and not by its executor or its runs so far.
essence.register(Opaque, lambda wrapper: (wrapper._identity(), wrapper.step))
essence.register(Callback, repr)
