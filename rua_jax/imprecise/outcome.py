"""The result of `failure_bounds`, and the base of its methods."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from scipy import special

from rua_jax.display import Blocks, Plots, Table
from rua_jax.errors import InputError, fraction
from rua_jax.reliability.estimate import Run
from rua_jax.result import Result
from rua_jax.tracing import concrete
from rua_jax.variables.inputs import Inputs


class FailureBounds(Result):
    """The least and greatest failure probability, and the standard error of each.

    Bounds that are `enclosing` hold every distribution that the inputs allow. The others are inner
    estimates: values that some allowed distributions reach, so the true bounds may be wider.
    """

    lower: Any
    upper: Any
    lower_error: Any
    upper_error: Any
    enclosing: bool = eqx.field(static=True)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The bounds, each moved out to the end of its own interval of sampling error."""
        level = fraction("level", level)
        if not concrete(self.lower):
            raise InputError("interval cannot be traced: return the result, and call it outside.")
        low, high = self._interval(level)
        return np.asarray(low, float)[()], np.asarray(high, float)[()]

    def _interval(self, level: float) -> tuple[Any, Any]:
        z = special.ndtri((1 + level) / 2)
        low, high = self.lower - z * self.lower_error, self.upper + z * self.upper_error
        return np.maximum(low, 0.0), np.minimum(high, 1.0)

    def _remarks(self) -> list[str]:
        if not self._finished():
            return []
        if self.enclosing:
            return ["The bounds are enclosing ones, up to their error."]
        return ["The bounds are inner estimates: the true ones may be wider."]

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [
            ("", "lower", "upper"),
            ("pf", f"{self.lower:.4g}", f"{self.upper:.4g}"),
        ]
        if np.isnan([self.lower_error, self.upper_error]).any():
            return rows
        return [
            *rows,
            ("standard error", f"{self.lower_error:.2g}", f"{self.upper_error:.2g}"),
            ("95 % limit", *(f"{end:.4g}" for end in self.interval())),
        ]

    def _plots(self) -> Plots:
        from rua_jax.imprecise.plots import plot_bounds

        return {"pf": lambda: plot_bounds(self)}

    def _blocks(self) -> Blocks:
        return [Table(self._rows(), headed=True)]


class WordedBounds(FailureBounds):
    """Of a method that works on the host, and so can put its findings into words as it goes."""

    problem: str = eqx.field(static=True)
    cautions: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    def _problem(self) -> str:
        return self.problem

    def _warnings(self) -> list[str]:
        return list(self.cautions) if self.ok else []

    def _remarks(self) -> list[str]:
        return [*super()._remarks(), *self.notes]


class BoundsMethod(eqx.Module):
    @abc.abstractmethod
    def _check(self, g: Any, inputs: Inputs) -> None:
        """Refuses a problem that the method cannot take, and names one that can."""

    @abc.abstractmethod
    def _run(self, g: Any, inputs: Inputs, run: Run) -> FailureBounds:
        """`g` is as the user gave it. Fuzzy numbers have been cut to intervals."""
