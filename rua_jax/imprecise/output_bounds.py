"""The p-box of each output of a model, by the double loop (Kitahara 2022, 4.4.1)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rua_jax.display import Blocks, Plots
from rua_jax.errors import InputError, fraction, whole_number
from rua_jax.execution.model import Model
from rua_jax.execution.provenance import stamped
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.imprecise import band
from rua_jax.imprecise.box import Box, refuse_random_sets
from rua_jax.imprecise.compass import climbs
from rua_jax.imprecise.faults import NOTHING_VALID, Halt, refuse_tracing
from rua_jax.imprecise.noise import batch_error
from rua_jax.imprecise.reported import PerOutput, Words, about, fuzzy_remarks, short_table
from rua_jax.imprecise.responses import (
    STILL_IMPROVING,
    Chart,
    Responses,
    Values,
    least_places,
    output_names,
)
from rua_jax.kernels.random import Stream, substream
from rua_jax.reliability.binomial import count_interval
from rua_jax.result import Status, conclude
from rua_jax.tracing import Key, as_stream
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Numbers, Sample, as_numbers

_FEWEST_SAMPLES = 100
_WILD = (
    "The {what} of {} is left as NaN: it rests on a few extreme samples, and may not exist. The "
    "CDF and quantiles hold. If the tails are not heavy, raise samples."
)


class Edges(NamedTuple):
    ranks: Float[np.ndarray, "outputs 2 samples"]
    mean: Float[np.ndarray, "outputs 2"]
    mean_error: Float[np.ndarray, "outputs 2"]
    area: Float[np.ndarray, " outputs"]
    area_error: Float[np.ndarray, " outputs"]


class OutputBounds(PerOutput):
    """An inner estimate of each output's p-box. Every pair holds the lesser value first."""

    numbers: Edges
    places: int

    @property
    def samples(self) -> int:
        """How many were drawn for each value of the unknowns."""
        return self.numbers.ranks.shape[-1]

    @property
    def edges(self) -> tuple[Any, Any]:
        """The left and right edge: the CDF rises by 1 / `samples` at each of their values."""
        return self._pair(self.numbers.ranks)

    @property
    def mean(self) -> tuple[Any, Any]:
        """The least and greatest mean."""
        return self._pair(self.numbers.mean)

    @property
    def mean_error(self) -> tuple[Any, Any]:
        """The standard error of each end of `mean`."""
        return self._pair(self.numbers.mean_error)

    @property
    def area(self) -> Any:
        """Between the bounds of the CDF, in the output's units."""
        return self._shown(self.numbers.area)

    @property
    def area_error(self) -> Any:
        """The standard error of `area`."""
        return self._shown(self.numbers.area_error)

    def cdf(self, y: Numbers, level: float | None = None) -> tuple[Any, Any]:
        """Bounds on P(output <= y). With a `level`, each is moved out by its sampling error."""
        y, ranks = as_numbers("y", y), self.numbers.ranks
        if np.isnan(y).any():
            raise InputError("y cannot be NaN.")
        counts = np.array([[edge.searchsorted(y, "right") for edge in own[::-1]] for own in ranks])
        shares = counts / self.samples
        if level is not None:
            level = fraction("level", level)
            low, high = count_interval(counts, self.samples, level, "clopper-pearson")
            shares = np.stack([low[:, 0], high[:, 1]], axis=1)
        return self._pair(shares if self.ok else shares * np.nan)

    def quantile(self, q: Numbers, level: float | None = None) -> tuple[Any, Any]:
        """Bounds on the quantile. With a `level`, each is moved out by its sampling error."""
        q, n = as_numbers("q", q), self.samples
        if not np.all((q >= 1 / n) & (q <= 1 - 1 / n)):
            raise InputError(
                f"q must lie in [{1 / n:g}, {1 - 1 / n:g}]: {n:,} samples show no farther tail."
            )
        # Rounding must not lift a whole q n to the next rank.
        low = high = np.ceil(q * n * (1 - 4 * np.finfo(float).eps))
        if level is not None:
            from scipy.stats import binom  # slow to import

            low, below_high = binom.interval(fraction("level", level), n, q)
            high = below_high + 1
        ends = [(0, 0), (0, 0), (1, 1)]
        ranks = np.pad(self.numbers.ranks, ends, constant_values=(-np.inf, np.inf))
        left, right = ranks[:, 0, low.astype(int)], ranks[:, 1, high.astype(int)]
        return self._shown(left), self._shown(right)

    def _pair(self, values: np.ndarray) -> tuple[Any, Any]:
        return self._shown(values[:, 0]), self._shown(values[:, 1])

    def _plots(self) -> Plots:
        from rua_jax.imprecise.plots import plot_output_pboxes

        return {"outputs": lambda: plot_output_pboxes(self)}

    def _blocks(self) -> Blocks:
        def span(ends: Any) -> str:
            return f"[{ends[0]:.4g}, {ends[1]:.4g}]"

        rows = [("", "mean", "error", "5 % quantile", "95 % quantile", "area", "error")]
        for name in self.outputs:
            own = self[name]
            mean = span(own.mean), f"{max(own.mean_error):.2g}"
            tails = span(own.quantile(0.05)), span(own.quantile(0.95))
            rows.append((name, *mean, *tails, f"{own.area:.4g}", f"{own.area_error:.2g}"))
        return short_table(rows)


@stoppable
def output_bounds(
    model: Callable[[Sample], Any],
    inputs: Inputs,
    *,
    draws: int = 500,
    samples: int = 10_000,
    search: str = "optimize",
    key: Key = 0,
    throw: bool = True,
    progress: bool | None = None,
) -> OutputBounds:
    """Bounds on the distribution of each output, over everything that the inputs leave unknown.

    The same `samples` are run at up to `draws` values of the unknowns. Unless `search="sample"`,
    the values that give the extremes of each output's mean and tails are then optimised.
    """
    refuse_tracing("output_bounds")
    inputs = current_inputs(inputs, bounding=True)
    refuse_random_sets(inputs, "output_bounds")
    draws = whole_number("draws", draws, 1)
    samples = whole_number("samples", samples, _FEWEST_SAMPLES)
    climb = climbs(search)
    checked = Model.of(model, inputs, "the model")
    responses, names = Responses(checked, Box(inputs), samples, finite=True), output_names(checked)
    status = Status.OK
    try:
        with np.errstate(all="ignore"):
            edges, words = _envelop(responses, draws, climb, as_stream(key), progress)
    except Halt as halt:
        shapes = (2, samples), (2,), (2,), (), ()
        edges = Edges(*(np.full((len(names), *shape), np.nan) for shape in shapes))
        status, words = halt.status, Words(halt.problem)
    places = responses.calls // samples
    result = OutputBounds(int(status), responses.calls, words, names, edges, places)
    stamped(result, "output_bounds", key, draws=draws, samples=samples, search=search)
    return conclude(result, throw)


def _envelop(
    responses: Responses, draws: int, climb: bool, stream: Stream, progress: bool | None
) -> tuple[Edges, Words]:
    box, names = responses.box, output_names(responses.model)
    ranks, batch_ranks, means, batch_means = (band.Range() for _ in range(4))

    def summarise(values: Values) -> np.ndarray:
        whole, batches = band.ordered(values)
        ranks.add(whole)
        batch_ranks.add(batches)
        means.add(whole.mean(axis=-1))
        batch_means.add(batches.mean(axis=-1))
        return band.aims(whole).reshape(len(values), -1)

    chart = Chart(responses, stream, summarise, (len(names) * band.AIMS,))
    starts = box.spread(substream(stream, -1), draws)
    if np.isnan(chart.at(starts, progress)).all():
        raise Halt(Status.BAD_PARAMETERS, NOTHING_VALID)
    _, resting = least_places(chart.at, starts, climb, progress)
    mean = np.stack([means.low, means.high], axis=1)
    mean_error = batch_error(mean, np.stack([batch_means.low, batch_means.high], axis=1))
    wild_mean, wild_area = band.mean_is_wild(ranks), band.area_is_wild(ranks)
    edges = Edges(
        ranks=np.stack([ranks.low, ranks.high], axis=1),
        mean=np.where(wild_mean[:, None], np.nan, mean),
        mean_error=np.where(wild_mean[:, None], np.nan, mean_error),
        area=np.where(wild_area, np.nan, ranks.width),
        area_error=np.where(wild_area, np.nan, batch_error(ranks.width, batch_ranks.width)),
    )
    warnings = (
        *about(names, wild_mean, _WILD.replace("{what}", "mean")),
        *about(names, wild_area, _WILD.replace("{what}", "p-box area")),
        *[STILL_IMPROVING] * (not resting),
    )
    remarks = (
        "The bounds are inner estimates: the true ones may be wider."
        if box.size
        else "Nothing is unknown, so each pair of bounds is one value.",
        f"The standard error of a CDF is at most {0.5 / responses.samples**0.5:.2g}.",
        *fuzzy_remarks(box.inputs),
    )
    return edges, Words("", warnings, remarks)
