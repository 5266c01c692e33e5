"""Judging a finished search, and putting it into words."""

import jax
import numpy as np

from rua_jax.design.outcome import Course, OptimalDesign, Row
from rua_jax.design.search import Search
from rua_jax.design.task import WHOLE, Goal
from rua_jax.imprecise.faults import Halt
from rua_jax.imprecise.reported import Words, about, listed
from rua_jax.kernels.compiling import filter_jit
from rua_jax.result import Status, grave

_LOCAL = "The search is local, so another start may help"
_STALLED = (
    "The search ended at a kink, beside NaN, or where JAX's derivative is not the true slope, so "
    "a better design may be near. Its check holds all the same."
)
_COARSE_COV = 0.1
_prices = filter_jit(Goal.prices)


def _fault(search: Search, names: list[str], rows: list[Row]) -> tuple[Status, str]:
    for name, row in zip(names, rows, strict=True):
        if np.isnan(row.limit):
            return row.check.status, f"The check of {name} failed: {row.check._problem()}"
    count, pairs = len(search.needs), list(zip(names, rows, strict=True))
    unmet = [
        f"{name} has {np.fmin(row.pf, row.limit):.3g} for a target of {row.target:.3g}"
        for name, row in pairs
        if row.limit > row.target
    ]
    broken = zip(search.goal.constraint_names, search.solution.broken[count:], strict=True)
    violated = [f"{name} is below zero" for name, fails in broken if fails]
    if search.solution.blind.any():
        flat = listed(np.array(search.goal.space.labels)[search.solution.blind])
        return Status.NO_GRADIENT, (
            f"JAX gives no slope in {flat}, yet a change there improves the design. Look for "
            "rounding, a table or a bisection in the cost, the constraints or g."
        )
    if not search.converged:
        return Status.NOT_CONVERGED, (
            "The rounds ran out while the design was still improving. Raise max_rounds, or pass "
            "this design as start."
        )
    if violated or (unmet and search.solution.broken.any()):
        return Status.INFEASIBLE, (
            f"The targets are infeasible, as far as the search can find: at the nearest miss, "
            f"{listed(unmet + violated)}. Widen the design's intervals or relax a target. {_LOCAL}."
        )
    if unmet:
        return Status.UNRESOLVED, (
            f"The check could not show the targets met: {listed(unmet)}. Give it more samples, or "
            "return each way of failing as its own component."
        )
    if search.needs[0].severity and np.isnan(search.check.values[0]):
        return Status.UNRESOLVED, (
            "Too few failures were seen at this design to give its severity. It may be zero."
        )
    if not search.agreed:
        return Status.NOT_CONVERGED, (
            "The checks kept disagreeing with the search, so a better design may exist, though "
            "this one meets its targets. Try another method, or a more precise check."
        )
    return Status.OK, ""


def _words(search: Search, names: list[str], rows: list[Row]) -> tuple[Status, Words]:
    status, problem = _fault(search, names, rows)
    unseen = np.array([np.isnan(row.pf) for row in rows])
    counts = search.solution.multipliers[: len(search.needs)] > 0
    counts[0] |= search.goal.cost is None
    warnings = about(
        [need.name for need in search.needs],
        counts & ~search.fit.sampled,
        "Too few failures of {} were seen to steer by, so the design rests on an approximation "
        "there, and a better one may exist. Its check holds all the same.",
    )
    warnings += about(
        [need.name for need in search.needs],
        counts & np.isfinite(search.targets) & ~(search.check.covs < _COARSE_COV),
        "The check of {} is so coarse that the design had to be far safer than its target. A "
        "more precise check would allow a better one.",
    )
    warnings += (_STALLED,) * search.solution.stalled
    warnings += tuple(text for row in rows for text in row.check._warnings())
    remarks = about(
        names, unseen, "The check saw too few failures of {}, so pf is its upper limit."
    )
    if status == Status.OK:
        remarks += ("The optimum is a local one.",) * (not warnings)
        remarks += ("Its pf comes from an independent check.",)
        if not getattr(rows[0].check, "enclosing", True):
            remarks += ("The worst case is the worst that a search found.",)
    return status, Words(problem, warnings * (not grave(status)), remarks)


def conclusion(search: Search, by_name: bool, halt: Halt | None) -> OptimalDesign:
    goal, needs, nan = search.goal, search.needs, float("nan")
    # A severity's own row gives way to that of a target on the same pf.
    latest = {need.name: k for k, need in enumerate(needs)}
    names, rows = (
        list(latest),
        [Row(nan, nan, needs[k].target or nan, None) for k in latest.values()],
    )
    if halt is None:
        verdicts = (search.check.verdicts[k] for k in latest.values())
        rows = [
            Row(float(found.value), float(found.limit), row.target, found.result)
            for row, found in zip(rows, verdicts, strict=True)
        ]
    status, words = (halt.status, Words(halt.problem)) if halt else _words(search, names, rows)
    # A finished search ends at its solution, which has been priced.
    prices = jax.device_get(_prices(goal, search.place)) if halt else search.solution.point.prices
    pf = np.fmin(rows[0].pf, rows[0].limit)
    severity, cov = (
        (search.check.values[0], search.check.covs[0])
        if needs[0].severity and not halt
        else (nan, nan)
    )
    history = search.history
    return OptimalDesign(
        code=int(status),
        calls=search.modeller.calls,
        words=words,
        values=tuple(goal.space.design(search.place).values()),
        cost=prices.cost if goal.cost else severity if needs[0].severity else pf,
        total_cost=prices.cost + prices.failure_cost * pf if goal.failure_cost else nan,
        severity=severity,
        severity_error=severity * cov,
        margins=tuple(prices.margins),
        rows=tuple(rows),
        space=goal.space,
        steps=Course(
            np.reshape([goal.space.flat(step.design) for step in history], (-1, len(search.place))),
            np.array([step.cost for step in history]),
            np.reshape([step.values for step in history], (-1, len(needs))),
        ),
        names=tuple(names),
        constraint_names=tuple(goal.constraint_names),
        measures=tuple("severity" if need.severity else need.name for need in needs),
        targets=tuple(need.target for need in needs),
        stages=tuple(step.stage for step in history),
        meaning=search.modeller.uncertainty.meaning,
        by_name=by_name or names != [WHOLE],
        priced=goal.cost is not None,
    )
