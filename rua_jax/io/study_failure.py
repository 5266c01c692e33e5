"""The [failure] table of a study file: a probability, its distribution, or its bounds."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from rua_jax.errors import InputError, one_of
from rua_jax.imprecise import bounds
from rua_jax.imprecise.moment_lp import ConditionalFailure, MomentLP
from rua_jax.imprecise.sampling import Sampling
from rua_jax.io.schema import build, check_keys, choose, located, typed
from rua_jax.reliability import probability
from rua_jax.reliability.system import System, limit_state
from rua_jax.variables.inputs import Inputs


@dataclasses.dataclass(frozen=True)
class Failure:
    limit_state: System | ConditionalFailure
    options: dict[str, Any]
    bounding: bool = False


def method_options(
    table: Mapping[str, Any],
    methods: Sequence[type],
    nan_rules: tuple[str, ...],
    others: tuple[str, ...],
) -> dict[str, Any]:
    """The first of `methods` is the default."""
    chosen = choose(table, "method", methods, methods[0])
    return {
        "method": build(chosen, table, ["method", "on_nan", *others]),
        "on_nan": one_of("on_nan", table.get("on_nan", "error"), nan_rules),
    }


def _wants_bounds(table: Mapping[str, Any], g: Any, inputs: Inputs) -> bool:
    if isinstance(g, ConditionalFailure) or any(inputs._without_priors()):
        return True
    if "method" not in table:
        return False
    others = [Sampling] if inputs.unknowns else probability.METHODS
    return choose(table, "method", [*others, *bounds.METHODS]) in bounds.METHODS


def _bounds(table: Mapping[str, Any], g: Any, inputs: Inputs, calibrating: bool) -> Failure:
    others = ("alphas",) if isinstance(g, ConditionalFailure) else ("alphas", "cut_sets")
    if "inner" in table:
        with located("inner"):
            inner = typed("it", table["inner"], dict)
            kind = choose(inner, "method", probability.METHODS)
            table = {**table, "inner": build(kind, inner, ["method"])}
    kinds: Sequence[type] = bounds.METHODS
    if "method" not in table:
        kinds = [type(bounds.checked_method(g, inputs, None, table.get("alphas")))]
    options = method_options(table, kinds, bounds.NAN_RULES, others)
    if not calibrating:
        bounds.checked_method(g, inputs, options["method"], table.get("alphas"))
        return Failure(g, options | {"alphas": table.get("alphas")}, bounding=True)
    # The other checks need the ranges that the calibration will find.
    check_keys(table, [key for key in table if key != "alphas"])
    if isinstance(options["method"], MomentLP) or isinstance(g, ConditionalFailure):
        raise InputError("a calibration leaves no Moments variable for MomentLP. Use DoubleLoop.")
    return Failure(g, options, bounding=True)


def read_failure(
    table: Mapping[str, Any], g: Any, given: list[Any], inputs: Inputs, calibrating: bool
) -> Failure:
    if not isinstance(g, ConditionalFailure):
        g = System(g, table.get("cut_sets", "series"))
        limit_state(g, inputs)
    if _wants_bounds(table, g, inputs):
        if given:
            raise InputError("bounds take no given or log_likelihood.")
        return _bounds(table, g, inputs, calibrating)
    if inputs.unknowns:
        return Failure(g, method_options(table, [Sampling], ("error", "fail"), ("cut_sets",)))
    options = method_options(table, probability.METHODS, probability.NAN_RULES, ("cut_sets",))
    probability.check_method(options["method"], inputs, bool(given), options["on_nan"])
    return Failure(g, options | {"given": given})
