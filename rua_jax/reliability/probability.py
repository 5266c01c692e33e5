"""`failure_probability`: checking the call, running the method, and judging NaN."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from rua_jax.errors import InputError, one_of
from rua_jax.execution.driver import once
from rua_jax.execution.provenance import stamped
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.resuming.journal import Work
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.kernels.compiling import filter_jit
from rua_jax.reliability.akmcmc import AKMCMC
from rua_jax.reliability.akmcs import AKMCS
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.counting import describe_draw
from rua_jax.reliability.cross_entropy import CrossEntropy
from rua_jax.reliability.estimate import Estimate, Method, NanLog, Run
from rua_jax.reliability.form import FORM, SORM
from rua_jax.reliability.given import Observations, check_given
from rua_jax.reliability.gradient import as_arrays, differentiable, frozen, on_host_if
from rua_jax.reliability.importance_sampling import ImportanceSampling
from rua_jax.reliability.line_sampling import LineSampling
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.reliability.problem import Points, Problem, pose
from rua_jax.reliability.subset import SubsetSimulation
from rua_jax.reliability.system import System, limit_state, stated_cut_sets
from rua_jax.result import Status, check_throw, conclude, first_fault
from rua_jax.tracing import Key, arrays, as_stream, concrete, tracing
from rua_jax.variables import joint
from rua_jax.variables.closures import with_closures_opened
from rua_jax.variables.inputs import Inputs, current_inputs, varying_names
from rua_jax.variables.parameters import Sample, show_sample

METHODS = (
    Automatic,
    MonteCarlo,
    FORM,
    SORM,
    ImportanceSampling,
    CrossEntropy,
    LineSampling,
    SubsetSimulation,
    AKMCS,
    AKMCMC,
)
NAN_RULES = ("error", "fail", "bound")


def _listed(methods: list[type]) -> str:
    return ", ".join(f"rua.{method.__name__}()" for method in methods)


def check_method(method: Any, inputs: Inputs, updating: bool, on_nan: str) -> None:
    if not isinstance(method, Method):
        raise InputError(f"failure_probability takes {_listed(list(METHODS))}; not {method!r}.")
    name = type(method).__name__
    if one_of("on_nan", on_nan, NAN_RULES) not in method._nan_rules:
        raise InputError(f"{name} cannot honour on_nan={on_nan!r}. Use a sampling method.")
    if updating and not method._takes_given:
        able: list[type] = [kind for kind in METHODS if kind._takes_given]
        raise InputError(f"{name} cannot take given. These can: {_listed(able)}.")
    if updating and on_nan != "error":
        raise InputError(
            "With given, a NaN may be neither a match nor a miss: on_nan must be 'error'."
        )
    if not joint.dimension(inputs) and not isinstance(method, MonteCarlo):
        raise InputError("No input is random, so g simply fails or does not: call it directly.")


@filter_jit
def physical_samples(inputs: Inputs, setting: joint.Setting, points: Points) -> dict[str, Array]:
    return jax.vmap(lambda u: joint.sample_from_normal(inputs, setting, u)[0])(points)


def nan_example(problem: Problem, nans: NanLog, run: Run) -> str:
    if tracing() or not nans.total:
        return ""
    if nans.after_draw:
        return describe_draw(problem.inputs, problem.setting.theta, run.stream, nans.after_draw - 1)
    x = physical_samples(problem.inputs, problem.setting, np.asarray(nans.u)[None])
    return show_sample({name: np.asarray(x[name])[0] for name in varying_names(problem.inputs)})


@stoppable
def failure_probability(
    g: Callable[[Sample], Any] | System,
    inputs: Inputs,
    method: Method | None = None,
    *,
    given: Observations | None = None,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> FailureProbability:
    """P(g(x) <= 0). A `g` that returns a mapping or a vector is a series system.

    `given` conditions on what was seen: a function of x that is true, or zero or less, where the
    event happened; `Measured(log_likelihood)`; or a list of these.

    Where g is NaN, `on_nan` raises an `"error"`, counts the sample as a `"fail"`, or gives the
    `"bound"` for either reading. With `throw=False` an untrustworthy result is returned, not
    raised; that form works under `jit` and `vmap`.

    `jax.grad` of the result's `pf`, `log_pf` or `beta` follows any number that `g` or the inputs
    hold. Where the gradient cannot be trusted it raises, or with `throw=False` is NaN.
    """
    inputs = current_inputs(inputs)
    inputs._require_known("failure_probability")
    method, seen = Automatic() if method is None else method, check_given(given, inputs)
    check_method(method, inputs, seen.anything, on_nan)
    run = Run(as_stream(key), on_nan == "error", progress)
    problem = pose(limit_state(g, inputs), seen, with_closures_opened(inputs))
    if concrete(problem):
        check_throw(throw)
        stated = {"model": problem.g, "inputs": inputs, "given": seen, "method": method}
        with checkpoints.analysis("failure_probability", **stated, key=run.stream, on_nan=on_nan):
            result, _ = analyse(problem, method, run, on_nan)
        settings = {"method": method, "on_nan": on_nan, "cut_sets": stated_cut_sets(g)}
        settings |= {"given": len(seen.events) + len(seen.likelihoods) or None}
        return conclude(stamped(result, "failure_probability", key, **settings), throw)
    problem = as_arrays(problem)
    still = frozen(problem)
    with on_host_if(concrete((still, run.stream))):
        check_throw(throw)
        result, estimate = analyse(still, method, run, on_nan)
        conclude(result, throw)
    others = result.estimate, result.points
    pf, (estimate, points) = differentiable(others, problem, estimate, method, run, throw)
    return dataclasses.replace(result, estimate=estimate._replace(pf=pf), points=points)


def run_method(method: Method, problem: Problem, run: Run) -> Estimate:
    """In a checkpoint, only the estimate is kept once the method has finished."""

    def stopped_by_nan(found: Estimate) -> Any:
        return found.nan_matters or (found.nans.total and found.code)

    work = Work("estimate", (method, problem, run), stopped_by_nan, run.strict)
    return once(lambda: method._run(problem, run), work)


def analyse(
    problem: Problem, method: Method, run: Run, on_nan: str = "error"
) -> tuple[FailureProbability, Estimate]:
    """The result, and its estimate with the final status and the samples in normal scores."""
    inputs = problem.inputs
    # Glue code runs in NumPy on the host, and must pass over 0 / 0 as compiled code does.
    with np.errstate(all="ignore"):
        estimate = jax.tree.map(arrays().asarray, run_method(method, problem, run))
    valid = arrays().asarray(problem.setting.valid)
    wanted = tracing() or estimate.kept.size or isinstance(method, FORM)
    none = {name: np.zeros((0, *shape)) for name, shape in inputs.layout.shapes}
    code = first_fault(
        (~valid, Status.BAD_PARAMETERS),
        (estimate.nan_matters & run.strict, Status.NOT_A_NUMBER),
        (True, estimate.code),
    )
    estimate = estimate._replace(pf=arrays().where(valid, estimate.pf, np.nan))
    result = FailureProbability(
        code=code,
        calls=estimate.calls,
        estimate=estimate._replace(kept=estimate.kept._replace(u=None)),
        points=physical_samples(inputs, problem.setting, estimate.kept.u) if wanted else none,
        method=method,
        names=inputs.names,
        component_names=problem.cut_sets.names,
        updated=problem.given.anything,
        on_nan=on_nan,
        nan_example=nan_example(problem, estimate.nans, run),
    )
    return result, estimate._replace(code=code)
