"""The statistics of a posterior's unknowns."""

import numpy as np

from rua_jax.display import Table, as_html


class Summary(dict[str, dict[str, float]]):
    """For each unknown its `mean`, `std`, `median`, and interval `low` to `high`."""

    level: float

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return as_html([self._table()])

    def _table(self) -> Table:
        tail = 50 * (1 - self.level)
        rows: list[tuple[str, ...]] = [
            ("unknown", "mean", "std", f"{tail:g} %", "median", f"{100 - tail:g} %")
        ]
        for name, row in self.items():
            # Enough digits to tell the interval's ends apart.
            ratio = abs(row["mean"]) / row["std"] if row["std"] > 0 else 1.0
            digits = min(15, 3 + int(np.log10(max(ratio, 1.0))))
            numbers = [f"{row[key]:.{digits}g}" for key in ("mean", "low", "median", "high")]
            rows.append((name, numbers[0], f"{row['std']:.2g}", *numbers[1:]))
        return Table(rows, headed=True)
