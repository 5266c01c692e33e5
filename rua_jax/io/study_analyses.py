"""The tables of a study file that ask why: sensitivities, output p-boxes and failure modes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from rua_jax.design.slopes import failure_gradient
from rua_jax.errors import InputError, one_of
from rua_jax.imprecise.failure_modes import failure_modes
from rua_jax.imprecise.output_bounds import output_bounds
from rua_jax.imprecise.sensitivity import Pinching, Sobol, sensitivity
from rua_jax.io.schema import build, check_keys, choose, keywords
from rua_jax.io.study_failure import read_method
from rua_jax.reliability import probability
from rua_jax.reliability.system import System

VERBS: dict[str, Callable] = {
    "failure_gradient": failure_gradient,
    "sensitivity": sensitivity,
    "output_bounds": output_bounds,
    "failure_modes": failure_modes,
}
_SET_BY_THE_RUN = ("key", "throw", "progress")


@dataclasses.dataclass(frozen=True)
class Analysis:
    model: Callable | System
    options: dict[str, Any]


def _options(section: str, table: Mapping[str, Any]) -> dict[str, Any]:
    if section == "failure_gradient":
        method = read_method(table, probability.METHODS, ["parameters"])
        return {"method": method, "parameters": table.get("parameters")}
    if section != "sensitivity":
        optional = [name for name, needed in keywords(VERBS[section]).items() if not needed]
        known = [name for name in optional if name not in _SET_BY_THE_RUN]
        check_keys(table, known + ["of"] * (section == "output_bounds"))
        return {name: table[name] for name in known if name in table}
    if table.keys() <= {"of"}:
        return {}
    return {"method": build(choose(table, "method", (Sobol, Pinching)), table, ["method", "of"])}


def read_analysis(
    section: str, table: Mapping[str, Any], functions: Mapping[str, Callable], system: Any
) -> Analysis:
    """`of` picks one of `functions`: by default the outputs, if there are any."""
    options = _options(section, table)
    if section.startswith("failure") or getattr(options.get("method"), "on", "") == "failure":
        one_of("of", table.get("of", "limit_state"), ["limit_state"])
        if not isinstance(system, System):
            raise InputError("it needs a function as the limit_state under [model].")
        return Analysis(system, options)
    if not functions:
        raise InputError("it needs a function as outputs or limit_state under [model].")
    chosen = one_of("of", table.get("of", next(iter(functions))), functions)
    return Analysis(functions[chosen], options)
