"""The result of `MomentLP`."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from rua_jax.display import Blocks, Plots, Table
from rua_jax.imprecise.outcome import WordedBounds


class Atoms(NamedTuple):
    """A distribution on a few points."""

    points: Float[np.ndarray, " atoms"]
    weights: Float[np.ndarray, " atoms"]

    def __repr__(self) -> str:
        return ", ".join(f"{x:.5g} ({p:.3g})" for x, p in zip(*self, strict=True))


class MomentBounds(WordedBounds):
    """`at_lower` and `at_upper` map each `Moments` variable to its extremal distribution.

    The bounds hold on `support`, which was `assumed` for the variables so named. `lower_error` and
    `upper_error` come from sampling; `interval` adds the grid errors to them. Under `PoissonLoads`
    the bounds and errors are arrays over `times`, and `at_lower` and `at_upper` are lists.
    """

    lower_grid_error: Any
    upper_grid_error: Any
    at_lower: Any
    at_upper: Any
    support: dict[str, tuple[float, float]]
    times: Any
    assumed: tuple[str, ...] = eqx.field(static=True)

    def _interval(self, level: float) -> tuple[Any, Any]:
        low, high = super()._interval(level)
        return (
            np.maximum(low - self.lower_grid_error, 0.0),
            np.minimum(high + self.upper_grid_error, 1.0),
        )

    def _rows(self) -> list[tuple[str, ...]]:
        grid = self.lower_grid_error, self.upper_grid_error
        if self.times is None:
            rows = super()._rows()
            return [*rows[:3], ("grid error", *(f"{error:.2g}" for error in grid)), *rows[3:]]
        columns = zip(self.times, self.lower, self.upper, *self.interval(), strict=True)
        rows = [(f"{time:g}", *(f"{pf:.4g}" for pf in rest)) for time, *rest in columns]
        return [("time", "lower pf", "upper pf", "95 % lower limit", "95 % upper limit"), *rows]

    def _plots(self) -> Plots:
        from rua_jax.imprecise.plots import plot_bounds_over_time

        if self.times is None:
            return super()._plots()
        return {"pf": lambda: plot_bounds_over_time(self)}

    def _blocks(self) -> Blocks:
        details = []
        for name, (low, high) in self.support.items():
            origin = "assumed" if name in self.assumed else "given"
            details.append((f"{name}, support", f"[{low:.6g}, {high:.6g}], {origin}"))
            if self.times is None and self.at_lower:
                details.append((f"{name}, at lower", repr(self.at_lower[name])))
                details.append((f"{name}, at upper", repr(self.at_upper[name])))
        return [*super()._blocks(), Table(details)]
