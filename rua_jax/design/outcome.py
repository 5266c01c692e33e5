"""The result of `optimize_design`."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from rua_jax.design.space import Space
from rua_jax.display import Blocks, Plots, Table
from rua_jax.imprecise.reported import Worded, short_table


class Step(NamedTuple):
    """A design on the way. The `stage` is "rough", "sampled" or "check".

    `values` holds the pf, or the severity, of each of the result's `measures`.
    """

    stage: str
    design: dict[str, Any]
    cost: float
    values: tuple[float, ...]


class Course(NamedTuple):
    """A row for each `Step`, whose design is flat."""

    designs: Any
    costs: Any
    values: Any


class Row(NamedTuple):
    """What the check found for one requirement. `pf` is NaN if it found only the `limit`."""

    pf: float
    limit: float
    target: float
    check: Any


class OptimalDesign(Worded):
    """The `design`, its `cost`, and its `pf` by an independent `check`.

    With a target for each component, `pf`, `pf_limit` and `check` map their names to values.
    """

    values: tuple[Any, ...]
    cost: Any
    total_cost: Any
    severity: Any
    severity_error: Any
    margins: tuple[float, ...]
    rows: tuple[Row, ...]
    space: Space
    steps: Course
    names: tuple[str, ...] = eqx.field(static=True)
    constraint_names: tuple[str, ...] = eqx.field(static=True)
    measures: tuple[str, ...] = eqx.field(static=True)
    targets: tuple[float | None, ...] = eqx.field(static=True)
    stages: tuple[str, ...] = eqx.field(static=True)
    meaning: str = eqx.field(static=True)
    by_name: bool = eqx.field(static=True)
    # Whether the cost is a function of the design, and not pf or severity.
    priced: bool = eqx.field(static=True)

    @property
    def design(self) -> dict[str, Any]:
        """The value of each design variable."""
        return {name: v for (name, _), v in zip(self.space.shapes, self.values, strict=True)}

    def _column(self, values: list[Any]) -> Any:
        return dict(zip(self.names, values, strict=True)) if self.by_name else values[0]

    @property
    def pf(self) -> Any:
        """Where the check saw no failure, its upper limit."""
        return self._column([row.limit if np.isnan(row.pf) else row.pf for row in self.rows])

    @property
    def pf_limit(self) -> Any:
        """The upper end of the 95 % interval of `pf`. In an ok result it meets the target."""
        return self._column([row.limit for row in self.rows])

    @property
    def check(self) -> Any:
        """The check's own result: a failure probability, bounds, or a distribution."""
        return self._column([row.check for row in self.rows])

    @property
    def constraints(self) -> dict[str, float]:
        """The value of each ordinary constraint at the design."""
        return dict(zip(self.constraint_names, self.margins, strict=True))

    @property
    def history(self) -> list[Step]:
        """The design, its cost and its pf in each round of the search."""
        return [
            Step(stage, self.space.named(design), float(cost), tuple(values.tolist()))
            for stage, design, cost, values in zip(self.stages, *self.steps, strict=True)
        ]

    def _has_plots(self) -> bool:
        return bool(self.stages)

    def _plots(self) -> Plots:
        from rua_jax.design.plot import plot_search

        return {"design": lambda: plot_search(self)}

    def _blocks(self) -> Blocks:
        def shown(value: float, form: str = ".4g") -> str:
            return "" if np.isnan(value) else format(value, form)

        figures = [("cost", self.cost)] * self.priced + [("expected total cost", self.total_cost)]
        figures += [("severity", self.severity), ("its standard error", self.severity_error)]
        figures += list(self.constraints.items())[:12]
        chances = [(n, *map(shown, row[:3])) for n, row in zip(self.names, self.rows, strict=True)]
        ranges = zip(self.space.flat(self.design), self.space.low, self.space.high, strict=True)
        design = [
            (label, *(f"{value:.6g}" for value in values))
            for label, values in zip(self.space.labels, ranges, strict=True)
        ]
        known = [(name, shown(value, ".6g")) for name, value in figures if not np.isnan(value)]
        totals: Blocks = [Table(known), ""] if known else []
        return [
            *short_table([("design", "value", "low", "high"), *design]),
            "",
            *short_table([("", self.meaning, "95 % limit", "target"), *chances]),
            "",
            *totals,
        ]
