"""`optimize_design`: checking the call, and choosing how pf is modelled and checked."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rua_jax.calibration.posterior import Posterior
from rua_jax.design.by_gradient import ByGradient
from rua_jax.design.by_niss import ByNISS, check_niss
from rua_jax.design.modelling import Modeller
from rua_jax.design.outcome import OptimalDesign
from rua_jax.design.search import Search
from rua_jax.design.space import Design, Space, with_design
from rua_jax.design.task import Goal, requirements
from rua_jax.design.uncertainty import Belief, Known, Uncertainty, WorstCase
from rua_jax.design.verdict import conclusion
from rua_jax.errors import AnalysisWarning, InputError, fraction, whole_number
from rua_jax.execution.chunks import one_blas_thread
from rua_jax.execution.digests import Applied
from rua_jax.execution.provenance import digest_of, earlier_runs, stamped
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.imprecise.faults import Halt, refuse_tracing
from rua_jax.imprecise.niss import NISS
from rua_jax.imprecise.reported import holders
from rua_jax.imprecise.responses import consume
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.edges import require_gradient
from rua_jax.reliability.estimate import Method, Run
from rua_jax.reliability.form import FORM
from rua_jax.reliability.line_sampling import LineSampling
from rua_jax.reliability.system import System, limit_state, stated_cut_sets
from rua_jax.result import conclude
from rua_jax.tracing import Key, as_stream
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Interval, Sample
from rua_jax.variables.ranges import Fuzzy


def _uncertainty(
    g: Any, inputs: Inputs, posterior: Posterior | None, quantile: Any, check: Any, run: Run
) -> Uncertainty:
    if holders(inputs, Fuzzy).any():
        raise InputError("A design is for one level of a Fuzzy number: pass its .cut(alpha).")
    if not joint.dimension(inputs):
        raise InputError("No input is random, so there is no failure probability to design for.")
    quantile = None if quantile is None else fraction("quantile", quantile)
    if not inputs.unknowns:
        if quantile is not None:
            raise InputError("Nothing in the inputs is unknown, so pf has no quantile.")
        return Known(inputs, check)
    ranges = all(block.span for block in inputs._blocks())
    if ranges and posterior is None and quantile is None:
        return WorstCase(inputs, g, check, run.part(-2).stream)
    if posterior is None and quantile is None and any(block.span for block in inputs._blocks()):
        raise InputError(
            "Some unknowns have ranges and some have priors. Give all a range for the worst case; "
            "or pass quantile, which takes each range as a uniform prior."
        )
    return Belief(inputs, posterior, quantile, check, run.part(-2).stream)


def _check_method(method: Any, uncertainty: Uncertainty, severity: bool) -> None:
    if severity and isinstance(uncertainty, Belief):
        raise InputError("Severity is for known inputs or the worst case: pass ranges, not priors.")
    if isinstance(method, NISS):
        return check_niss(method, uncertainty)
    if not isinstance(method, Method):
        hint = " A method for bounds or a distribution goes in check." * hasattr(method, "_check")
        raise InputError(
            f"method must be a reliability method such as rua.LineSampling(), or rua.NISS(); not "
            f"{method!r}.{hint}"
        )
    require_gradient(method)
    if severity and isinstance(method, FORM | LineSampling):
        raise InputError("Severity needs samples of failures: use the default method.")


@stoppable
def optimize_design(
    cost: Callable[[Design], Any] | str,
    g: Callable[[Sample], Any] | System,
    inputs: Inputs | Posterior,
    design: Mapping[str, Interval],
    method: Method | NISS | None = None,
    *,
    target_pf: float | Mapping[str, float] | None = None,
    constraints: Callable[[Design], Any] | None = None,
    failure_cost: float | Callable[[Design], Any] | None = None,
    quantile: float | None = None,
    start: Mapping[str, Any] | None = None,
    check: Any = None,
    max_rounds: int = 60,
    key: Key = 0,
    throw: bool = True,
    progress: bool | None = None,
) -> OptimalDesign:
    """The design of least `cost` whose failure probability is at most `target_pf`.

    `design` maps names to intervals, and `g` finds their values in x. `cost` is a function of the
    design, or `"pf"` or `"severity"`; `failure_cost` times pf is added to it. `target_pf` is the
    system's, or maps each component to its own. `constraints` returns margins to keep at or above
    zero.

    With intervals and p-boxes, pf is the worst case. With priors or a posterior it is the mean, or
    the `quantile`. `method` steers the search, and `check` gives the independent pf at its end.
    """
    refuse_tracing("optimize_design")
    posterior = inputs if isinstance(inputs, Posterior) else None
    stated = current_inputs(inputs if posterior is None else posterior.inputs, bounding=True)
    space, run = Space(design), Run(as_stream(key), True, progress)
    space.check_names(stated)
    place, max_rounds = space.start(start, stated), whole_number("max_rounds", max_rounds, 1)
    stated, goal = (
        with_design(stated, space.design(place)),
        Goal(space, cost, failure_cost, constraints),
    )
    minimised = cost if isinstance(cost, str) else None if failure_cost is None else "pf"
    model = limit_state(g, stated)
    if not (needs := requirements(g, model, stated, minimised, target_pf)):
        raise InputError('Give target_pf or failure_cost, or minimise "pf" or "severity".')
    uncertainty = _uncertainty(g, stated, posterior, quantile, check, run)
    method = Automatic() if method is None else method
    _check_method(method, uncertainty, needs[0].severity)
    modeller: Modeller
    if isinstance(method, NISS):
        modeller = ByNISS(method, space, needs, uncertainty, run)
    else:
        modeller = ByGradient(model, method, space, needs, uncertainty, run)
    search, halt = Search(goal, modeller, place, max_rounds), None

    def describe() -> str:
        last = search.history[-1]
        figure = f"cost {last.cost:.5g}" if goal.cost else f"{minimised} {last.values[0]:.3g}"
        return f"Design: round {len(search.history)} ({last.stage}), {figure}"

    saved = checkpoints.analysis(
        "optimize_design",
        model=model,
        inputs=stated,
        posterior=posterior,
        design=space,
        cost=[Applied(part, space.shapes) for part in (cost, failure_cost)],
        constraints=Applied(constraints, space.shapes),
        target=(target_pf, quantile),
        method=(method, check, max_rounds),
        key=run.stream,
    )
    # What the checks warn of is said once, by the result.
    quiet = warnings.catch_warnings(action="ignore", category=AnalysisWarning)
    with saved, quiet, np.errstate(all="ignore"), one_blas_thread():
        try:
            consume(search.run(), describe, progress)
        except Halt as error:
            halt = error
        result = conclusion(search, isinstance(target_pf, Mapping), halt)
    settings: dict[str, Any] = {"cost": cost, "design": design, "method": method, "check": check}
    settings |= {"target_pf": target_pf, "constraints": constraints, "failure_cost": failure_cost}
    settings |= {"quantile": quantile, "start": start, "max_rounds": max_rounds}
    settings |= {"cut_sets": stated_cut_sets(g), "earlier": earlier_runs(posterior)}
    stamped(result, "optimize_design", key, digest_of(posterior), **settings)
    return conclude(result, throw)
