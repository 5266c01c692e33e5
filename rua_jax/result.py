"""What every result has: a status, a message, a count of model calls and a printed table."""

import abc
import copy
import enum
from collections.abc import Iterable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from rua_jax.display import Shown
from rua_jax.errors import AnalysisError, InputError, warn
from rua_jax.tracing import arrays, concrete, tracing


class Status(enum.IntEnum):
    """How an analysis ended. Only `OK` can be trusted; the result's message says what to try."""

    OK = 0
    BAD_PARAMETERS = 1
    NOT_A_NUMBER = 2
    ALL_IMPOSSIBLE = 3
    TOO_FEW_POSSIBLE = 4
    STAGE_LIMIT = 5
    POOR_MIXING = 6
    UNRESOLVED = 7
    NOT_CONVERGED = 8
    MISSED_REGION = 9
    COARSE_BINS = 10
    POOR_FIT = 11
    POOR_APPROXIMATION = 12
    NO_GRADIENT = 13
    INFEASIBLE = 14
    BAD_DATA = 15

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


# These warn and do not raise: the posterior, or the design point, is still worth a look.
_DIAGNOSABLE = (Status.COARSE_BINS, Status.POOR_FIT, Status.POOR_APPROXIMATION)


def grave(code: Any) -> Any:
    """Whether the status is a fault that leaves no numbers worth a look."""
    diagnosable = (code >= int(min(_DIAGNOSABLE))) & (code <= int(max(_DIAGNOSABLE)))
    return (code != int(Status.OK)) & (diagnosable ^ True)


def first_fault(*faults: tuple[Bool[ArrayLike, ""], Int[ArrayLike, ""]]) -> Int[Array, ""]:
    """The status of the first condition that holds, or `OK`."""
    xp = arrays()
    code = xp.asarray(int(Status.OK))
    for condition, status in reversed(faults):
        code = xp.where(condition, xp.asarray(status, int), code)
    return code


_UNRECORDED: dict[str, Any] = {
    "verb": None,
    "seed": None,
    "settings": {},
    "data_sha256": None,
    "versions": {},
}


class Recorded:
    """For anything that remembers how it was made.

    The record is no field of the pytree. There it would either recompile a function for each seed,
    or come out of a compiled one with the seed of an earlier call.
    """

    @property
    def provenance(self) -> dict[str, Any]:
        """How the result was made, as plain data that JSON can hold.

        `verb` names the function, and `settings` holds its options in a study file's words: under
        `earlier` any results that it was built on, and under `steps` each `update` and `refine`.
        `seed` is the `key`, as an integer or a JAX key's two words. `data_sha256` is a digest of
        the measured numbers, or None. `versions` are those of the packages that computed it. A
        result that a study saved also has `study`.

        A result that came out of `jit`, `vmap` or `jax.tree.map` has None or {} for each.
        """
        return copy.deepcopy(self._record() or _UNRECORDED)

    def _record(self) -> dict[str, Any] | None:
        return vars(self).get("_provenance")

    def _remember(self, record: dict[str, Any] | None) -> Self:
        """In place, so only for a result that nobody else holds. Records are never changed."""
        if record is not None:
            vars(self)["_provenance"] = record
            for part in self._parts():
                part._remember(part._record() or record)
        return self

    def _parts(self) -> Iterable["Recorded"]:
        """The results within it that the same call made."""
        return ()


class Result(Shown, Recorded, eqx.Module):
    """Under `jit` the fields are arrays, and under `vmap` they gain a leading axis."""

    code: Any
    calls: Any

    @property
    def ok(self) -> Any:
        """Whether the numbers can be trusted."""
        return self.code == int(Status.OK)

    @property
    def status(self) -> Any:
        """A `Status`, or an array of their values for a traced or batched result."""
        return Status(int(self.code)) if self._single() else self.code

    @property
    def message(self) -> str:
        """What went wrong and what to try, then any warnings and remarks."""
        if not concrete(self.code):
            return "The message is known once the computation has run."
        if not self._single():
            return f"{int(np.sum(self.ok))} of {np.size(self.code)} analyses are ok."
        problem = [] if self.ok else [self._problem()]
        return " ".join([*problem, *self._warnings(), *self._remarks()]) or "Finished."

    def _finished(self) -> bool:
        """Whether the numbers are worth a look, even if they are not to be trusted."""
        return self.status in (Status.OK, *_DIAGNOSABLE)

    def _single(self) -> bool:
        return concrete(self.code) and np.ndim(self.code) == 0

    def _plain(self) -> Self:
        """With Python numbers and NumPy arrays."""

        def plain(field: Any) -> Any:
            if isinstance(field, eqx.Module):
                return field
            return np.asarray(field).item() if np.ndim(field) == 0 else np.asarray(field)

        return jax.tree.map(
            plain, self, is_leaf=lambda node: node is not self and isinstance(node, eqx.Module)
        )._remember(self._record())

    @abc.abstractmethod
    def _problem(self) -> str:
        """Why the status is not `OK`, and what to try."""

    def _has_plots(self) -> bool:
        return self._finished()

    def _warnings(self) -> list[str]:
        return []

    def _remarks(self) -> list[str]:
        return []


R = TypeVar("R", bound=Result)


def check_throw(throw: bool) -> None:
    if throw and tracing():
        raise InputError(
            "Under jit, vmap or grad an analysis cannot raise: pass throw=False and check .ok."
        )


def conclude(result: R, throw: bool) -> R:
    """Hand a result to the user: as plain numbers, with its warnings, or as an error."""
    if tracing():
        return result
    result = result._plain()
    if result.status in _DIAGNOSABLE:
        warn(result._problem())
    elif throw and not result.ok:
        raise AnalysisError(result.message, result)
    for text in result._warnings():
        warn(text)
    return result
