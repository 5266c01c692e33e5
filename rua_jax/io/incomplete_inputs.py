"""Loaded inputs that lack some Python code, and so refuse to be used."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import equinox as eqx

from rua_jax.errors import InputError
from rua_jax.io.stored_inputs import lost_functions
from rua_jax.tracing import tracing
from rua_jax.variables.inputs import Inputs


class _IncompleteInputs(Inputs):
    """What was `lost` gives NaN, but a comparison in a model would turn that into a number."""

    lost: tuple[str, ...] = eqx.field(static=True)

    def _current(self) -> NoReturn:
        raise InputError(
            f"This needs the distribution of {self.lost[0]}, whose Python code could not be "
            "saved. Calibrate again, or state the inputs anew with the posterior's figures."
        )

    def _fix(self, theta: Mapping[str, Any]) -> Any:
        """A variable that is fixed no longer needs its distribution."""
        fixed = unguarded(self)._fix(theta)
        return guarded(fixed, self.lost if tracing() else lost_functions(fixed))


def _as(kind: type[Inputs], inputs: Inputs, **more: Any) -> Inputs:
    made = object.__new__(kind)
    vars(made).update({f.name: getattr(inputs, f.name) for f in dataclasses.fields(Inputs)} | more)
    return made


def guarded(inputs: Inputs, lost: Sequence[str]) -> Inputs:
    """As they are if no variable is `lost`."""
    return _as(_IncompleteInputs, inputs, lost=tuple(lost)) if lost else inputs


def unguarded(inputs: Inputs) -> Inputs:
    """To be saved again."""
    return _as(Inputs, inputs) if isinstance(inputs, _IncompleteInputs) else inputs
