"""The extremal distributions: a programme for each variable in turn, on grids that are refined."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rua_jax.imprecise.moment_lp.outcome import Atoms
from rua_jax.imprecise.moment_lp.surface import DEVIATIONS, MARGIN, NUMERICAL, VALUE, Surface
from rua_jax.kernels import moment_limits
from rua_jax.kernels.moment_limits import Limits, Nodes, Witness, cells_beside, split_cells
from rua_jax.kernels.moment_programme import UPPER, Solution, Unsolved, solve, solve_at

_Cells = Float[np.ndarray, " cells"]

_MOST_SWEEPS, _MOST_ROUNDS, _MOST_SPLIT, _FINALISTS = 30, 40, 24, 2
# Noise makes a fragility rough at every scale, so refining it soon stops paying.
_NOISY_ROUNDS, _NOISY_ERRORS = 3, 4.0
# A dip in the margin is resolved once what it may hide is under this share of the margin left.
_RESOLVED_DIP = 1e-5


class Variable(NamedTuple):
    """`known` is a mean and a standard deviation that the nodes can carry."""

    limits: Limits
    nodes: Nodes
    known: tuple[float, float]

    @classmethod
    def on_grid(cls, limits: Limits, count: int) -> "Variable":
        found = moment_limits.witness(limits)
        assert isinstance(found, Witness)
        return cls(limits, moment_limits.grid(limits, count), (found.mean, found.std))

    def atoms(self, solution: Solution) -> Atoms:
        held = solution.weights > 0
        return Atoms(self.nodes[held], solution.weights[held])

    def through(self, share: float) -> Atoms:
        """The distribution with the most weight on the node this far along the grid."""
        wanted = 1.0 * (np.arange(len(self.nodes)) == round(share * (len(self.nodes) - 1)))
        return self.atoms(solve(self.limits, self.nodes, wanted, UPPER, self.known, polish=False))

    def normal(self) -> Atoms:
        """Gauss's three points. Their own first programme replaces them, so they need not fit."""
        points = self.known[0] + self.known[1] * np.sqrt(3) * np.arange(-1, 2)
        return Atoms(points.clip(self.limits.low, self.limits.high), np.array([1, 4, 1]) / 6)


class Extreme(NamedTuple):
    value: float
    sampling_error: float
    grid_error: float
    numerical_error: float
    atoms: list[Atoms]
    settled: bool


def starting_points(variables: list[Variable], count: int, seed: Any) -> list[list[Atoms]]:
    """All normal, all reaching for the top, all for the bottom, and then a Latin hypercube."""
    rng, spread = np.random.default_rng(seed), max(count - 3, 0)
    shares = [[1, 0, *(rng.permutation(spread) + rng.random(spread)) / spread] for _ in variables]
    others = (
        [variable.through(own[k]) for variable, own in zip(variables, shares, strict=True)]
        for k in range(count - 1)
    )
    return [[variable.normal() for variable in variables], *others]


def _rises(nodes: Nodes, values: Nodes) -> tuple[_Cells, _Cells, _Cells]:
    """The rise across each cell at the slope of the cell before it, its own, and the next one's."""
    widths = np.diff(nodes)
    slopes = np.pad(np.diff(values) / widths, 1, "reflect")
    return widths * slopes[:-2], widths * slopes[1:-1], widths * slopes[2:]


def _between_nodes(nodes: Nodes, values: Nodes, trend: Any = 0.0) -> Float[np.ndarray, "2 cells"]:
    """How high a function may get in each cell, charged to the cell's left and right node.

    A cell whose slope differs from both its neighbours', by more than the `trend` explains, may
    hide a bend or a jump. It may rise above both its ends only if those neighbours point to a peak.
    """
    before, own, after = _rises(nodes, values - trend)
    bend = np.minimum(np.abs(own - before), np.abs(own - after))
    before, _, after = _rises(nodes, values)
    peak = np.maximum(np.minimum(before, -after), 0.0)
    ends = np.stack([values[:-1], values[1:]])
    return np.minimum(ends + bend, ends.max(axis=0) + peak)


def _open_dips(nodes: Nodes, margins: Nodes) -> Bool[np.ndarray, " cells"]:
    """The cells in which a margin that is positive at both ends has a minimum not yet resolved.

    A narrow window of failure, as at a resonance, leaves no trace in the nodes' probabilities.
    """
    least = np.minimum(margins[:-1], margins[1:])
    deepest = -_between_nodes(nodes, -margins).max(axis=0)
    return (least > 0) & (least - deepest > _RESOLVED_DIP * least)


class Search(NamedTuple):
    """For one bound at one time. `tolerance` is relative."""

    surface: Surface
    time: int
    sense: int
    objective: int
    tolerance: float

    def extreme(self, variables: list[Variable], starts: list[list[Atoms]]) -> Extreme:
        if len(variables) == 1:
            return self._refine(variables, starts[0])
        rough = self._replace(surface=self.surface.rough())
        reached = [rough._alternate(variables, atoms, k) for k, atoms in enumerate(starts)]
        distinct = {float(f"{value:.9g}"): atoms for value, atoms in reached}
        finalists = sorted(distinct, reverse=self.sense == UPPER)[:_FINALISTS]
        refined = (self._refine(variables, distinct[value]) for value in finalists)
        return max(refined, key=lambda found: self.sense * found.value)

    def _marginal(
        self, atoms: list[Atoms], axis: int, nodes: Nodes
    ) -> tuple[Float[np.ndarray, "n columns"], _Cells]:
        """Readings along one variable and their open dips, averaged over the others' atoms."""
        others = atoms[:axis] + atoms[axis + 1 :]
        weights = np.array([math.prod(p) for p in itertools.product(*(a.weights for a in others))])
        held = np.array(list(itertools.product(*(a.points for a in others))))
        points = np.insert(held.repeat(len(nodes), axis=0), axis, np.tile(nodes, len(held)), axis=1)
        lines = self.surface(points)[:, self.time].reshape(len(held), len(nodes), -1)
        dips = [_open_dips(nodes, self.sense * line[:, MARGIN]) for line in lines]
        return np.tensordot(weights, lines, 1), weights @ np.array(dips)

    def _solve(self, variable: Variable, values: Nodes, polish: bool) -> Solution:
        limits, nodes, known = variable
        return solve(limits, nodes, values, self.sense, known, self.objective, polish)

    def _alternate(
        self, variables: list[Variable], start: list[Atoms], first: int
    ) -> tuple[float, list[Atoms]]:
        atoms, value = list(start), np.nan
        for _ in range(_MOST_SWEEPS):
            previous = value
            for axis in np.roll(np.arange(len(variables)), -first).tolist():
                variable = variables[axis]
                values = self._marginal(atoms, axis, variable.nodes)[0][:, VALUE]
                solution = self._solve(variable, values, polish=False)
                atoms[axis], value = variable.atoms(solution), solution.value
            if abs(value - previous) <= self.tolerance * value:
                break
        return value, atoms

    def _refine(self, variables: list[Variable], start: list[Atoms]) -> Extreme:
        variables, atoms, value = list(variables), list(start), np.nan
        for round_ in range(_MOST_ROUNDS):
            previous, hidden = value, 0.0
            for axis, variable in enumerate(variables):
                readings, dips = self._marginal(atoms, axis, variable.nodes)
                solution = self._solve(variable, readings[:, VALUE], polish=True)
                gain, cells = self._hidden_gain(variable, readings[:, VALUE], dips, solution)
                atoms[axis], hidden = variable.atoms(solution), hidden + gain + solution.sweep_error
                cells = np.concatenate([cells, cells_beside(variable.nodes, atoms[axis].points)])
                variables[axis] = variable._replace(nodes=split_cells(variable.nodes, cells))
            value, total = solution.value, solution.weights @ readings
            sampling = float(np.linalg.norm(total[DEVIATIONS]))
            grid = float(np.maximum(hidden, abs(value - previous)))
            noise = sampling * (_NOISY_ERRORS if round_ >= _NOISY_ROUNDS else 0.5)
            if settled := bool(grid <= max(self.tolerance * value, noise)):
                break
        return Extreme(min(value, 1.0), sampling, grid, total[NUMERICAL], atoms, settled)

    def _hidden_gain(
        self, variable: Variable, values: Nodes, dips: _Cells, best: Solution
    ) -> tuple[float, Any]:
        """How far the bound could move by what lies between the nodes, and in which cells."""
        limits, nodes, _ = variable
        # The bound can move only where the fragility crosses the dual polynomial.
        dual = self.sense * best.dual
        left, right = _between_nodes(nodes, self.sense * values, dual) + dips
        reach = np.maximum(np.append(left, -np.inf), np.insert(right, 0, -np.inf))
        padded = (self.sense * reach).clip(0, 1)
        bold = solve_at(limits, best.mean, best.std, nodes, padded, self.sense, self.objective)
        if bold is None:
            raise Unsolved("No distribution on the grid has the moments.")
        # A far node can take little weight, so its excess counts for less.
        most = 1 / (1 + ((nodes - best.mean) / best.std) ** 2)
        excess = np.maximum((left - dual[:-1]) * most[:-1], (right - dual[1:]) * most[1:])
        worst = np.argsort(-excess)[:_MOST_SPLIT]
        worst = worst[excess[worst] > self.tolerance * best.value / 4]
        cells = np.concatenate([worst, cells_beside(nodes, nodes[bold.weights > 0])])
        return abs(bold.value - best.value), cells
