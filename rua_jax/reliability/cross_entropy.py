"""Cross-entropy importance sampling with a mixture of normals."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from rua_jax.errors import whole_number
from rua_jax.execution.driver import drive_saved, when
from rua_jax.execution.resuming.journal import Work
from rua_jax.kernels import mixture, random
from rua_jax.kernels.mixture import Mixture
from rua_jax.kernels.random import Stream
from rua_jax.reliability import weighting
from rua_jax.reliability.chains import AT_MOST_ZERO, next_limit, scaled_margin
from rua_jax.reliability.estimate import Estimate, Method, Run, blank
from rua_jax.reliability.problem import Problem, component_scales
from rua_jax.reliability.scouting import OVERLOOKED, cross_check, unchecked_remarks
from rua_jax.reliability.weighting import UNEVEN_WEIGHTS
from rua_jax.result import Status
from rua_jax.tracing import arrays

_ELITE = 0.1


class CrossEntropy(Method):
    """Moves a mixture of `components` normals towards failure, with `samples` samples a level.

    A last, fresh set of samples gives the estimate.
    """

    samples: int = eqx.field(static=True)
    components: int = eqx.field(static=True)
    max_levels: int = eqx.field(static=True)

    _advice: ClassVar[dict[Status, str]] = {
        Status.UNRESOLVED: UNEVEN_WEIGHTS,
        Status.MISSED_REGION: OVERLOOKED,
        Status.STAGE_LIMIT: "The levels ended before they reached failure: g may never fail, or be "
        "flat, or have too many inputs. Use the default method, or raise max_levels or samples.",
    }

    def __init__(self, samples: int = 10_000, *, components: int = 8, max_levels: int = 30) -> None:
        self.samples = whole_number("samples", samples, 20)
        self.components = whole_number("components", components, 1)
        self.max_levels = whole_number("max_levels", max_levels, 1)

    def _remarks(self, estimate: Estimate) -> list[str]:
        return unchecked_remarks(estimate)

    def _run(self, problem: Problem, run: Run) -> Estimate:
        state = drive_saved(
            lambda state: (
                ~state.arrived & (state.probability > 0) & (state.levels < self.max_levels)
            ),
            lambda state: step(self, problem, state),
            lambda: init(self, problem, run.part(0).stream),
            lambda state: (
                f"Cross entropy: level {state.levels}, probability {state.probability:.1e}"
            ),
            run.progress,
            Work("cross entropy", (self, problem, run)),
        )
        density = mixture.defended(state.density)
        plain = state.arrived & (state.levels == 1)
        found = weighting.integrate(problem, density, self.samples, run.part(1), plain)
        found = cross_check(problem, run.part(2), self.samples, found)
        # Failures that the last samples meet still give a fair estimate, however the levels ended.
        lost = ~state.arrived & (found.code == int(Status.UNRESOLVED)) & ~found.nan_matters
        bound = blank(problem)._replace(
            code=np.int64(Status.STAGE_LIMIT),
            pf=state.bound,
            cov=np.float64(0),
            bound_only=np.True_,
        )
        return when(lost, lambda: bound, found)._replace(
            calls=found.calls + state.levels * self.samples
        )


class State(NamedTuple):
    """`probability` is that of the last level, and `bound` the least that was measured well."""

    density: Mixture
    scales: Any
    probability: Any
    bound: Any
    arrived: Any
    levels: Any
    stream: Stream


def init(method: CrossEntropy, problem: Problem, stream: Stream) -> State:
    shape = method.components, problem.dimension
    standard = Mixture(
        np.full(method.components, 1 / method.components), np.zeros(shape), np.ones(shape)
    )
    scales, one = np.ones(len(problem.cut_sets.components)), np.float64(1)
    return State(standard, scales, one, one, np.False_, np.int64(0), stream)


def step(method: CrossEntropy, problem: Problem, state: State) -> State:
    xp = arrays()
    drawing, seeding = xp.asarray(random.substream(state.stream, 2 * state.levels + np.arange(2)))
    batch = weighting.draw(problem, mixture.defended(state.density), drawing, method.samples)
    scales = when(state.levels == 0, lambda: component_scales(batch.margins), state.scales)
    margins = scaled_margin(problem, batch.margins, scales)
    limit = next_limit(margins, round(_ELITE * method.samples))
    weights = xp.where(margins < limit, batch.weights, 0.0)
    probability, error = weights.mean(), weights.std() / np.sqrt(method.samples)

    common = (state.levels == 0) & (limit == AT_MOST_ZERO)

    def fit() -> Mixture:
        start = mixture.scatter(seeding, batch.points, weights, method.components)
        return mixture.refit(start, batch.points, weights)

    return State(
        density=when((probability > 0) & ~common, fit, state.density),
        scales=scales,
        probability=probability,
        bound=xp.where(
            error < probability / 4, xp.minimum(state.bound, probability + 3 * error), state.bound
        ),
        arrived=limit == AT_MOST_ZERO,
        levels=state.levels + 1,
        stream=state.stream,
    )
