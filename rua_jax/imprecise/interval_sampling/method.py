"""`IntervalMonteCarlo`: its options, and the order of its work."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from rua_jax.errors import InputError, whole_number
from rua_jax.execution.driver import loop, when
from rua_jax.imprecise.box import Box, random_sets
from rua_jax.imprecise.double_loop import DoubleLoop
from rua_jax.imprecise.ends import EstimatedBounds, fields, settle, swap_if
from rua_jax.imprecise.faults import describe_nan
from rua_jax.imprecise.interval_sampling.estimates import by_levels, count
from rua_jax.imprecise.interval_sampling.extreme import GREATEST, LEAST, ExtremeMargin, Search
from rua_jax.imprecise.nearby import LEVELS
from rua_jax.imprecise.outcome import BoundsMethod, FailureBounds
from rua_jax.imprecise.rows import take
from rua_jax.imprecise.survey import problem_at
from rua_jax.kernels.compiling import filter_jit
from rua_jax.reliability.estimate import Estimate, Run, standard_points
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.problem import Points, component_scales
from rua_jax.reliability.subset import SubsetSimulation
from rua_jax.reliability.system import limit_state
from rua_jax.result import Status
from rua_jax.tracing import arrays, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.moment_sets import Moments
from rua_jax.variables.parameters import Interval
from rua_jax.variables.staircase import Staircase

_MOST_UNKNOWNS = 64
_DEFAULT_SAMPLES, _FEW_COUNTED = 100_000, 50
_ANCHORS_TRIED, _PILOT_SAMPLES = 512, 256

_Ends = TypeVar("_Ends", bound=tuple[Estimate, ...])


class IntervalBounds(EstimatedBounds):
    """The result of `IntervalMonteCarlo`."""

    widened: tuple[str, ...] = eqx.field(static=True)

    def _problem(self) -> str:
        if self.status != Status.NOT_CONVERGED:
            return super()._problem()
        return (
            "A deeper search of the unknowns changed the verdict on too many samples, so these "
            "bounds may not enclose. g has narrow peaks or many valleys in them: raise effort."
        )

    def _remarks(self) -> list[str]:
        note = f"{', '.join(self.widened)}: every distribution with the staircase's moments counts."
        return super()._remarks() + [note] * bool(self.widened and self._finished())


class IntervalMonteCarlo(BoundsMethod):
    """Counts the samples that fail for every value of the unknowns, and those that fail for some.

    It counts `samples` (by default 100,000), and goes on by subset simulation to a bound that is
    too rare to count. An `inner` of `MonteCarlo` or `SubsetSimulation` does only the one. `effort`
    multiplies the search that each sample gets.
    """

    inner: MonteCarlo | SubsetSimulation | None = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    effort: int = eqx.field(static=True)

    def __init__(
        self,
        inner: MonteCarlo | SubsetSimulation | None = None,
        *,
        samples: int | None = None,
        effort: int = 1,
    ) -> None:
        if not isinstance(inner, MonteCarlo | SubsetSimulation | None):
            raise InputError(f"inner must be a MonteCarlo or a SubsetSimulation, not {inner!r}.")
        if isinstance(inner, MonteCarlo) and (inner.target_cov or inner.target_pf):
            raise InputError("IntervalMonteCarlo does not stop early: give inner only samples.")
        if inner is not None and samples is not None:
            raise InputError("Give samples to inner or to IntervalMonteCarlo, not to both.")
        default = inner.samples if inner else _DEFAULT_SAMPLES
        self.samples = default if samples is None else whole_number("samples", samples, 1)
        self.inner, self.effort = inner, whole_number("effort", effort, 1)

    def _check(self, g: Any, inputs: Inputs) -> None:
        if (size := Box(inputs).size) > _MOST_UNKNOWNS + 3 * len(_open_staircases(inputs)):
            raise InputError(
                f"IntervalMonteCarlo searches up to {_MOST_UNKNOWNS} unknowns, not {size}."
            )
        if not joint.dimension(inputs):
            raise InputError("No input is random, so there is nothing to sample. Use DoubleLoop().")

    def _run(self, g: Any, inputs: Inputs, run: Run) -> FailureBounds:
        if not Box(inputs).size:
            chosen = self.inner is None and self.samples != _DEFAULT_SAMPLES
            inner = MonteCarlo(self.samples) if chosen else self.inner
            return DoubleLoop(inner)._run(g, inputs, run)
        search, possible = _search(g, _as_random_sets(inputs), self.effort, run.part(-7))
        ends = _ends(self, search, run)
        nan_count = sum(end.nans.total * end.nan_matters for end in ends)
        return IntervalBounds(
            **fields(
                settle(*swap_if(~ends[0].bound_only & (ends[0].pf > ends[1].pf), ends)),
                (~possible, Status.BAD_PARAMETERS),
                ((nan_count > 0) & run.strict, Status.NOT_A_NUMBER),
            ),
            calls=ends[0].calls + ends[1].calls + _pilot_size(search),
            enclosing=True,
            nan_count=nan_count,
            inner=self.inner or LEVELS,
            nan_example="" if tracing() or not nan_count else _example(search, ends, run),
            widened=tuple(_open_staircases(inputs)),
        )


def _open_staircases(inputs: Inputs) -> dict[str, Staircase]:
    """Those with a wide moment. Nataf's model needs a family, so its variables stay as they are."""
    paired = {name for pair in inputs.correlation.pairs for name in pair}

    def wide(moment: Any) -> bool:
        return moment is None or (isinstance(moment, Interval) and any(moment._wide()))

    return {
        name: variable
        for name, variable in inputs.items()
        if isinstance(variable, Staircase) and name not in paired
        if any(wide(variable.parameters.get(key)) for key in variable._unknown_moments())
    }


def _as_random_sets(inputs: Inputs) -> Inputs:
    """Moments enclose a staircase's family, and need no solve at each place that is tried."""
    variables = dict(inputs.items())
    for name, staircase in _open_staircases(inputs).items():
        p = dict(staircase.parameters)
        p.setdefault("mean", Interval(p["low"], p["high"]))
        p.setdefault("variance", Interval(0.0, (p["high"] - p["low"]) ** 2 / 4))
        if isinstance(p["variance"], Interval) and p["variance"].low <= 0:
            p = {key: p[key] for key in ("low", "high", "mean")} | {
                "variance": Interval(0.0, p["variance"].high)
            }
        variables[name] = Moments(**p)
    inputs = inputs._changed(variables=tuple(variables.values()))
    variables |= {name: variable._resolved() for name, variable in random_sets(inputs).items()}
    return inputs._changed(variables=tuple(variables.values()))


def _pilot_size(search: Search) -> int:
    return _PILOT_SAMPLES * (len(search.scales) > 1)


@filter_jit
def _pilot(search: Search, points: Points) -> Any:
    return jax.vmap(lambda u: search.margins(u, search.anchor)[0])(points)


def _search(g: Any, inputs: Inputs, effort: int, run: Run) -> tuple[Search, Any]:
    """The search, and whether any place is valid."""
    xp, model, box = arrays(), limit_state(g, inputs), Box(inputs)
    places = box.spread(run.stream, _ANCHORS_TRIED)
    valid = xp.asarray(box.settings(places).valid)
    anchor, scales = xp.asarray(places)[valid.argmax()], np.ones(len(model.cut_sets.components))
    search = Search(model, box, anchor, scales, np.asarray(effort))
    if _pilot_size(search):
        points = standard_points(ExtremeMargin(search, LEAST, True), run.stream, _PILOT_SAMPLES)
        scales = xp.asarray(component_scales(xp.asarray(_pilot(search, points))))
    return Search(model, box, anchor, scales, search.effort), valid.any()


def _persist(attempt: Callable[[Search], _Ends], search: Search) -> _Ends:
    """Once more with a deeper search, if the check finds the first too shallow."""

    def shallow(state: tuple) -> Any:
        codes = arrays().stack([end.code for end in state[1]])
        return (state[0] < 2) & (codes == int(Status.NOT_CONVERGED)).any()

    def again(state: tuple) -> tuple:
        ends = zip(attempt(search.deeper()), state[1], strict=True)
        return state[0] + 1, tuple(new._replace(calls=new.calls + old.calls) for new, old in ends)

    return loop(shallow, again, (np.int64(1), attempt(search)))[1]


def _ends(method: IntervalMonteCarlo, search: Search, run: Run) -> tuple[Estimate, Estimate]:
    def rare(sign: float, levels: SubsetSimulation) -> Estimate:
        return _persist(lambda each: (by_levels(each, sign, levels, run),), search)[0]

    if isinstance(method.inner, SubsetSimulation):
        return rare(GREATEST, method.inner), rare(LEAST, method.inner)
    counted = _persist(lambda each: count(each, method.samples, run), search)
    if method.inner is not None:
        return counted
    broken = (counted[1].nans.total > 0) & run.strict

    def refined(end: Estimate, sign: float, wanted: Any) -> Estimate:
        def go_on() -> Estimate:
            """Where the levels cannot be trusted, the count and its wide interval still can."""
            found = rare(sign, LEVELS)
            sound = (found.code == int(Status.OK)) & (found.cov < 1) & ~_undercuts(found, end)
            return when(sound, lambda: found, end)._replace(
                calls=end.calls + found.calls,
                nans=end.nans.plus(found.nans),
                nan_matters=end.nan_matters | found.nan_matters,
            )

        return when(wanted & (end.failures < _FEW_COUNTED) & ~broken, go_on, end)

    upper = refined(counted[1], LEAST, True)
    return refined(counted[0], GREATEST, upper.pf > 0), upper


def _undercuts(found: Estimate, counted: Estimate) -> Any:
    """Whether more failures were counted than the levels can explain, having missed a region."""
    expected = found.pf * arrays().exp(3 * found.cov) * counted.trials
    return counted.failures > expected + 4 * arrays().sqrt(expected)


@filter_jit
def _nan_place(search: Search, u: Any) -> Any:
    least, greatest = (search.deeper().extreme(u, sign) for sign in (LEAST, GREATEST))
    return arrays().where(least.met_nan, least.nan_place, greatest.nan_place)


def _example(search: Search, ends: tuple[Estimate, Estimate], run: Run) -> str:
    nans = ends[1].nans.plus(ends[0].nans)
    setting = take(search.box.settings(np.asarray(_nan_place(search, nans.u))[None]), 0)
    return describe_nan(problem_at(search.g, search.box.inputs, setting), nans, run)
