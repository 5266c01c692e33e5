"""Updating as Li et al. (2024) do it: the grid's own weights, times the likelihood at its nodes.

The weights suit the prior and some are negative. Once the likelihood is narrower than the gaps
between nodes, the sums say nothing of the posterior, so each result is checked.
"""

import numpy as np

from rua_jax.imprecise.distribution.assessment import Assessment, disagreement
from rua_jax.imprecise.distribution.atlas import Atlas, Kind
from rua_jax.imprecise.distribution.knowledge import Knowledge
from rua_jax.imprecise.distribution.surface import Surface
from rua_jax.imprecise.faults import Halt
from rua_jax.kernels.index_laws import ShiftedLognormal, Vector, three_moments
from rua_jax.kernels.tempered_importance import normalised
from rua_jax.result import Status

_WORST_SPREAD = 0.15


def updating_factors(atlas: Atlas, knowledge: Knowledge) -> Vector:
    """At the grid's nodes: the likelihood over its weighted sum. NaN if that is not positive."""
    log_weights, log_likelihood = knowledge.likelihood().at_scores(
        atlas.nodes.z[: len(atlas.weights)]
    )
    likelihood = normalised(log_weights + log_likelihood)
    evidence = atlas.weights @ likelihood
    return likelihood / (evidence if evidence > 0 else np.nan)


def _unsound(reason: str) -> Halt:
    return Halt(
        Status.NOT_CONVERGED,
        f"Quadrature on this grid is unsound for these data: {reason}. Pass "
        'updating="interpolation" to update, which needs no new model runs either.',
    )


def integrate(
    atlas: Atlas, surface: Surface, knowledge: Knowledge, check: Assessment, tolerance: float
) -> tuple[ShiftedLognormal, float]:
    """The paper's distribution of beta, and how far it is from `check`."""
    z, beta, _, kind, _ = (part[: len(atlas.weights)] for part in atlas.nodes)
    weights = atlas.weights * updating_factors(atlas, knowledge)
    if np.isnan(weights).any():
        raise _unsound("the evidence comes out as zero or less")
    mean, variance, third = three_moments(np.where(kind == Kind.VALUE, beta, surface(z)), weights)
    # A spread that small is rounding, of an index that does not depend on the unknowns.
    negligible = 1e-3 * tolerance
    if variance < -(negligible**2):
        raise _unsound(f"the variance of beta comes out negative, at {variance:.2g}")
    law = ShiftedLognormal.of(mean, variance, third)
    if abs(law.std - check.law.std) > _WORST_SPREAD * check.law.std + negligible:
        raise _unsound(
            f"it puts the standard deviation of beta at {law.std:.2g}, where the posterior gives "
            f"{check.law.std:.2g}"
        )
    if not (apart := disagreement(law, check.law)) <= tolerance:
        raise _unsound(f"its mean or a quantile of pf is {apart:.0%} from the posterior's")
    return law, apart
