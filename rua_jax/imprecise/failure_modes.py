"""How a system fails: how often, how badly, in which ways and where (Kitahara 2022, 4.4).

A census gives each value of the unknowns samples of its own, and yields the counts and the points
near failure. A search on shared samples picks the extremes, which are then estimated afresh.
"""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from rua_jax.display import Blocks, Plots
from rua_jax.errors import fraction, one_of, whole_number
from rua_jax.execution.provenance import stamped
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.imprecise.box import Box, Places, filling, refuse_random_sets
from rua_jax.imprecise.compass import climbs
from rua_jax.imprecise.faults import NOTHING_VALID, Halt, refuse_tracing
from rua_jax.imprecise.near_failure import Nearest, NearFailure
from rua_jax.imprecise.noise import HEAVY_FOR_MEAN, tail_weight
from rua_jax.imprecise.reported import Worded, Words, about, fuzzy_remarks, short_table
from rua_jax.imprecise.responses import (
    STILL_IMPROVING,
    Chart,
    Responses,
    Values,
    consume,
    failure_score,
    least_places,
)
from rua_jax.imprecise.rows import join
from rua_jax.kernels.random import substream
from rua_jax.reliability.binomial import count_interval
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.outcome import FEW_FAILURES
from rua_jax.reliability.system import CutSets, System, limit_state, stated_cut_sets
from rua_jax.result import Status, conclude
from rua_jax.tracing import Key, as_stream
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample

Pair = tuple[float, float]
_SAMPLES, _SAMPLES_IF_PRECISE = 10_000, 100_000
# The tail of the shortfall is judged on the deepest tenth of the failures, if there are this many.
_FAILURES_TO_JUDGE = 100


class _Tally(NamedTuple):
    """At each of some places. The last of `failures` is the system's."""

    failures: Float[np.ndarray, "places components+1"]
    severity: Float[np.ndarray, "places components"]
    severity_error: Float[np.ndarray, "places components"]
    tail_weight: Float[np.ndarray, "places components"]


class FailureModes(Worded):
    """`pf` is the system's range, and `components` holds the range of each. All are inner ones.

    `counts` says in how many of `trials` samples exactly each set of components failed.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    # The least and greatest number of failures among `samples`: by component, then the system's.
    failures: Float[np.ndarray, "components+1 2"]
    samples: int
    severities: Float[np.ndarray, "components 2"]
    modes: tuple[tuple[tuple[str, ...], int], ...] = eqx.field(static=True)
    trials: int
    near_failure: dict[str, NearFailure]

    @property
    def pf(self) -> Pair:
        """The least and greatest failure probability of the system."""
        return _pair(self.failures[-1] / self.samples)

    @property
    def components(self) -> dict[str, Pair]:
        """The least and greatest failure probability of each component."""
        return {name: _pair(self.failures[k] / self.samples) for k, name in enumerate(self.names)}

    @property
    def severity(self) -> dict[str, float]:
        """The greatest E[max(-g, 0)] of each component, in its own units."""
        return dict(zip(self.names, self.severities[:, 0].tolist(), strict=True))

    @property
    def severity_error(self) -> dict[str, float]:
        """The standard errors of `severity`."""
        return dict(zip(self.names, self.severities[:, 1].tolist(), strict=True))

    @property
    def counts(self) -> dict[tuple[str, ...], int]:
        """The commonest first."""
        return dict(self.modes)

    def interval(self, level: float = 0.95, component: str | None = None) -> Pair:
        """The range of pf, each end moved out by its sampling error. By default, the system's."""
        level = fraction("level", level)
        k = (
            -1
            if component is None
            else self.names.index(one_of("component", component, self.names))
        )
        if not self.ok:
            return math.nan, math.nan
        low, high = count_interval(self.failures[k], self.samples, level, "clopper-pearson")
        return float(low[0]), float(high[1])

    def _plots(self) -> Plots:
        from rua_jax.imprecise.plots import plot_failure_modes

        return {"modes": lambda: plot_failure_modes(self)}

    def _blocks(self) -> Blocks:
        def chances(pf: Pair, component: str | None) -> tuple[str, ...]:
            return tuple(f"{p:.4g}" for p in (*pf, self.interval(0.95, component)[1]))

        rows = [("system", *chances(self.pf, None), "", "")] * (len(self.names) > 1)
        for (name, pf), (depth, error) in zip(
            self.components.items(), self.severities, strict=True
        ):
            rows.append((name, *chances(pf, name), f"{depth:.4g}", f"{error:.2g}"))
        modes = [(" & ".join(m), f"{n:,}", f"{n / self.trials:.3g}") for m, n in self.modes]
        ranges = short_table(
            [("", "lower pf", "upper pf", "95 % limit", "severity", "error"), *rows]
        )
        return ranges + ["", *short_table([("failed", "count", "share"), *modes])] * bool(modes)


def _pair(ends: np.ndarray) -> Pair:
    return float(ends[0]), float(ends[1])


@stoppable
def failure_modes(
    g: Callable[[Sample], Any] | System,
    inputs: Inputs,
    *,
    draws: int = 500,
    samples: int | None = None,
    search: str = "optimize",
    nearest: int = 500,
    likeliest: int = 25,
    key: Key = 0,
    throw: bool = True,
    progress: bool | None = None,
) -> FailureModes:
    """Each component's range of pf and severity, counts by mode, and likely points near failure.

    It runs `samples` (by default 10,000, or 100,000 if nothing is unknown) at up to `draws` values
    of the unknowns. Unless `search="sample"`, the extremes are then optimised. Of each
    component's `nearest` safe samples, the `likeliest` are handed back.
    """
    refuse_tracing("failure_modes")
    inputs = current_inputs(inputs, bounding=True)
    refuse_random_sets(inputs, "failure_modes")
    box, draws = Box(inputs), whole_number("draws", draws, 1)
    default = _SAMPLES if box.size else _SAMPLES_IF_PRECISE
    samples = whole_number("samples", default if samples is None else samples, 2)
    climb = climbs(search)
    likeliest = whole_number("likeliest", likeliest, 1)
    nearest = whole_number("nearest", nearest, likeliest)
    system, run = limit_state(g, inputs), Run(as_stream(key), True, progress)
    names = system.cut_sets.components
    responses = Responses(system.model, box, samples, finite=False)
    try:
        with np.errstate(all="ignore"):
            result = _study(responses, system.cut_sets, run, draws, climb, nearest, likeliest)
    except Halt as halt:
        blank = np.full((len(names) + 1, 2), np.nan)
        ending = int(halt.status), responses.calls, Words(halt.problem)
        result = FailureModes(*ending, names, blank, samples, blank[1:], (), 0, {})
    settings: dict[str, Any] = {"draws": draws, "samples": samples, "search": search}
    settings |= {"nearest": nearest, "likeliest": likeliest, "cut_sets": stated_cut_sets(g)}
    return conclude(stamped(result, "failure_modes", key, **settings), throw)


def _with_system(cut_sets: CutSets, values: Values) -> Values:
    return np.concatenate([values, cut_sets.margin(values.swapaxes(1, 2))[:, None]], axis=1)  # type: ignore[index]


def _tally(cut_sets: CutSets, values: Values) -> _Tally:
    failures = np.count_nonzero(_with_system(cut_sets, values) <= 0, axis=-1)
    shortfall, samples = np.maximum(-values, 0.0), values.shape[-1]
    severity, weights = shortfall.mean(axis=-1), np.zeros(values.shape[:2])
    spread = np.where(severity > 0, severity * (shortfall / severity[..., None]).std(axis=-1), 0.0)
    for at in zip(*np.nonzero(failures[:, :-1] >= _FAILURES_TO_JUDGE), strict=True):
        weights[at] = tail_weight(shortfall[at], min(failures[at] // 10, math.isqrt(samples)))
    return _Tally(failures, severity, spread / math.sqrt(samples - 1), weights)


def _count_modes(values: Values) -> dict[bytes, int]:
    """Each mode is named by the packed bits of its failed components."""
    failed = (values <= 0).swapaxes(1, 2)
    bits = np.ascontiguousarray(np.packbits(failed[failed.any(axis=-1)], axis=-1))
    modes, counts = np.unique(bits.view(f"V{bits.shape[1]}"), return_counts=True)
    return dict(zip(modes.tolist(), counts.tolist(), strict=True))


def _search(
    responses: Responses, cut_sets: CutSets, run: Run, starts: Places, climb: bool
) -> tuple[Places, bool]:
    def summarise(values: Values) -> np.ndarray:
        scores = failure_score(_with_system(cut_sets, values))
        severity = np.maximum(-values, 0.0).mean(axis=-1)
        depth = np.where(severity > 0, severity, -values.min(axis=-1))
        return np.concatenate([scores, -scores, -depth], axis=1)

    chart = Chart(responses, run.stream, summarise, (3 * responses.outputs + 2,))
    chart.at(starts, run.progress)
    places, resting = least_places(chart.at, starts, climb, run.progress)
    return np.unique(places, axis=0), resting


def _study(
    responses: Responses,
    cut_sets: CutSets,
    run: Run,
    draws: int,
    climb: bool,
    nearest: int,
    likeliest: int,
) -> FailureModes:
    box, names = responses.box, cut_sets.components
    places = filling(substream(run.stream, -1), box.size, draws if box.size else 1)
    census = substream(run.stream, -2) if box.size else run.stream
    counts: collections.Counter[bytes] = collections.Counter()
    counted: list[int] = []
    near, tallies = Nearest(len(names), nearest), []

    def take_census() -> Iterator[None]:
        for numbers, values in responses.read(places, census, shared=False):
            counts.update(_count_modes(values))
            near.add(numbers, values)
            counted.extend(numbers)
            if not box.size:
                tallies.append(_tally(cut_sets, values))
            yield

    consume(take_census(), lambda: f"Failure modes: {responses.calls:,} calls", run.progress)
    if not counted:
        raise Halt(Status.BAD_PARAMETERS, NOTHING_VALID)
    resting = True
    if box.size:
        # One place from the census makes sure of a valid start.
        starts = np.concatenate([box.spread(substream(run.stream, -1), draws), places[counted[:1]]])
        extremes, resting = _search(responses, cut_sets, run.part(-3), starts, climb)
        tallies = [_tally(cut_sets, values) for _, values in responses.read(extremes, run.stream)]
    tally = join(tallies)
    worst = tally.severity.argmax(axis=0), np.arange(len(names))
    severities = np.stack([tally.severity[worst], tally.severity_error[worst]], axis=1)
    wild = (tally.tail_weight[worst] > HEAVY_FOR_MEAN) & np.isfinite(severities[:, 0])
    failures = np.stack([tally.failures.min(axis=0), tally.failures.max(axis=0)], axis=1)

    def members(mode: bytes) -> tuple[str, ...]:
        return tuple(names[k] for k in np.unpackbits(np.frombuffer(mode, np.uint8)).nonzero()[0])

    points = near.likeliest(responses, places, census, likeliest)
    return FailureModes(
        code=int(Status.OK),
        calls=responses.calls,
        words=_words(responses, names, failures[:, 1], wild, resting),
        names=names,
        failures=failures,
        samples=responses.samples,
        severities=np.where(wild[:, None], np.nan, severities),
        modes=tuple((members(mode), count) for mode, count in counts.most_common()),
        trials=len(counted) * responses.samples,
        near_failure=dict(zip(names, points, strict=True)),
    )


def _words(
    responses: Responses, names: tuple[str, ...], most: np.ndarray, wild: np.ndarray, resting: bool
) -> Words:
    box = responses.box
    few = (most < FEW_FAILURES) & (joint.dimension(box.inputs) > 0)
    few[-1] &= len(names) > 1
    warnings = (
        *about(
            names,
            wild,
            "The severity of {} is left as NaN: it rests on a few extreme samples, and may be "
            "infinite.",
        ),
        *about(
            (*names, "the system"),
            few,
            f"Fewer than {FEW_FAILURES} of {responses.samples:,} samples failed for {{}}, even at "
            "worst, so pf and severity are not resolved there. Use the limit of pf, or raise "
            "samples.",
        ),
        *[STILL_IMPROVING] * (not resting),
    )
    remark = (
        "The ranges and severities are inner estimates: the true ones may reach further."
        if box.size
        else "Nothing is unknown, so each range is one value."
    )
    return Words("", warnings, (remark, *fuzzy_remarks(box.inputs)))
