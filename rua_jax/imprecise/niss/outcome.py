"""The result of NISS: bounds, component functions and sensitivity indices."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy import special

from rua_jax.display import Blocks, Plots, Table
from rua_jax.errors import InputError, one_of
from rua_jax.imprecise.niss.components import Expansion
from rua_jax.imprecise.outcome import WordedBounds

_INDICES_SHOWN = 8


class Component(NamedTuple):
    """A component function on `grids`, one for each unknown. NaN where no distribution exists."""

    grids: tuple[np.ndarray, ...]
    values: np.ndarray
    errors: np.ndarray
    sensitivity: float
    sensitivity_error: float


class NISSBounds(WordedBounds):
    """Each bound is a direct Monte Carlo run, at `at_lower` or `at_upper`.

    `failures` and `samples` are those of the two runs. The components are about `reference`.
    """

    at_lower: dict[str, Any]
    at_upper: dict[str, Any]
    reference: dict[str, Any]
    failures: Any
    samples: Any
    grid: Any
    expansion: Expansion
    expansion_errors: Expansion
    labels: tuple[str, ...] = eqx.field(static=True)

    def _groups(self) -> list[tuple[str, ...]]:
        return [*((name,) for name in self.labels), *itertools.combinations(self.labels, 2)]

    @property
    def indices(self) -> dict[tuple[str, ...], tuple[float, float]]:
        """For each unknown and pair, its sensitivity index and standard error, largest first."""
        values, errors = self.expansion.indices, self.expansion_errors.indices
        groups, order = self._groups(), np.argsort(-values, kind="stable")
        return {groups[k]: (float(values[k]), float(errors[k])) for k in order}

    def component(self, name: str, other: str | None = None) -> Component:
        """What one unknown adds to `expansion.constant`, or what a pair adds beyond its two."""
        names = (name,) if other is None else (name, other)
        rows = [self.labels.index(one_of("An unknown", each, self.labels)) for each in names]
        if name == other:
            raise InputError(f"A pair needs two different unknowns, not {name!r} twice.")
        k = self._groups().index(tuple(self.labels[row] for row in sorted(rows)))

        def values(part: Expansion) -> np.ndarray:
            own = part.singles[k] if other is None else part.pairs[k - len(self.labels)]
            return own if rows == sorted(rows) else own.T

        both = self.expansion, self.expansion_errors
        grids = tuple(self.grid[row] for row in rows)
        index, error = (float(part.indices[k]) for part in both)
        return Component(grids, values(both[0]), values(both[1]), index, error)

    def _interval(self, level: float) -> tuple[Any, Any]:
        """Clopper and Pearson's limits, which hold for few failures too."""
        (few, many), (first, second), tail = self.failures, self.samples, (1 - level) / 2
        if not self._finished():
            # No search has shown that the worst place was run.
            return 0.0, 1.0
        low = special.betaincinv(few, first - few + 1, tail) if self.lower > 0 else 0.0
        return low, special.betaincinv(many + 1, second - many, 1 - tail) if many < second else 1.0

    def _plots(self) -> Plots:
        from rua_jax.imprecise.plots import plot_components

        return super()._plots() | {"components": lambda: plot_components(self)}

    def _blocks(self) -> Blocks:
        rows = [
            (" & ".join(names), f"{index:.3f}", f"{error:.2g}")
            for names, (index, error) in list(self.indices.items())[:_INDICES_SHOWN]
            if index > 2 * error
        ]
        indices = Table([("component", "index", "standard error"), *rows], headed=True)
        return [*super()._blocks(), "", indices] if rows else super()._blocks()
