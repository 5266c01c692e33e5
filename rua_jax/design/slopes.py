"""`failure_gradient`: how pf changes with each number in the inputs, with standard errors."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import numpy as np

from rua_jax.display import Blocks, Plots, Table
from rua_jax.errors import InputError, one_of
from rua_jax.execution.chunks import chunk_size
from rua_jax.execution.model import element_names
from rua_jax.execution.provenance import stamped
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.imprecise.faults import refuse_tracing
from rua_jax.imprecise.reported import Worded, Words, about, short_table
from rua_jax.imprecise.survey import problem_at
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.boundary import Boundary
from rua_jax.reliability.edges import find_boundary, require_gradient
from rua_jax.reliability.estimate import Method, Run
from rua_jax.reliability.given import Given
from rua_jax.reliability.gradient import ADVICE, UNSEEN_PARAMETER, gradient_parts
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.reliability.probability import analyse, check_method
from rua_jax.reliability.problem import Problem, pose
from rua_jax.reliability.system import LimitState, System, limit_state, stated_cut_sets
from rua_jax.result import Status, conclude
from rua_jax.tracing import Key, as_stream
from rua_jax.variables import joint
from rua_jax.variables.copulas import Copula
from rua_jax.variables.dependence import pair_name
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample

_CALLS_PER_ROW = 64


class FailureGradient(Worded):
    """`gradient` and `log_gradient` map each parameter to the derivative of pf and of log pf.

    `error` and `log_error` hold their standard errors, which are NaN for FORM, and for a
    parameter on which no sampled failure depends.
    """

    probability: FailureProbability
    values: tuple[Any, ...]
    slopes: tuple[Any, ...]
    errors: tuple[Any, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def pf(self) -> Any:
        """The failure probability itself."""
        return self.probability.pf

    @property
    def log_gradient(self) -> dict[str, Any]:
        """The derivative of log pf in each parameter."""
        return dict(zip(self.names, self.slopes, strict=True))

    @property
    def log_error(self) -> dict[str, Any]:
        """The standard errors of `log_gradient`."""
        return dict(zip(self.names, self.errors, strict=True))

    @property
    def gradient(self) -> dict[str, Any]:
        """The derivative of pf in each parameter."""
        return {name: self.pf * slope for name, slope in self.log_gradient.items()}

    @property
    def error(self) -> dict[str, Any]:
        """The standard errors of `gradient`, with that of pf included."""
        parts = zip(self.names, self.slopes, self.errors, strict=True)
        return {n: self.pf * np.hypot(e, self.probability.cov * slope) for n, slope, e in parts}

    def _parts(self) -> tuple[FailureProbability]:
        return (self.probability,)

    def _ranked(self) -> list[np.ndarray]:
        """Each number's label and value, both slopes and their errors, by falling elasticity."""
        labels = [
            label
            for name, value in zip(self.names, self.values, strict=True)
            for label in element_names(name, np.shape(value))
        ]
        parts = self.values, self.gradient.values(), self.error.values(), self.slopes, self.errors
        columns = [np.concatenate([*map(np.ravel, part)]) for part in parts]
        order = np.argsort(-np.abs(columns[0] * columns[3]), kind="stable")
        return [column[order] for column in (np.array(labels), *columns)]

    def _plots(self) -> Plots:
        from rua_jax.design.plot import plot_elasticities

        return {"gradient": lambda: plot_elasticities(self)}

    def _blocks(self) -> Blocks:
        rows = [
            (str(label), f"{value:.6g}", f"{slope:.4g}", f"{error:.2g}", f"{value * log:.3g}")
            for label, value, slope, error, log, _ in zip(*self._ranked(), strict=True)
        ]
        heading = "", "value", "d pf", "error", "elasticity"
        return [Table([("pf", f"{self.pf:.4g}")]), "", *short_table([heading, *rows]), ""]


def _numbers(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(node, Distribution):
        for key, value in node.parameters.items():
            yield from _numbers(f"{name}.{key}", value)
    elif eqx.is_array(node) and np.isfinite(node).all():
        yield name, np.asarray(node)


def _parameters(inputs: Inputs, wanted: Any) -> dict[str, Any]:
    pairs, copula = inputs.correlation._items() + inputs.copula._items(), inputs.copula
    nodes = inputs.items() + [(pair_name(pair), value) for pair, value in pairs]
    nodes += [(copula._label(), copula.parameter)] if isinstance(copula, Copula) else []
    every = dict(item for node in nodes for item in _numbers(*node))
    if wanted is None:
        wanted = list(every)
    if not isinstance(wanted, list | tuple) or not wanted:
        raise InputError(f"parameters must be a list of names from {list(every)}, not {wanted!r}.")
    return {one_of("A parameter", name, every): every[name] for name in wanted}


def _posed(g: LimitState, inputs: Inputs, theta: dict[str, Any]) -> Problem:
    return problem_at(g, inputs, joint.prepare(inputs, theta))


def _error(parts: np.ndarray, edge: Boundary) -> np.ndarray:
    """Of the sum over the rows, which were themselves picked from a finite sample."""
    squares = (parts - np.multiply.outer(edge.masses, parts.sum(axis=0))) ** 2
    error = np.sqrt(squares.sum(axis=0) * (1 + len(parts) / edge.effective))
    return np.where(parts.any(axis=0), error, np.nan)


@stoppable
def failure_gradient(
    g: Callable[[Sample], Any] | System,
    inputs: Inputs,
    method: Method | None = None,
    *,
    parameters: list[str] | None = None,
    key: Key = 0,
    throw: bool = True,
    progress: bool | None = None,
) -> FailureGradient:
    """The derivative of pf in each constant, distribution parameter and correlation of `inputs`.

    `parameters` picks some by name, as `["area", "load.std", "corr(load,snow)"]`. The values are
    those that `jax.grad` of `failure_probability` gives with the same method and key.
    """
    refuse_tracing("failure_gradient")
    inputs = current_inputs(inputs)
    inputs._require_known("failure_gradient")
    method = Automatic() if method is None else method
    check_method(method, inputs, False, "error")
    require_gradient(method)
    if not joint.dimension(inputs):
        raise InputError("No input is random, so pf is 0 or 1 and has no gradient.")
    theta, run = _parameters(inputs, parameters), Run(as_stream(key), True, progress)
    problem = pose(limit_state(g, inputs), Given(), inputs)
    problem.g.model.require_derivative()
    stated = {"model": problem.g, "inputs": inputs, "method": method, "key": run.stream}
    with checkpoints.analysis("failure_gradient", **stated):
        probability, found = analyse(problem, method, run)
    probability, calls = probability._plain(), found.calls
    status, words = probability.status, Words(probability.message)
    slopes = errors = [np.nan * value for value in theta.values()]
    if probability.ok:
        with np.errstate(all="ignore"):
            edge = find_boundary(method, problem, run._replace(strict=False), found)
            build, rows = eqx.Partial(_posed, problem.g, inputs), len(edge.flows)
            constants = {name: name in inputs.names for name in theta}
            chunk = chunk_size(rows, _CALLS_PER_ROW)
            parts, code = gradient_parts(build, theta, constants, edge, 1, chunk)
        status, calls = Status(int(code)), calls + edge.calls + edge.flows.size
        words = Words(ADVICE.get(status, ""))
        if status == Status.OK:
            slopes = [parts[name].sum(axis=0) for name in theta]
            errors = [_error(parts[name], edge) for name in theta]
            unseen = about(
                list(theta),
                np.array([np.any(slope == 0) for slope in slopes]),
                UNSEEN_PARAMETER,
            )
            words = Words("", tuple(probability._warnings()), (*probability._remarks(), *unseen))
    figures = tuple(theta.values()), tuple(slopes), tuple(errors)
    result = FailureGradient(int(status), calls, words, probability, *figures, tuple(theta))
    settings: dict[str, Any] = {"method": method, "parameters": parameters}
    stamped(result, "failure_gradient", key, **settings, cut_sets=stated_cut_sets(g))
    return conclude(result, throw)
