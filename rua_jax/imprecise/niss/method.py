"""`NISS`: its options, and the order of its work."""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from rua_jax.errors import InputError, fraction, one_of, whole_number
from rua_jax.execution.chunks import chunk_size
from rua_jax.imprecise.box import Box, refuse_random_sets
from rua_jax.imprecise.faults import Halt, refuse_tracing
from rua_jax.imprecise.niss import verdict
from rua_jax.imprecise.niss.components import NODES, Expansion, expand, lines, lobatto
from rua_jax.imprecise.niss.density import Factor, factors
from rua_jax.imprecise.niss.extremes import Effort, Extreme, find_extreme, grow
from rua_jax.imprecise.niss.outcome import NISSBounds
from rua_jax.imprecise.niss.samples import Reach, Weighted, probe
from rua_jax.imprecise.niss.simulation import Point, Simulator
from rua_jax.imprecise.outcome import BoundsMethod
from rua_jax.imprecise.rows import take
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.outcome import FEW_FAILURES
from rua_jax.reliability.system import limit_state
from rua_jax.result import Status
from rua_jax.variables.inputs import Inputs

# The tables of pairs grow with the square of this.
_MOST_UNKNOWNS = 64
_DEFAULT_GROWTH, _DEFAULT_DEFENCE = 20, 0.5
# A sample for one step of a search starts at this fraction of the first.
_STEP_DIVISOR = 2
# Beyond this share, the shape of the possible region would pass for an effect on pf.
_MOST_IMPOSSIBLE = 1e-3


class NISS(BoundsMethod):
    """Bounds, component functions and sensitivity indices from a few reused samples.

    The `"hybrid"` form reweights for the distributions' unknowns and samples the intervals.
    `"local"` only reweights, and `"global"` samples every unknown. Each sample grows, up to
    `max_samples`, until the bounds reach `target_cov`. An estimate that is out by more than
    `tolerance`, beyond its noise, fails the truncation check. A share `defensive` of the draws,
    by default 0.5, comes from members other than the reference.
    """

    samples: int = eqx.field(static=True)
    form: str = eqx.field(static=True)
    target_cov: float = eqx.field(static=True)
    max_samples: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    defensive: float | None = eqx.field(static=True)

    def __init__(
        self,
        samples: int = 100_000,
        *,
        form: str = "hybrid",
        target_cov: float = 0.025,
        max_samples: int | None = None,
        tolerance: float = 0.1,
        defensive: float | None = None,
    ) -> None:
        self.samples = whole_number("samples", samples, 1000)
        self.form = one_of("form", form, ("hybrid", "local", "global"))
        self.target_cov = fraction("target_cov", target_cov)
        most = _DEFAULT_GROWTH * self.samples if max_samples is None else max_samples
        self.max_samples = whole_number("max_samples", most, self.samples)
        self.tolerance = fraction("tolerance", tolerance)
        if defensive is not None and form == "global":
            raise InputError('defensive has no effect with form="global", which uses no weights.')
        self.defensive = None if defensive is None else fraction("defensive", defensive, ends=True)

    def _factors(self, box: Box) -> tuple[Factor, ...]:
        return () if self.form == "global" else factors(box)

    def _check(self, g: Any, inputs: Inputs) -> None:
        refuse_tracing("NISS")
        refuse_random_sets(inputs, "NISS")
        box = Box(inputs)
        if box.size > _MOST_UNKNOWNS:
            raise InputError(
                f"NISS takes up to {_MOST_UNKNOWNS} unknowns, not {box.size}. Use DoubleLoop()."
            )
        reweighted = {k for factor in self._factors(box) for k in factor.coordinates}
        intervals = [label for k, label in enumerate(box.labels) if k not in reweighted]
        if self.defensive is not None and not reweighted:
            raise InputError("defensive applies to p-boxes, and only intervals are unknown here.")
        if self.form == "local" and intervals:
            raise InputError(
                f'{intervals[0]} has no density to reweight. Use NISS(form="hybrid"), the default.'
            )

    def _run(self, g: Any, inputs: Inputs, run: Run) -> NISSBounds:
        box, least = Box(inputs), math.ceil(self.samples / _STEP_DIVISOR)
        simulator = Simulator(
            limit_state(g, inputs),
            box,
            self._factors(box),
            chunk_size(least),
            run.stream,
            run.strict,
        )
        defensive = _DEFAULT_DEFENCE if self.defensive is None else self.defensive
        most = self.max_samples // simulator.chunk * simulator.chunk
        effort = Effort(least, most, self.target_cov, self.tolerance, defensive, run.progress)
        try:
            return _bounds(simulator, effort, self.samples)
        except Halt as halt:
            return _result(simulator, halt.status, halt.problem)


def _first_sample(simulator: Simulator, effort: Effort) -> tuple[Weighted, Reach]:
    plan = simulator.plan(simulator.centre, roam=1.0, defensive=effort.defensive)
    sample, reach = Weighted(simulator, plan), probe(simulator, plan)

    def shortfall() -> float:
        thin = reach.degenerate_share(sample.size) > verdict.DEGENERATE_SHARE
        # The reference itself may be all but safe, so the failures of every member count.
        return max(sample.share().cov / effort.target_cov, 2.0 * thin)

    grow(sample, shortfall, effort, "first sample")
    return sample, reach


def _bounds(simulator: Simulator, effort: Effort, samples: int) -> NISSBounds:
    first, reach = _first_sample(simulator, effort._replace(least=samples))
    if simulator.box.size and first.failures >= FEW_FAILURES:
        extremes = [find_extreme(first, side, effort) for side in (-1.0, 1.0)]
        # Where pf hardly varies, noise can put the two runs out of order.
        extremes.sort(key=lambda extreme: extreme.direct.share().pf)
    else:
        extremes = [Extreme(simulator.centre, first)] * 2
    expansions = (_blank(simulator.box.size),) * 2
    if first.size >= (1 - _MOST_IMPOSSIBLE) * first.calls:
        expansions = expand(first, np.stack([extreme.place for extreme in extremes]))
    status, problem = next(verdict.faults(first, reach, extremes, effort), (Status.OK, ""))
    cautions = [] if status else list(verdict.cautions(simulator, reach, extremes, effort))
    lower, upper = (extreme.direct.share() for extreme in extremes)
    return _result(
        simulator,
        status,
        problem,
        lower=lower.pf if verdict.resolved(extremes[0], effort) else 0.0,
        upper=upper.pf,
        lower_error=lower.error,
        upper_error=upper.error,
        at_lower=_theta(simulator, extremes[0].place),
        at_upper=_theta(simulator, extremes[1].place),
        failures=np.array([extreme.direct.failures for extreme in extremes]),
        samples=np.array([extreme.direct.size for extreme in extremes]),
        expansion=expansions[0],
        expansion_errors=expansions[1],
        cautions=tuple(cautions),
        notes=tuple(verdict.notes(simulator, reach, extremes, expansions, effort)),
    )


def _theta(simulator: Simulator, place: Point) -> dict[str, Any]:
    return take(simulator.settings(place[None]).theta, 0)


def _physical_grid(simulator: Simulator) -> np.ndarray:
    """Each unknown's values at the nodes, with the others at the reference."""
    grid = np.tile(lobatto()[0], (simulator.box.size, 1))
    physical = np.empty_like(grid)
    for k in range(len(grid)):
        theta = simulator.settings(lines(simulator.centre, (k,), grid)).theta
        physical[k] = simulator.box.values(theta)[:, k]
    return physical


def _blank(size: int) -> Expansion:
    pairs = math.comb(size, 2)
    shapes = (), (size, NODES), (pairs, NODES, NODES), (size + pairs,), (2,)
    return Expansion(*(np.full(shape, np.nan) for shape in shapes))


def _result(simulator: Simulator, status: Status, problem: str, **found: Any) -> NISSBounds:
    """What was not `found` is NaN."""
    blank, reference = _blank(simulator.box.size), _theta(simulator, simulator.centre)
    nowhere = jax.tree.map(lambda value: value * np.nan, reference)
    missing: dict[str, Any] = {
        **dict.fromkeys(("lower", "upper", "lower_error", "upper_error"), np.nan),
        **dict.fromkeys(("at_lower", "at_upper"), nowhere),
        **dict.fromkeys(("failures", "samples"), np.zeros(2, int)),
        **dict.fromkeys(("expansion", "expansion_errors"), blank),
        **dict.fromkeys(("cautions", "notes"), ()),
    }
    return NISSBounds(
        code=int(status),
        calls=simulator.calls,
        enclosing=False,
        reference=reference,
        grid=_physical_grid(simulator),
        labels=simulator.box.labels,
        problem=problem,
        **missing | found,
    )
