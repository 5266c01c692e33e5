"""The [design] table of a study file."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rua_jax.design.space import Space, with_design
from rua_jax.design.task import MEASURES, Goal
from rua_jax.errors import InputError, whole_number
from rua_jax.imprecise import bounds
from rua_jax.imprecise.distribution import verb
from rua_jax.imprecise.niss import NISS
from rua_jax.imprecise.outcome import BoundsMethod
from rua_jax.io.schema import check_keys, choose, located, typed
from rua_jax.io.study_failure import read_method
from rua_jax.reliability import probability
from rua_jax.reliability.system import System
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import Interval, as_numbers

_PASSED_ON = ("target_pf", "quantile", "max_rounds")
_FUNCTIONS = ("cost", "failure_cost", "constraints")
_OTHERS = (*_PASSED_ON, *_FUNCTIONS, "variables", "check", "cut_sets")
_CHECKS = (*probability.METHODS, *bounds.METHODS, *verb.METHODS)


@dataclasses.dataclass(frozen=True)
class Designing:
    """The arguments of `optimize_design`, but for the inputs."""

    options: dict[str, Any]

    @property
    def bounding(self) -> bool:
        return isinstance(self.options["check"], BoundsMethod)


def _variables(table: Mapping[str, Any]) -> tuple[dict[str, Interval], dict[str, Any]]:
    """Their intervals, and the starts of those that have one."""
    check_keys(table, table, ["variables", "cost"])
    design: dict[str, Interval] = {}
    start: dict[str, Any] = {}
    for name, own in typed("variables", table["variables"], dict).items():
        with located(name):
            check_keys(typed("it", own, dict), ["low", "high", "size", "start"], ["low", "high"])
            low = as_numbers("low", own["low"])
            if "size" in own and (low.ndim or np.ndim(as_numbers("high", own["high"]))):
                raise InputError("size goes with a single low and high, not with lists.")
            if "size" in own:
                low = np.full(whole_number("size", own["size"], 1), low)
            design[name] = Interval(low, own["high"])
            start |= {name: own["start"]} if "start" in own else {}
    return design, start


def at_start(table: Mapping[str, Any], inputs: Inputs) -> Inputs:
    """With the first design for the constants that they lack, so that other analyses can run g."""
    design, start = _variables(table)
    space = Space(design)
    space.check_names(inputs)
    first = space.design(space.start(start, inputs))
    stated = {name: inputs[name] for name in first if name in inputs.names}
    return with_design(inputs, first | stated)


def read_design(table: Mapping[str, Any], g: Any, function: Callable[[str], Any]) -> Designing:
    """`function` finds a function of the model's file by its name."""
    design, start = _variables(table)
    given: dict[str, Any] = {key: table.get(key) for key in _FUNCTIONS}
    for key, value in given.items():
        if value is not None and (key != "failure_cost" or isinstance(value, str)):
            is_measure = key == "cost" and value in MEASURES
            given[key] = value if is_measure else function(typed(key, value, str))
    Goal(Space(design), **given)
    check = None
    if "check" in table:
        with located("check"):
            choose(typed("it", table["check"], dict), "method", _CHECKS)
            check = read_method(table["check"], _CHECKS)
    options = {
        "g": System(g, table["cut_sets"]),
        "method": read_method(table, [*probability.METHODS, NISS], _OTHERS),
        "design": design,
        "start": start,
        "check": check,
    }
    return Designing(options | given | {key: table[key] for key in _PASSED_ON if key in table})
