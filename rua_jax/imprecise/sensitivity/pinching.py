"""Adaptive pinching (Kitahara 2022, 4.3.1 and 4.4.2): what knowing one unknown better would gain.

The thesis discards the places outside a segment, but fewer places look like a narrower box. Here
all the places are squeezed into the segment, so an unknown with no effect changes nothing.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from rua_jax.display import Blocks, Plots
from rua_jax.errors import InputError, one_of, whole_number
from rua_jax.execution.model import Model
from rua_jax.imprecise.band import Range
from rua_jax.imprecise.box import Box, Places
from rua_jax.imprecise.faults import NOTHING_VALID, Halt
from rua_jax.imprecise.noise import BATCHES, ROUNDING, batch_error
from rua_jax.imprecise.reported import PerOutput, Words, about, fuzzy_remarks
from rua_jax.imprecise.responses import (
    STILL_IMPROVING,
    Chart,
    Responses,
    consume,
    least_places,
    output_names,
)
from rua_jax.imprecise.sensitivity.gauges import Area, FailureRange, Gauge
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.system import limit_state
from rua_jax.result import Status
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.unknowns import variable_blocks

# From each coordinate that is pinched to the number of its segment.
_Cell = dict[int, int]
_Widths = Float[np.ndarray, "outputs 1+batches"]

_SAMPLES, _FEWEST_SAMPLES = {"output": 4096, "failure": 32_768}, 512
# A width is resolved if it is this many times its error, and this many times the gauge's grain.
_CLEAR_OF_ERROR, _CLEAR_OF_GRAIN = 4, 50
_NO_WIDTH = "No unknown changed {}, so there is no width to reduce."
_LOST = "The width of the bounds of {} is lost in sampling noise. Raise samples."
_NO_FAILURE = (
    "No unknown changed the count of failures, which was {count:,} of {samples:,} samples. If "
    "failure is rare, raise samples."
)
_WILD = (
    "The area of the p-box of {} rests on a few extreme samples, and may be infinite. Raise "
    "samples, or analyse a tamer output, such as its logarithm."
)


class Gains(NamedTuple):
    indices: Float[np.ndarray, "outputs names"]
    errors: Float[np.ndarray, "outputs names"]
    reductions: Float[np.ndarray, "outputs unknowns segments"]
    width: Float[np.ndarray, " outputs"]
    width_error: Float[np.ndarray, " outputs"]


class PinchingIndices(PerOutput):
    """The greatest share of the `width` that goes when one unknown is held to one segment.

    `names` holds the `unknowns`, then each variable that has several. Its index is for all of
    them at once, each in one segment. `segments` holds the ends of each unknown's segments.
    """

    numbers: Gains
    on: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    unknowns: tuple[str, ...] = eqx.field(static=True)
    segments: dict[str, Float[np.ndarray, "segments 2"]]

    @property
    def indices(self) -> dict[str, Any]:
        """For each of `names`, the greatest share of the width that pinching removes."""
        return self._named(self.names, self.numbers.indices)

    @property
    def errors(self) -> dict[str, Any]:
        """The standard errors of `indices`."""
        return self._named(self.names, self.numbers.errors)

    @property
    def reductions(self) -> dict[str, Any]:
        """The share of the width that goes in each segment: NaN if it has no valid distribution."""
        return self._named(self.unknowns, self.numbers.reductions)

    @property
    def best(self) -> dict[str, Any]:
        """The ends of the segment that gives each unknown's index."""
        picks = np.nan_to_num(self.numbers.reductions, nan=-1.0).argmax(axis=-1)
        ends = np.stack([self.segments[n][picks[:, k]] for k, n in enumerate(self.unknowns)], 1)
        lost = np.isnan(self.numbers.reductions).all(axis=-1, keepdims=True)
        return self._named(self.unknowns, np.where(lost, np.nan, ends))

    @property
    def width(self) -> Any:
        """Before pinching: the area of the output's p-box, or the upper pf less the lower."""
        return self._shown(self.numbers.width)

    @property
    def width_error(self) -> Any:
        """The standard error of `width`."""
        return self._shown(self.numbers.width_error)

    def _plots(self) -> Plots:
        from rua_jax.imprecise.plots import plot_pinching

        return {"sensitivity": lambda: plot_pinching(self)}

    def _blocks(self) -> Blocks:
        def rows(own: PinchingIndices) -> list[tuple[str, ...]]:
            best = {name: f"[{low:.4g}, {high:.4g}]" for name, (low, high) in own.best.items()}
            index, error = own.numbers.indices[0], own.numbers.errors[0]
            body = [
                (own.names[k], f"{index[k]:.3f}", f"{error[k]:.3f}", best.get(own.names[k], "all"))
                for k in np.argsort(-index, stable=True)
            ]
            what = "area" if own.on == "output" else "width"
            return [
                (f"{own.outputs[0]}, {what} {own.width:.4g}", "index", "error", "pinched"),
                *body,
            ]

        return self._tables(rows)


class Pinching(eqx.Module):
    """Holds each unknown to each of its `segments` in turn, and finds the greatest gain.

    The gain is `on` the area of each `"output"`'s p-box, or on the width of the bounds of
    `"failure"`. Each segment gets `draws` values of the unknowns, and those that a search adds.
    All share the same `samples`: by default 4,096 for outputs and 32,768 for failure.
    """

    on: str = eqx.field(static=True)
    segments: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    samples: int = eqx.field(static=True)

    def __init__(
        self, on: str = "output", *, segments: int = 10, draws: int = 32, samples: int | None = None
    ) -> None:
        self.on = one_of("on", on, tuple(_SAMPLES))
        self.segments = whole_number("segments", segments, 2)
        self.draws = whole_number("draws", draws, 1)
        wanted = _SAMPLES[on] if samples is None else samples
        self.samples = whole_number("samples", wanted, _FEWEST_SAMPLES)

    def _run(self, function: Any, inputs: Inputs, run: Run) -> PinchingIndices:
        box = Box(inputs)
        if not box.size:
            raise InputError("No unknown has a range, so there is nothing to pinch. Use Sobol().")
        gauge: Gauge
        if self.on == "failure":
            g = limit_state(function, inputs)
            model, gauge = g.model, FailureRange(g.cut_sets, self.samples)
        else:
            model = Model.of(function, inputs, "the model")
            gauge = Area(output_names(model))
        responses = Responses(model, box, self.samples, finite=self.on == "output")
        variables = _variables(box)
        names = (*box.labels, *variables)
        try:
            study = _Study(self, responses, gauge, run)
            status, words, gains = study.run(variables)
            segments = study.segments
        except Halt as halt:
            shapes = (len(names),), (len(names),), (box.size, self.segments), (), ()
            gains = Gains(*(np.full((len(gauge.outputs), *shape), np.nan) for shape in shapes))
            status, words = halt.status, Words(halt.problem)
            segments = np.full((box.size, self.segments, 2), np.nan)
        ending = int(status), responses.calls, words, gauge.outputs, gains
        ends = dict(zip(box.labels, segments, strict=True))
        return PinchingIndices(*ending, self.on, names, box.labels, ends)


def _variables(box: Box) -> dict[str, list[int]]:
    """The coordinates of each variable that has several."""
    found, start = {}, 0
    for name, variable in box.inputs.items():
        own = range(start, start := start + sum(b.size for b in variable_blocks(name, variable)))
        found[name] = [k for k, slot in enumerate(box.slots) if slot in own]
    return {name: coordinates for name, coordinates in found.items() if len(coordinates) > 1}


def _narrowest(widths: Float[np.ndarray, "cells outputs 1+batches"]) -> Int[np.ndarray, " outputs"]:
    return np.nan_to_num(widths[..., 0], nan=np.inf).argmin(axis=0)


class _Study:
    """`starts` are the places that every cell shares: an even spread, and the box's extremes."""

    def __init__(self, method: Pinching, responses: Responses, gauge: Gauge, run: Run) -> None:
        self.count, self.responses, self.gauge = method.segments, responses, gauge
        self.progress, box = run.progress, responses.box
        self.chart = Chart(responses, run.stream, gauge.summarise, gauge.shape)
        spread = box.spread(run.part(-1).stream, method.draws)
        spread = np.concatenate([spread, np.zeros((1, box.size)), np.ones((1, box.size))])
        if np.isnan(self.chart.at(spread, run.progress)).all():
            raise Halt(Status.BAD_PARAMETERS, NOTHING_VALID)
        extremes, self.resting = least_places(
            lambda places: gauge.costs(self.chart.at(places)), spread, True, run.progress
        )
        self.starts = np.unique(np.concatenate([spread, extremes]), axis=0)
        self.unpinched = gauge.readings(self.chart.at(self.starts))
        self.overall = Range().add(self.unpinched)
        self.segments = np.zeros((box.size, self.count, 2))

    def squeezed(self, places: Places, cells: list[_Cell]) -> Places:
        """A copy of the places in each cell, one after another."""
        copies = np.tile(places, (len(cells), 1, 1))
        for copy, cell in zip(copies, cells, strict=True):
            for k, segment in cell.items():
                copy[:, k] = (segment + copy[:, k]) / self.count
        return np.concatenate(copies)

    def pinch(
        self, cells: list[_Cell], outputs: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, "cells outputs 1+batches"], _Widths]:
        """The width in each cell, and over all of them and the unpinched places together.

        A search can only widen a cell, so it is needed only in the one that looks narrowest.
        """
        gauge, pool = self.gauge, self.starts
        searched: set[tuple[int, int]] = set()
        self.chart.known.clear()
        while True:
            readings = gauge.readings(self.chart.at(self.squeezed(pool, cells)))
            widths = np.array([Range().add(own).width for own in np.split(readings, len(cells))])
            best = _narrowest(widths)
            pending = sorted({(best[k], k) for k in outputs} - searched)
            if not pending:
                self.overall.add(readings)
                return widths, Range().add(self.unpinched).add(readings).width
            searched.update(pending)
            found = [self.extremes(cells[number], k, pool) for number, k in pending]
            pool = np.unique(np.concatenate([pool, *found]), axis=0)

    def pinch_together(
        self, alone: dict[int, Float[np.ndarray, "segments outputs 1+batches"]]
    ) -> Float[np.ndarray, "2 outputs 1+batches"]:
        """The width with several coordinates pinched at once, and the width that it is a share of.

        The best segments of a staircase's moments may contradict each other, so the strongest
        coordinate's is also tried with the middle ones of the rest.
        """
        best = np.stack([_narrowest(widths) for widths in alone.values()], axis=1)
        strongest = _narrowest(np.stack([np.fmin.reduce(widths) for widths in alone.values()]))
        modest = np.where(np.arange(len(alone)) == strongest[:, None], best, self.count // 2)
        choices, pair = np.stack([best, modest], axis=1), np.zeros((2, len(best), 1 + BATCHES))
        for choice in np.unique(choices, axis=0):
            own = np.flatnonzero((choices == choice).all(axis=(1, 2)))
            widths, whole = self.pinch([dict(zip(alone, row, strict=True)) for row in choice], own)
            pair[:, own] = np.fmin.reduce(widths)[own], whole[own]
        return pair

    def extremes(self, cell: _Cell, output: int, starts: Places) -> Places:
        def costs(places: Places) -> np.ndarray:
            return self.gauge.costs(self.chart.at(self.squeezed(places, [cell]))[:, [output]])

        found, resting = least_places(costs, starts, True, False)
        self.resting &= resting
        return found

    def values(self, places: Places) -> Float[np.ndarray, "n size"]:
        """What the coordinates stand for."""
        box = self.responses.box
        return box.values(box.settings(places).theta)

    def run(self, variables: dict[str, list[int]]) -> tuple[Status, Words, Gains]:
        size, outputs = self.responses.box.size, np.arange(len(self.gauge.outputs))
        singles: list[tuple[np.ndarray, _Widths]] = []
        # For each name, the width in its narrowest cell and the width that it is a share of.
        pairs: list[np.ndarray] = []

        def each_name() -> Iterator[None]:
            for k in range(size):
                cells = [{k: segment} for segment in range(self.count)]
                widths, whole = self.pinch(cells, outputs)
                singles.append((widths, whole))
                pairs.append(np.stack([np.fmin.reduce(widths), whole]))
                values = self.values(self.squeezed(self.starts, cells))[:, k]
                ends = Range().add(values.reshape(self.count, -1).T)
                self.segments[k] = np.column_stack([ends.low, ends.high])
                yield
            for coordinates in variables.values():
                pairs.append(self.pinch_together({k: singles[k][0] for k in coordinates}))
                yield

        total = size + len(variables)
        consume(each_name(), lambda: f"Pinching: {len(pairs)} of {total} done", self.progress)
        pinched, whole = np.transpose(pairs, (1, 2, 0, 3))
        overall, ratio = self.overall.width, pinched[..., 0] / whole[..., 0]
        noise = batch_error(0 * ratio, pinched[..., 1:] - ratio[..., None] * whole[..., 1:])
        # Another unknown's places may have shown that the box is wider than this one's do.
        missed = ratio * (overall[:, None, 0] - whole[..., 0])
        grain = self.gauge.grain * (ratio < 1)
        gains = Gains(
            indices=1 - ratio,
            errors=np.hypot(np.hypot(noise, missed), grain) / whole[..., 0],
            reductions=np.transpose([1 - w[..., 0] / of[:, 0] for w, of in singles], (2, 0, 1)),
            width=overall[:, 0],
            width_error=batch_error(overall[:, 0], overall[:, 1:]),
        )
        return *self.judge(gains, (*self.responses.box.labels, *variables)), gains

    def judge(self, gains: Gains, names: tuple[str, ...]) -> tuple[Status, Words]:
        """Blanks the indices that cannot be trusted, and says why."""
        gauge, outputs = self.gauge, self.gauge.outputs
        flat = gains.width <= ROUNDING * np.abs(self.overall.high[:, 0]).mean(axis=-1)
        wild = ~flat & gauge.wild()
        least = np.maximum(_CLEAR_OF_ERROR * gains.width_error, _CLEAR_OF_GRAIN * gauge.grain)
        lost = ~flat & ~wild & ~(gains.width >= least)
        empty = np.isnan(gains.indices[~flat]).any(axis=0)
        for part in gains[:3]:
            part[flat | wild | lost] = np.nan
        gains.width[wild] = gains.width_error[wild] = np.nan
        notes = (*about(outputs, wild, _WILD), *about(outputs, lost, _LOST))
        if isinstance(gauge, FailureRange) and flat.all():
            samples = self.responses.samples
            count = round(self.overall.high[0, 0, 0] * samples)
            notes += (_NO_FAILURE.format(count=count, samples=samples),)
        else:
            notes += about(outputs, flat, _NO_WIDTH)
        if wild.any() or lost.any() or flat.all():
            return Status.UNRESOLVED, Words(" ".join(notes))
        warnings = (
            *notes,
            *about(names, empty, "Pinching {} left no valid distribution, and so no index."),
            *[STILL_IMPROVING] * (not self.resting),
        )
        box = self.responses.box
        remarks = (
            "The widths are inner estimates.",
            *about(
                box.labels,
                self.uneven(),
                "The segments of {} are equal shares of what is possible given the other "
                "unknowns, not equal steps of value.",
            ),
            *fuzzy_remarks(box.inputs),
        )
        return Status.OK, Words("", warnings, remarks)

    def uneven(self) -> Bool[np.ndarray, " size"]:
        """Which unknowns are not a straight function of their own coordinate."""
        values = self.values(self.starts)
        ends = Range().add(values)
        misfit = np.abs(values - ends.low - self.starts * (ends.high - ends.low))
        return (misfit > 1e-3 * (ends.high - ends.low)).any(axis=0)
