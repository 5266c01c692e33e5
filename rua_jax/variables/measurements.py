"""Measurements of the input variables, and their likelihood as a function of the unknowns.

A row is a specimen. It contributes the joint density of just what was measured on it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rua_jax.errors import InputError
from rua_jax.tables.variables import is_table, read_for_verb
from rua_jax.variables import density, joint
from rua_jax.variables import likelihood_terms as terms
from rua_jax.variables import measurement_checks as checks
from rua_jax.variables.columns import Table, lengthened, measured_cells, read_column
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.row_blocks import by_pattern


def measurable(inputs: Inputs) -> dict[str, tuple[int, ...]]:
    """The random variables and their shapes."""
    shapes = dict(inputs.layout.shapes)
    return {
        name: shapes[name]
        for name, variable in inputs.items()
        if isinstance(variable, Distribution) and not variable._only_bounded
    }


def _parents_of_measured(inputs: Inputs, table: Table) -> checks.Parents:
    measured = (name for name in inputs if name in table and not np.isnan(table[name]).all())
    return {name: density.parents(inputs, name) for name in measured}


def by_variable(inputs: Inputs, data: Any) -> Any:
    """A table or its path becomes a mapping from the names of variables. Other data are kept."""
    return read_for_verb(data, measurable(inputs), inputs=True) if is_table(data) else data


def read_measurements(inputs: Inputs, data: Any) -> dict[str, np.ndarray]:
    """One batch, checked and copied: arrays with equally many rows, NaN where not measured."""
    data = by_variable(inputs, data)
    if not (callable(getattr(data, "keys", None)) and hasattr(data, "__getitem__")):
        raise InputError(
            "Measurements must be a mapping from the names of variables to their values, such as "
            f'{{"{next(iter(measurable(inputs)), "x")}": [1.2, 1.4]}}, or a table or its path; '
            f"not {type(data).__name__}."
        )
    names, shapes = list(data.keys()), measurable(inputs)
    if not names:
        raise InputError("The measurements are empty: they name no variable.")
    for name in names:
        checks.check_name(inputs, name)
        if names.count(name) > 1:
            raise InputError(f"The measurements have more than one column named {name!r}.")
    table = {str(name): read_column(name, data[name], shapes[name]) for name in names}
    if not (rows := max(map(len, table.values()))):
        raise InputError("The measurements have no rows.")
    if not (parents := _parents_of_measured(inputs, table)):
        raise InputError("Every measurement is missing: all the cells are NaN, None or masked.")
    checks.check_lengths(inputs, table, parents)
    table = {name: lengthened(column, rows) for name, column in table.items()}
    checks.check_parents(inputs, table, parents)
    for name in parents:
        checks.check_values(inputs, table, name)
    checks.check_informative(inputs, table, parents)
    return table


def _stacked(inputs: Inputs, batches: Sequence[Table]) -> Table:
    def part(batch: Table, name: str, shape: tuple[int, ...]) -> np.ndarray:
        rows = max(map(len, batch.values()), default=0)
        return batch[name] if name in batch else np.full((rows, *shape), np.nan)

    return {
        name: np.concatenate([part(batch, name, shape) for batch in batches])
        for name, shape in measurable(inputs).items()
        if any(name in batch for batch in batches)
    }


def _terms(inputs: Inputs, table: Table) -> Iterator[terms.Term]:
    parents = _parents_of_measured(inputs, table)
    for name, read in parents.items():
        if terms.summarisable(inputs[name]):
            yield terms.NormalMarginal(name, inputs[name], table[name])
        else:
            rows = np.flatnonzero(measured_cells(table[name]).any(axis=1))
            yield terms.AnyMarginal.packed((name,), read, table, [rows])
    vectors = [(name,) for name in parents if inputs[name]._mixing() is not None]
    linked = joint._rows(inputs).linked
    for names in (*density.connected(list(parents), list(inputs._pairs())), *vectors):
        measured = np.concatenate([measured_cells(table[name]) for name in names], axis=1)
        # A copula's margins are uniform, so a row with one cell adds nothing here.
        if not (groups := list(by_pattern(measured, least=2))):
            continue
        if all(name in linked and terms.summarisable(inputs[name]) for name in names):
            yield terms.NormalCopula(inputs, {name: table[name] for name in names}, groups)
        else:
            read = tuple(dict.fromkeys(parent for name in names for parent in parents[name]))
            yield terms.AnyCopula.packed(names, read, table, groups)


class Measurements(eqx.Module):
    """Any number of batches from `read_measurements`, arranged for a quick likelihood."""

    terms: tuple[terms.Term, ...]

    def __init__(self, inputs: Inputs, batches: Sequence[dict[str, np.ndarray]]) -> None:
        self.terms = tuple(_terms(inputs, _stacked(inputs, batches)))

    def log_likelihood(self, inputs: Inputs, setting: joint.Setting) -> Float[Array, ""]:
        """For one theta. It is -inf if a measurement is outside the support.

        It is NaN if the setting is not valid, or a conditional parameter is out of its range.
        """
        total, impossible = jnp.zeros(()), jnp.zeros((), bool)
        if not self.terms:
            return total
        fixed = inputs._fix(setting.theta)
        for term in self.terms:
            value = term(fixed, setting)
            total, impossible = total + value, impossible | (value == -jnp.inf)
        # Given an impossible value, its score and the densities of its children mean nothing.
        return jnp.where(setting.valid, jnp.where(impossible, -jnp.inf, total), jnp.nan)
