"""`MomentLP`: checking the problem, choosing how to get its fragility, and gathering the bounds."""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rua_jax.errors import InputError, fraction, whole_number
from rua_jax.execution.driver import drive
from rua_jax.execution.model import Model
from rua_jax.imprecise.faults import Halt, nan_rule, refuse_tracing
from rua_jax.imprecise.moment_lp.conditional import ConditionalFailure
from rua_jax.imprecise.moment_lp.outcome import MomentBounds
from rua_jax.imprecise.moment_lp.search import Extreme, Search, Variable, starting_points
from rua_jax.imprecise.moment_lp.surface import (
    Averaged,
    Estimated,
    Indicator,
    Supplied,
    Surface,
)
from rua_jax.imprecise.moment_lp.verdict import Judge
from rua_jax.imprecise.outcome import BoundsMethod
from rua_jax.kernels.moment_limits import Limits, witness
from rua_jax.kernels.moment_programme import LOWER, UPPER, Unsolved, fully_swept
from rua_jax.reliability.estimate import Method, Run
from rua_jax.reliability.form import FORM
from rua_jax.reliability.probability import check_method
from rua_jax.reliability.system import limit_state
from rua_jax.variables import joint
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.moment_sets import Moments
from rua_jax.variables.parameters import Interval

_STARTS, _COUNTED_SAMPLES, _AVERAGED_SAMPLES = 16, 2**18, 2**15
# Skewness and kurtosis can come from very little mass far out, so they need far more room.
_REACH, _SHAPED_REACH = 5.0, 100.0
# Each programme averages over every combination of the other variables' atoms.
_MOST_COMBINATIONS = 243


class MomentLP(BoundsMethod):
    """The best bounds that `Moments` variables allow, by linear programming.

    An end of a variable's range that is not given is put `reach` standard deviations from the
    mean: by default 5, or 100 with a skewness or kurtosis. A grid of about `grid` points is refined
    until its relative error is under `tolerance`. `objective` is the paper's type 1 or 2. Several
    variables are optimised in turn, from `starts` (by default 16) starting points.

    The fragility is averaged over `samples` of the other variables. For rare failures, give an
    `inner` reliability method instead.
    """

    inner: Method | None = eqx.field(static=True)
    samples: int | None = eqx.field(static=True)
    reach: float | None = eqx.field(static=True)
    grid: int | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    objective: int = eqx.field(static=True)
    starts: int | None = eqx.field(static=True)

    def __init__(
        self,
        inner: Method | None = None,
        *,
        samples: int | None = None,
        reach: float | None = None,
        grid: int | None = None,
        tolerance: float = 1e-4,
        objective: int = 1,
        starts: int | None = None,
    ) -> None:
        if not isinstance(inner, Method | None):
            raise InputError(f"inner must be a method such as rua.LineSampling(), not {inner!r}.")
        if inner is not None and samples is not None:
            raise InputError("With an inner method, give samples to that method.")
        if reach is not None and not (isinstance(reach, numbers.Real) and 1 < reach < np.inf):
            raise InputError(f"reach must be a finite number above 1, not {reach!r}.")
        if isinstance(objective, bool) or objective not in (1, 2):
            raise InputError(f"objective must be 1 or 2, not {objective!r}.")
        self.inner, self.objective = inner, int(objective)
        self.samples = None if samples is None else whole_number("samples", samples, 16)
        self.reach = None if reach is None else float(reach)
        self.grid = None if grid is None else whole_number("grid", grid, 9)
        self.tolerance = fraction("tolerance", tolerance)
        self.starts = None if starts is None else whole_number("starts", starts, 1)

    def _reach(self, limits: Limits) -> float:
        return self.reach or (_SHAPED_REACH if limits.order > 2 else _REACH)

    def _check(self, g: Any, inputs: Inputs) -> None:
        refuse_tracing("MomentLP", instead="IntervalMonteCarlo()")
        stated = _stated(inputs)
        _check_inputs(inputs, stated)
        if self.starts is not None and len(stated) == 1:
            raise InputError("starts applies to several Moments variables. One needs no search.")
        if self.reach is not None and not any(own.open_ended for own in stated.values()):
            raise InputError("reach applies to a Moments variable without low or high.")
        for name, limits in stated.items():
            exact = limits.order == 2 and limits.linear and limits.std[0] == limits.std[1]
            if self.objective == 2 and not exact:
                raise InputError(
                    f"objective=2 takes an exact mean and standard deviation and no other moment, "
                    f"but {name} is {inputs[name]}. Use objective=1."
                )
            if isinstance(broken := witness(limits.widened(self._reach(limits))), str):
                raise InputError(
                    f"{name}: its moments do not fit within {self._reach(limits):g} standard "
                    f"deviations of the mean: {broken}. Raise reach, or give low and high."
                )
        if self.inner is not None and isinstance(g, ConditionalFailure):
            raise InputError(f"inner needs a limit state, not a {type(g).__name__}.")

    def _surface(self, g: Any, inputs: Inputs, names: tuple[str, ...], run: Run) -> Surface:
        if self.inner is not None:
            check_method(self.inner, inputs, False, nan_rule(run))
            return Estimated(inputs, names, run, limit_state(g, inputs), self.inner)
        chances: Any
        if isinstance(g, ConditionalFailure):
            what = f"the {type(g).__name__}"
            chances = Supplied(Model(eqx.Partial(type(g)._chances, g), inputs.layout.shapes, what))
            random, usual = _reads_random(g, inputs), _AVERAGED_SAMPLES
            calls = g._calls_per_sample()
        else:
            chances = Indicator(limit_state(g, inputs))
            random, usual, calls = joint.dimension(inputs) > 0, _COUNTED_SAMPLES, 1
        if self.samples is not None and not random:
            raise InputError("samples applies when other random variables enter. None does here.")
        samples = (self.samples or usual) if random else None
        return Averaged(inputs, names, run, chances, samples, calls)

    def _run(self, g: Any, inputs: Inputs, run: Run) -> MomentBounds:
        stated = _stated(inputs)
        limits = {name: own.widened(self._reach(own)) for name, own in stated.items()}
        support = {name: (own.low, own.high) for name, own in limits.items()}
        ranged = (Interval(*support[n]) if n in support else value for n, value in inputs.items())
        surface = self._surface(g, inputs._changed(variables=tuple(ranged)), tuple(stated), run)
        times = g._times() if isinstance(g, ConditionalFailure) else None
        count = 1 if times is None else len(times)
        outside = sum(own.beyond(self._reach(own)) for own in stated.values())
        judge = Judge(surface, self.tolerance, outside, self.reach is not None)
        try:
            found = self._extremes(surface, list(limits.values()), count, run)
            status, problem = judge.verdict(found[::2], found[1::2])
        except (Halt, Unsolved) as stop:
            found = [Extreme(np.nan, np.nan, np.nan, np.nan, [], False)] * (2 * count)
            status, problem = judge.interruption(stop)

        fields: dict[str, Any] = {}
        for side, ends in (("lower", found[::2]), ("upper", found[1::2])):
            columns: dict[str, Any] = {
                side: np.array([end.value for end in ends]),
                f"{side}_error": np.array([end.sampling_error for end in ends]),
                f"{side}_grid_error": np.array([e.grid_error + e.numerical_error for e in ends]),
                f"at_{side}": [dict(zip(stated, end.atoms, strict=False)) for end in ends],
            }
            fields |= {key: own[0] if times is None else own for key, own in columns.items()}
        assumed = {name: self._reach(own) for name, own in stated.items() if own.open_ended}
        searched = len(stated) > 1 or not all(map(fully_swept, limits.values()))
        return MomentBounds(
            **fields,
            code=np.int64(status),
            calls=surface.ledger.calls,
            enclosing=not (assumed or searched),
            support=support,
            times=times,
            assumed=tuple(assumed),
            problem=problem,
            cautions=tuple(judge.cautions(found[::2], found[1::2])),
            notes=tuple(self._notes(assumed, surface, run)),
        )

    def _extremes(
        self, surface: Surface, limits: list[Limits], times: int, run: Run
    ) -> list[Extreme]:
        """The lower and then the upper bound, for each time in turn."""
        several = len(limits) > 1
        variables = [Variable.on_grid(own, self.grid or surface.grids[several]) for own in limits]
        count = (self.starts or _STARTS) if several else 1
        starts = starting_points(variables, count, np.asarray(run.part(-1).stream))

        def step(found: list[Extreme]) -> list[Extreme]:
            time, side = divmod(len(found), 2)
            search = Search(surface, time, (LOWER, UPPER)[side], self.objective, self.tolerance)
            end = search.extreme(variables, starts)
            # Bounds that coincide can cross by their rounding.
            return [*found, end._replace(value=max(end.value, found[-1].value)) if side else end]

        return drive(
            lambda found: len(found) < 2 * times,
            step,
            [],
            lambda found: f"Moment programmes: {len(found)} of {2 * times} bounds",
            run.progress,
        )

    def _notes(self, assumed: dict[str, float], surface: Surface, run: Run) -> Iterator[str]:
        for reach in sorted(set(assumed.values())):
            names = ", ".join(name for name in assumed if assumed[name] == reach)
            yield (
                f"Where no end was given, the support of {names} was assumed to end {reach:g} "
                "standard deviations from the mean. A wider one can widen the bounds."
            )
        if isinstance(self.inner, FORM):
            yield f"The errors leave out {type(self.inner).__name__}'s own approximation."
        if surface.ledger.nans and not run.strict:
            yield f"{surface.ledger.nans:,} evaluations had no value, and were counted as failed."


class _Watched(Mapping[str, Any]):
    """A sample that notes which of its names are read."""

    def __init__(self, values: dict[str, Any], read: set[str]) -> None:
        self.held, self.read = values, read

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self.held[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.held)

    def __len__(self) -> int:
        return len(self.held)


def _reads_random(g: ConditionalFailure, inputs: Inputs) -> bool:
    random = {name for name, value in inputs.items() if isinstance(value, Distribution)}
    read: set[str] = set()
    example = {
        name: jax.ShapeDtypeStruct(shape, jnp.float64) for name, shape in inputs.layout.shapes
    }
    try:
        jax.eval_shape(lambda x: g._chances(_Watched(x, read)), example)
    except (TypeError, ValueError, AttributeError):
        # It needs a true dict, as a jitted function does, and may read anything.
        return bool(random)
    return bool(random & read)


def _stated(inputs: Inputs) -> dict[str, Limits]:
    return {name: value._limits() for name, value in inputs.items() if isinstance(value, Moments)}


def _check_inputs(inputs: Inputs, stated: dict[str, Limits]) -> None:
    if not stated:
        raise InputError(
            "MomentLP needs a variable stated by Moments. Use DoubleLoop() for intervals and "
            "parametric p-boxes, or IntervalMonteCarlo() for other random sets."
        )
    others = tuple(np.zeros(()) if name in stated else value for name, value in inputs.items())
    if unknown := inputs._changed(variables=others).unknowns:
        listed = ", ".join(name.removesuffix(".position") for name in unknown)
        raise InputError(
            f"Beside Moments, MomentLP takes only constants and known distributions, but these "
            f"are unknown: {listed}. Use IntervalMonteCarlo()."
        )
    for name in (name for pair in inputs._pairs() for name in pair if name in stated):
        raise InputError(
            f"MomentLP takes Moments variables as independent, but {name} is in a copula. Use "
            "IntervalMonteCarlo()."
        )
    if math.prod(sorted(own.order + 1 for own in stated.values())[1:]) > _MOST_COMBINATIONS:
        raise InputError(
            f"MomentLP's work multiplies with each Moments variable, and these {len(stated)} are "
            "too many. Use IntervalMonteCarlo()."
        )
