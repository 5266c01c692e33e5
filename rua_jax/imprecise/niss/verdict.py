"""Whether the bounds that NISS found can be trusted, and what their reader must know."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rua_jax.imprecise.faults import counted_as_failed
from rua_jax.imprecise.niss.components import Expansion
from rua_jax.imprecise.niss.extremes import Effort, Extreme, differ
from rua_jax.imprecise.niss.samples import Measured, Reach, Weighted
from rua_jax.imprecise.niss.simulation import Simulator
from rua_jax.reliability.outcome import FEW_FAILURES
from rua_jax.result import Status

# The share of the members' probability that may lie where the weights are degenerate.
DEGENERATE_SHARE = 0.01
# Beyond this cov, noise has had too much say in choosing a place.
_WORST_SEARCH_COV = 0.15
# Mass that the sample cannot reach might all fail. It is harmless below this share of the bound.
_HARMLESS_MISS = 0.01
_SIDES = ("lower", "upper")
_REMEDY = 'Raise defensive, or use NISS(form="global") or DoubleLoop().'


def resolved(extreme: Extreme, effort: Effort) -> bool:
    sharp = extreme.shortfall <= max(1, _WORST_SEARCH_COV / effort.target_cov)
    return bool(sharp and extreme.direct.failures >= FEW_FAILURES)


def _variables(simulator: Simulator, flags: Any) -> str:
    flagged = (f for f, flag in zip(simulator.factors, flags.any(axis=0), strict=True) if flag)
    return ", ".join(name for factor in flagged for name in factor.variables)


def _missed_support(simulator: Simulator, reach: Reach) -> str:
    return (
        f"The sampling density of {_variables(simulator, reach.missed)} is zero where other "
        f"members have, on average, {reach.missed.any(axis=1).mean():.2g} of their probability, so "
        "reweighting is biased."
    )


def faults(
    first: Weighted, reach: Reach, extremes: list[Extreme], effort: Effort
) -> Iterator[tuple[Status, str]]:
    simulator, upper = first.simulator, extremes[1]
    if upper.direct.failures < FEW_FAILURES:
        yield (
            Status.UNRESOLVED,
            f"Only {upper.direct.failures} of {upper.direct.size:,} samples failed, too few to "
            "bound pf. Raise max_samples, or use DoubleLoop(SubsetSimulation()).",
        )
    if not resolved(upper, effort):
        yield (
            Status.NOT_CONVERGED,
            "The search for the upper bound was too noisy, so the worst place may lie elsewhere. "
            "Raise max_samples, or use DoubleLoop(SubsetSimulation()).",
        )
    if reach.missed.any(axis=1).mean() > _HARMLESS_MISS * upper.direct.share().pf:
        yield Status.POOR_APPROXIMATION, f"{_missed_support(simulator, reach)} {_REMEDY}"
    if (share := reach.degenerate_share(first.size)) > DEGENERATE_SHARE:
        yield (
            Status.POOR_APPROXIMATION,
            f"The weights are degenerate: {share:.0%} of the members' probability lies where the "
            f"sample is too thin to stand for it. {_REMEDY}",
        )
    for side, extreme in zip(_SIDES, extremes, strict=True):
        # An unresolved lower bound is given as 0, which no doubt can make too high.
        if extreme.doubt and resolved(extreme, effort):
            yield (
                Status.POOR_APPROXIMATION,
                f"The truncation check failed: {extreme.doubt}. The true {side} bound may lie "
                "well beyond this one: use DoubleLoop().",
            )


def cautions(
    simulator: Simulator, reach: Reach, extremes: list[Extreme], effort: Effort
) -> Iterator[str]:
    if reach.missed.any():
        yield f"{_missed_support(simulator, reach)} That is small beside the upper bound."
    for side, extreme in zip(_SIDES, extremes, strict=True):
        cov = max(extreme.direct.share().cov, extreme.shortfall * effort.target_cov)
        if side == "lower" and not resolved(extreme, effort):
            yield (
                "The lower bound is too small for this sample to resolve, and is given as 0. "
                "Raise max_samples, or use DoubleLoop(SubsetSimulation())."
            )
        elif cov > effort.target_cov:
            yield (
                f"The {side} bound, or the search for it, has {cov / effort.target_cov:.2f} times "
                "the error that target_cov allows: raise max_samples."
            )


def notes(
    simulator: Simulator,
    reach: Reach,
    extremes: list[Extreme],
    expansions: tuple[Expansion, Expansion],
    effort: Effort,
) -> Iterator[str]:
    if reach.beyond_centre.any() and not reach.missed.any():
        yield (
            f"The reference density of {_variables(simulator, reach.beyond_centre)} is zero where "
            "other members' are not; the sample was widened to cover them."
        )
    if simulator.nans:
        yield counted_as_failed(simulator.nans)
    if np.isnan(expansions[0].constant):
        yield "There are no components: no distribution exists in part of the sampled box."
    sums = map(Measured, *(part.sums for part in expansions))
    for side, extreme, total in zip(_SIDES, extremes, sums, strict=True):
        if np.isfinite(total.pf) and differ(total, extreme.direct.share(), effort.tolerance):
            yield f"At the {side} bound the components sum to {total.pf:.3g}: higher orders matter."
