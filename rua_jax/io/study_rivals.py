"""The [compare_models] table of a study file: other models of the same data."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from rua_jax.errors import InputError, is_real
from rua_jax.io.schema import check_keys, located, typed
from rua_jax.io.study_inputs import read_inputs
from rua_jax.io.study_model import ModelFile
from rua_jax.variables.inputs import Inputs

# The name that the study's own model has among its rivals.
OWN = "this study"
_DEPENDENCE = ("copula", "correlation")


class Rival(NamedTuple):
    """`prior` is its weight beforehand, where the study's own model has 1."""

    model: Callable
    inputs: Inputs
    prior: float


def _rival(table: Mapping[str, Any], study: Mapping[str, Any], file: ModelFile) -> Rival:
    check_keys(table, ["outputs", "inputs", "prior", *_DEPENDENCE])
    if table.keys() <= {"prior"}:
        raise InputError("it is the study's own model. Give it other outputs or inputs.")
    prior = table.get("prior", 1.0)
    if not (is_real(prior) and 0 < prior < math.inf):
        raise InputError(f"prior must be a weight above 0, not {prior!r}.")
    stated = {key: value for key, value in {**study, **table}.items() if key in _DEPENDENCE}
    # An empty table takes the study's copula away.
    stated = {key: value for key, value in stated.items() if value != {}}
    stated["inputs"] = study["inputs"] | typed("inputs", table.get("inputs", {}), dict)
    name = typed("outputs", table.get("outputs", study["model"]["outputs"]), str)
    return Rival(file.function(name), read_inputs(stated), prior)


def read_rivals(study: Mapping[str, Any], file: ModelFile) -> dict[str, Rival]:
    if not (tables := typed("it", study["compare_models"], dict)) or OWN in tables:
        raise InputError(f"name each rival, as [compare_models.NAME]; but none {OWN!r}.")
    rivals = {}
    for name, table in tables.items():
        with located(name):
            rivals[name] = _rival(typed("it", table, dict), study, file)
    return rivals
