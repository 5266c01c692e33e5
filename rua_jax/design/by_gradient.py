"""Local models from the gradient of a reliability method."""

import functools

import equinox as eqx
import numpy as np
from scipy.special import ndtri

from rua_jax.design.guards import Guards, guard_count
from rua_jax.design.lines import (
    DrawModel,
    Lines,
    ScenarioModel,
    across_edge,
    log_tail,
    log_value,
    pooled,
    through_failures,
)
from rua_jax.design.modelling import Fit, Modeller, stacked
from rua_jax.design.severity import deepest_components, failed_margins
from rua_jax.design.space import Place, Space
from rua_jax.design.task import Requirement
from rua_jax.design.uncertainty import Belief, Uncertainty, WorstCase
from rua_jax.execution.chunks import map_rows
from rua_jax.imprecise.box import random_sets
from rua_jax.imprecise.faults import Halt
from rua_jax.imprecise.rows import join, stack
from rua_jax.imprecise.survey import problem_at
from rua_jax.kernels.compiling import filter_jit
from rua_jax.reliability.boundary import JUMP, plain_face
from rua_jax.reliability.edges import find_boundary
from rua_jax.reliability.estimate import Estimate, Method, Run
from rua_jax.reliability.problem import Problem
from rua_jax.reliability.system import LimitState
from rua_jax.result import Status
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

# Lines that serve every draw of a prior or posterior are fewer, since each costs that much more.
_LINES, _SHARED_LINES = 512, 96
# Beside sampled lines, guards hold at most this share: together, or each if its part has none.
_GUARDS_SHARE = 1e-3
_NEW_SCENARIOS = 2
_NO_SLOPE = "rua.NISS() needs no gradient."

_by_draw = filter_jit(DrawModel.by_draw)


class ByGradient(Modeller):
    def __init__(
        self,
        g: LimitState,
        method: Method,
        space: Space,
        needs: list[Requirement],
        uncertainty: Uncertainty,
        run: Run,
    ) -> None:
        super().__init__(space, needs, uncertainty, run)
        self.g, self.method = g, method
        count = guard_count(max(len(need.sets) for need in needs))
        dimension = joint.dimension(uncertainty.inputs)
        self.guards = [Guards(need.sets, dimension, count) for need in needs]
        self.sampled_lines = (
            _SHARED_LINES if isinstance(uncertainty, Belief) else _LINES
        ) // uncertainty.slots
        self.size = self.sampled_lines + count
        self.radii = [2.5 if need.target is None else -ndtri(need.target) for need in needs]

    def fit(self, place: Place, rough: bool) -> Fit:
        doubt = self.uncertainty
        inputs = doubt.inputs._fix(self.space.design(place))
        rows, sampled = zip(
            *(self._requirement(k, inputs, place, rough) for k in range(len(self.needs))),
            strict=True,
        )
        shared = self.g, inputs, self.space
        if not isinstance(doubt, Belief):
            (lines, used), (settings, _) = (stacked(r, doubt.slots) for r in (rows, self.scenarios))
            model = ScenarioModel(*shared, lines, settings, used)
            return Fit(model, np.array(sampled), 1.0, used.size * self.size)
        lines = stack(pooled((own * doubt.slots)[: doubt.slots]) for own in rows)
        over_draws = DrawModel(*shared, lines, doubt.draws, doubt.ranks)
        logs = np.asarray(_by_draw(over_draws, place))
        self.scenarios = [doubt.telling(own) for own in logs]
        self.calls += (calls := logs.size * lines.offsets.shape[1])
        return Fit(over_draws, np.array(sampled), 1.0, calls)

    def _requirement(
        self, number: int, inputs: Inputs, place: Place, rough: bool
    ) -> tuple[list[Lines], bool]:
        """The lines of each scenario, and whether those of the worst are sampled."""
        doubt = self.uncertainty
        built = [self._lines(number, inputs, s, place, rough) for s in self.scenarios[number]]
        logs = self.logs[number] = [lines.log_value() for lines, _ in built]
        for _ in range(_NEW_SCENARIOS * isinstance(doubt, WorstCase)):
            rank = functools.partial(self._rank, inputs, [lines for lines, _ in built])
            worse = doubt.worse(rank, max(logs))  # type: ignore[attr-defined]
            if worse is None or (slot := self.add_scenario(number, worse)) is None:
                break
            built[slot : slot + 1] = [self._lines(number, inputs, worse, place, rough)]
            logs[slot] = built[slot][0].log_value()
        if self.needs[number].target is None:
            self.radii[number] = -ndtri(np.exp(np.clip(max(logs), -20, -2)))
        return [lines for lines, _ in built], built[int(np.argmax(logs))][1]

    def _rank(self, inputs: Inputs, models: list[Lines], settings: joint.Setting) -> np.ndarray:
        logs = [
            map_rows(eqx.Partial(log_value, self.g, inputs, lines), settings, 8) for lines in models
        ]
        self.calls += len(models) * len(settings.valid) * self.size
        return np.where(settings.valid, np.max(logs, axis=0), np.nan)

    def _lines(
        self, number: int, inputs: Inputs, setting: joint.Setting, place: Place, rough: bool
    ) -> tuple[Lines, bool]:
        need, guards = self.needs[number], self.guards[number]
        near = guards.lines(problem_at(self.g, inputs, setting), max(self.radii[number], 1.0))
        self.calls += guards.calls
        if rough and near is not None:
            return near.padded(self.size), False
        problem, run = problem_at(need.g, inputs, setting), self.fresh_run()
        found = self.estimate(problem, self.method, run, place)
        own = self._sampled(need, problem, run, found, place)
        if own is not None:
            sets = np.array(need.sets)
            holds = (self.g.cut_sets.table[sets] == own.faces.component[:, None, None]).any(axis=2)
            guards.learn(own.faces.point, sets[holds.argmax(axis=1)])
            lines = own if near is None else join([own, _faint(near, own)])
            return lines.padded(self.size), True
        if near is None:
            raise Halt(
                Status.NO_GRADIENT,
                f"At the design {self.space.show(place)}, g has no slope to follow. Try another "
                f"start, or return a margin that passes smoothly through zero. {_NO_SLOPE}",
            )
        return _agreeing(near, found).padded(self.size), False

    def _sampled(
        self, need: Requirement, problem: Problem, run: Run, found: Estimate, place: Place
    ) -> Lines | None:
        if found.bound_only or not found.pf > 0:
            return None
        if need.severity:
            sample, margins = failed_margins(problem, run, found, self.sampled_lines)
            self.calls += int(sample.calls)
            components, depths = deepest_components(problem, margins)
            if not -np.inf < depths.mean() < 0 or depths.max() > 0:
                return None
            faces = plain_face(problem, sample.points, components)
            return through_failures(faces, depths, found.pf)
        edge = find_boundary(self.method, problem, run, found)
        self.calls += int(edge.calls)
        # The steps of a p-box are ramps here, though so steep that some pass for jumps.
        stepped = bool(random_sets(problem.inputs)) and edge.flows.any()
        if edge.code == Status.NO_GRADIENT and not stepped:
            raise Halt(
                Status.NO_GRADIENT, f"At the design {self.space.show(place)}: {JUMP} {_NO_SLOPE}"
            )
        if edge.code == Status.UNRESOLVED:
            return None
        lines = across_edge(edge, found.pf, self.sampled_lines)
        faces = lines.faces._replace(component=need.components[lines.faces.component])
        return lines._replace(faces=faces)


def _faint(guards: Lines, sampled: Lines) -> Lines:
    """Pushed back until they change nothing here, since what matters here has been sampled."""
    own = float(log_tail(sampled.offsets[0]))
    seen = np.isin(guards.faces.component, sampled.faces.component)
    least = -ndtri(np.exp(own) * _GUARDS_SHARE / np.where(seen, len(seen), 1))
    guards = guards._replace(offsets=np.maximum(guards.offsets, least))
    return guards.times(sampled.log_value() - own)


def _agreeing(guards: Lines, found: Estimate) -> Lines:
    """Moved to agree with as much as the samples show."""
    ceiling = found.pf if found.bound_only else 3 / max(found.trials, 1) if found.pf == 0 else 1.0
    if not found.bound_only and 0 < found.pf < 0.9:
        wanted = found.pf
    elif guards.log_value() > np.log(ceiling) and ceiling < 0.5:
        wanted = ceiling
    else:
        return guards
    moved = guards._replace(offsets=guards.offsets - guards.offsets.min() - ndtri(wanted))
    return moved.times(np.log(wanted) - moved.log_value())
