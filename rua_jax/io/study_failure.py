"""The [failure] table of a study file: a probability, its distribution, or its bounds."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from rua_jax.errors import InputError, one_of
from rua_jax.imprecise import bounds
from rua_jax.imprecise.distribution import SparseGrid, verb
from rua_jax.imprecise.moment_lp import ConditionalFailure, MomentLP
from rua_jax.io.schema import build, check_keys, choose, keywords, located, typed
from rua_jax.reliability import probability
from rua_jax.reliability.system import System, limit_state
from rua_jax.variables.inputs import Inputs


@dataclasses.dataclass(frozen=True)
class Failure:
    limit_state: System | ConditionalFailure
    options: dict[str, Any]
    bounding: bool = False
    # Whether pf is one number.
    known: bool = False


def read_method(
    table: Mapping[str, Any], methods: Sequence[type], others: Sequence[str] = ()
) -> Any:
    """The first of `methods` is the default."""
    kind = choose(table, "method", methods, methods[0])
    if "inner" in table and "inner" in keywords(kind):
        with located("inner"):
            inner = typed("it", table["inner"], dict)
            choose(inner, "method", probability.METHODS)
            table = {**table, "inner": read_method(inner, probability.METHODS)}
    return build(kind, table, ["method", *others])


def method_options(
    table: Mapping[str, Any],
    methods: Sequence[type],
    nan_rules: tuple[str, ...],
    others: tuple[str, ...],
) -> dict[str, Any]:
    return {
        "method": read_method(table, methods, ["on_nan", *others]),
        "on_nan": one_of("on_nan", table.get("on_nan", "error"), nan_rules),
    }


def _wants_bounds(table: Mapping[str, Any], g: Any, inputs: Inputs, unsure: bool) -> bool:
    if isinstance(g, ConditionalFailure) or any(inputs._without_priors()):
        return True
    if "method" not in table:
        return False
    others = verb.METHODS if unsure else probability.METHODS
    return choose(table, "method", [*others, *bounds.METHODS]) in bounds.METHODS


def _bounds(table: Mapping[str, Any], g: Any, inputs: Inputs, calibrating: bool) -> Failure:
    others = ("alphas",) if isinstance(g, ConditionalFailure) else ("alphas", "cut_sets")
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


def _distribution_options(
    table: Mapping[str, Any], inputs: Inputs, calibrating: bool
) -> dict[str, Any]:
    """Without a method, its options say which is meant. With neither, the verb chooses."""
    hinted = [kind for kind in verb.METHODS if any(key in table for key in keywords(kind))]
    kinds = list(dict.fromkeys([*hinted, *verb.METHODS[::-1]]))
    options = method_options(table, kinds, verb.NAN_RULES, ("cut_sets",))
    if "method" not in table and not hinted:
        return options | {"method": None}
    if isinstance(options["method"], SparseGrid) and not calibrating:
        options["method"]._check(inputs, options["on_nan"])
    return options


def read_failure(
    table: Mapping[str, Any], g: Any, given: list[Any], inputs: Inputs, calibrating: bool
) -> Failure:
    if not isinstance(g, ConditionalFailure):
        g = System(g, table.get("cut_sets", "series"))
        limit_state(g, inputs)
    # With GaussianError, a calibration takes plain distributions as the priors of unknowns.
    unsure = calibrating or bool(inputs.unknowns)
    if _wants_bounds(table, g, inputs, unsure):
        if given:
            raise InputError("bounds take no given or log_likelihood.")
        return _bounds(table, g, inputs, calibrating)
    if unsure:
        return Failure(g, _distribution_options(table, inputs, calibrating))
    options = method_options(table, probability.METHODS, probability.NAN_RULES, ("cut_sets",))
    probability.check_method(options["method"], inputs, bool(given), options["on_nan"])
    return Failure(g, options | {"given": given}, known=True)
