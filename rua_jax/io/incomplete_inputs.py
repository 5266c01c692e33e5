"""Loaded inputs that lack some Python code, and so refuse to be used."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from rua_jax.errors import InputError
from rua_jax.io.stored_inputs import lost_functions
from rua_jax.variables.inputs import Inputs


class IncompleteInputs(Inputs):
    """What was lost gives NaN, but a comparison in a model would turn that into a number."""

    def _current(self) -> NoReturn:
        raise InputError(
            f"This needs the distribution of {lost_functions(unguarded(self))[0]}, whose Python "
            "code could not be saved. Calibrate again, or state the inputs anew with the "
            "posterior's figures."
        )

    def _fix(self, theta: Mapping[str, Any]) -> Any:
        fixed = unguarded(self)._fix(theta)
        return guarded(fixed, lost_functions(fixed))


def _as(kind: type[Inputs], inputs: Inputs) -> Inputs:
    made = object.__new__(kind)
    vars(made).update(vars(inputs))
    return made


def guarded(inputs: Inputs, lost: Sequence[str]) -> Inputs:
    """As they are if no variable is `lost`."""
    return _as(IncompleteInputs, inputs) if lost else inputs


def unguarded(inputs: Inputs) -> Inputs:
    """To be saved again."""
    return _as(Inputs, inputs) if isinstance(inputs, IncompleteInputs) else inputs
