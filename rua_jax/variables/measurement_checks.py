"""Whether measurements of the inputs have an exact likelihood, and one that depends on theta."""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from rua_jax.errors import InputError, suggest
from rua_jax.kernels.special import ndtr
from rua_jax.variables.columns import Column, Table, first_row, measured_cells
from rua_jax.variables.copulas import Copula
from rua_jax.variables.density import connected
from rua_jax.variables.dependence import Pair
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.layout import conditionals
from rua_jax.variables.parameters import Interval
from rua_jax.variables.supports import widest_support

# For each measured variable, the inputs that its conditional parameters read.
Parents = dict[str, tuple[str, ...]]


def check_name(inputs: Inputs, name: Any) -> None:
    if not isinstance(name, str) or name not in inputs.names:
        if isinstance(name, str) and name in inputs.unknowns:
            raise InputError(
                f"The data name {name!r}, which is an unknown parameter and not a variable. A "
                "measurement of it needs an error model: pass a log likelihood."
            )
        raise InputError(f"The data name {name!r}, which is not an input. {suggest(name, inputs)}")
    variable = inputs[name]
    if isinstance(variable, Interval):
        raise InputError(
            f"{name} is an Interval: a fixed unknown has no scatter, so a measurement of it needs "
            "an error model. Pass a log likelihood."
        )
    if not isinstance(variable, Distribution):
        raise InputError(f"{name} is a constant, so measuring it tells nothing. Leave it out.")
    if variable._only_bounded:
        kind = type(variable).__name__
        raise InputError(f"{name} is a {kind}, which has no one density to give a likelihood.")


def check_lengths(inputs: Inputs, table: Table, parents: Parents) -> None:
    links = [(name, parent) for name, read in parents.items() for parent in read]
    for group in connected(list(parents), [*inputs._pairs(), *links]):
        if len({len(table[name]) for name in group}) > 1:
            lengths = ", ".join(f"{len(table[name])} of {name}" for name in group)
            raise InputError(
                f"These variables depend on each other, but their numbers of measurements differ: "
                f"{lengths}. Pair the rows, one for each specimen, and fill the gaps with NaN."
            )


def check_parents(inputs: Inputs, table: Table, parents: Parents) -> None:
    for name, read in parents.items():
        for parent in (other for other in read if isinstance(inputs[other], Distribution)):
            lacking: Any = measured_cells(table[name]).any(axis=1)
            if parent in table:
                lacking &= ~measured_cells(table[parent]).all(axis=1)
            if lacking.any():
                whole = "all of " if dict(inputs.layout.shapes)[parent] else ""
                raise InputError(
                    f"{name} is conditional on {parent}, so it needs {whole}{parent} measured on "
                    f"the same specimen, which {first_row(lacking)} lacks. Measure both, or pass "
                    f"a log likelihood that integrates over {parent}."
                )


def _paired_rows(inputs: Inputs, table: Table, name: str) -> Bool[np.ndarray, " rows"]:
    """Where a variable is measured beside one that a copula joins it to."""
    paired = np.zeros(len(table[name]), bool)
    for pair in inputs._pairs():
        if name in pair:
            paired |= _together(table, pair)
    return paired


def _together(table: Table, pair: Pair) -> Any:
    if not all(name in table for name in pair):
        return np.False_
    return ~np.isnan(table[pair[0]]) & ~np.isnan(table[pair[1]])


def _refuse(name: str, column: Column, faulty: np.ndarray, reason: str) -> None:
    if faulty.any():
        raise InputError(f"{name} = {column[faulty][0]:.12g} in {first_row(faulty)} {reason}")


def check_values(inputs: Inputs, table: Table, name: str) -> None:
    variable, column = inputs[name], table[name]
    support = widest_support(variable)
    if (outside := support.excludes(column)).any():
        low, high, open_low, open_high = (
            np.broadcast_to(part, column.shape)[outside][0] for part in support
        )
        span = f"{'(' if open_low else '['}{low:.12g}, {high:.12g}{')' if open_high else ']'}"
        reason = f"is impossible whatever the unknowns are: {variable} lies in {span}."
        _refuse(name, column, outside, reason)
    if not (paired := _paired_rows(inputs, table, name)).any():
        return
    at_end = paired & ((column == support.low) | (column == support.high))
    reason = (
        "is at the very end of its range, where its joint density with a dependent variable is "
        "not defined. Move it inside by the rounding of the measurement."
    )
    _refuse(name, column, at_end, reason)
    if np.isfinite(farthest := variable._farthest_score()) and variable._known():
        below, least = np.asarray(variable.cdf(column)), float(ndtr(-farthest))
        reason = f"is too far out for the cdf of {variable} to give its rank in the copula."
        _refuse(name, column, paired & (np.minimum(below, 1 - below) < least), reason)


def _open_pairs(inputs: Inputs) -> list[Pair]:
    """The pairs whose dependence is not known."""
    copula = inputs.copula
    stated = inputs.correlation._items() + copula._items()
    pairs = [pair for pair, value in stated if value is None or isinstance(value, eqx.Module)]
    if isinstance(copula, Copula) and isinstance(copula.parameter, eqx.Module):
        pairs += [pair for pair in copula.pairs if pair not in pairs and pair[::-1] not in pairs]
    return pairs


def _has_unknowns(variable: Any) -> bool:
    if not isinstance(variable, Distribution) or variable._only_bounded or variable._known():
        return False
    parts = variable.parameters.values()
    return not conditionals(variable) or any(isinstance(p, Interval | Distribution) for p in parts)


def check_informative(inputs: Inputs, table: Table, parents: Parents) -> None:
    pairs = _open_pairs(inputs)
    if (
        any(_has_unknowns(inputs[name]) for name in parents)
        or any(isinstance(inputs[read], Interval) for read in itertools.chain(*parents.values()))
        or any(_together(table, pair).any() for pair in pairs)
    ):
        return
    useful = [name for name, variable in inputs.items() if _has_unknowns(variable)]
    useful += [f"{a} and {b} on the same specimen" for a, b in pairs]
    if useful:
        advice = f"Measurements of these would: {', '.join(useful)}."
    elif inputs.unknowns:
        advice = (
            f"Only a variable conditional on {', '.join(inputs.unknowns)} would. For other "
            "evidence pass a log likelihood."
        )
    else:
        advice = "The inputs have none: give a parameter an Interval or a prior."
    raise InputError(f"The measurements of {', '.join(parents)} bear on no unknown. {advice}")
