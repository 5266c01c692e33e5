"""The result of `calibrate_batch`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from rua_jax.calibration.posterior import Posterior
from rua_jax.display import Blocks, Plots, Shown, Table
from rua_jax.errors import InputError, fraction, suggest
from rua_jax.result import Recorded, Status

_MOST_ROWS, _MOST_UNKNOWNS, _MOST_FAULTS = 20, 4, 3
_SHAPES = ".skewness mean", ".kurtosis mean"


def refused(like: Posterior, error: InputError) -> Posterior:
    """With the unknowns of another member and no numbers, so that a loop over all still runs."""

    def blank(leaf: Any) -> Any:
        empty = np.full(np.shape(leaf), np.nan if np.asarray(leaf).dtype == float else 0)
        return empty if empty.ndim else empty.item()

    code = int(Status.BAD_DATA)
    return like._changed(
        code=code,
        calls=0,
        draws=jax.tree.map(blank, like.draws),
        sampled=jax.tree.map(blank, like.sampled)._replace(code=code),
        nan_count=0,
        nan_example="",
        target=None,
        fit=None,
        modes=(),
        remarks=(str(error),),
    )


class PosteriorBatch(Shown, Recorded, Sequence):
    """A `Posterior` for each data set, in their order. Index it by position, or by name.

    It is `ok` only if every member is.
    """

    def __init__(self, posteriors: Mapping[Any, Posterior]) -> None:
        self._by_name, self._in_order = dict(posteriors), tuple(posteriors.values())
        self.names = tuple(posteriors)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, which: Any) -> Any:
        if not isinstance(which, str):
            return self._in_order[which]
        if which not in self._by_name:
            raise KeyError(
                f"No data set is named {which!r}. {suggest(which, map(str, self.names))}"
            )
        return self._by_name[which]

    def items(self) -> Iterator[tuple[Any, Posterior]]:
        """Each name, with its posterior."""
        return iter(self._by_name.items())

    @property
    def ok(self) -> bool:
        """Whether every member can be trusted."""
        return all(posterior.ok for posterior in self)

    @property
    def status(self) -> Status:
        """That of the first member that is not ok."""
        return next((posterior.status for posterior in self if not posterior.ok), Status.OK)

    @property
    def calls(self) -> int:
        """Of the model, over all the members."""
        return sum(int(posterior.calls) for posterior in self)

    @property
    def message(self) -> str:
        """Which members are not ok or have a warning, and why."""
        faults = [(name, posterior) for name, posterior in self.items() if not posterior.ok]
        warned = [
            name for name, posterior in self.items() if posterior.ok and posterior._warnings()
        ]
        counts = Counter(str(posterior.status) for _, posterior in faults)
        kinds = ", ".join(f"{count} {status}" for status, count in counts.items())
        parts = [f"{len(faults)} of {len(self)} calibrations are not ok: {kinds}."] * bool(faults)
        parts += [f"Data set {name!r}: {own._problem()}" for name, own in faults[:_MOST_FAULTS]]
        if warned:
            parts.append(
                f"{len(warned)} of {len(self)} have a warning in their message. "
                f"Data set {warned[0]!r}: {' '.join(self._by_name[warned[0]]._warnings())}"
            )
        return "\n".join(parts) or "Finished."

    def summary(self, level: float = 0.95) -> dict[str, list[Any]]:
        """Columns with a row for each member, as `pandas.DataFrame` takes them.

        Each unknown has its mean, std, and interval `low` to `high`: NaN if it did not finish.
        """
        fraction("level", level)
        finished = [posterior._finished() for posterior in self]
        found: list[dict] = [
            p.summary(level) if done else {} for p, done in zip(self, finished, strict=True)
        ]
        columns: dict[str, list[Any]] = {
            "name": list(self.names),
            "ok": [posterior.ok for posterior in self],
            "status": [posterior.status.name for posterior in self],
            "specimens": [0 if p.fit is None else p.fit.observed.shape[1] for p in self],
            "log_evidence": [
                p.log_evidence if done else np.nan for p, done in zip(self, finished, strict=True)
            ],
        }
        for unknown in dict.fromkeys(name for own in found for name in own):
            for figure in ("mean", "std", "low", "high"):
                columns[f"{unknown} {figure}"] = [
                    own[unknown][figure] if unknown in own else np.nan for own in found
                ]
        return columns | {"message": [posterior.message for posterior in self]}

    def _has_plots(self) -> bool:
        return any(posterior._finished() for posterior in self)

    def _plots(self) -> Plots:
        from rua_jax.calibration.batch.plot import plot_batch

        return {"batch": lambda: plot_batch(self.summary())}

    def _blocks(self) -> Blocks:
        shown = PosteriorBatch(dict(list(self.items())[:_MOST_ROWS])).summary()
        means = [key for key in shown if key.endswith(" mean")]
        means = sorted(means, key=lambda key: key.endswith(_SHAPES))[:_MOST_UNKNOWNS]
        rows = [("data set", "status", *(key.removesuffix(" mean") for key in means))]
        for k, name in enumerate(shown["name"]):
            pairs = ((shown[key][k], shown[f"{key[:-4]}std"][k]) for key in means)
            figures = (f"{mean:.4g} +- {std:.2g}" if mean == mean else "-" for mean, std in pairs)
            rows.append((str(name), str(self[k].status), *figures))
        more = len(self) - _MOST_ROWS
        return [Table(rows, headed=True), *[f"and {more} more"] * (more > 0)]
