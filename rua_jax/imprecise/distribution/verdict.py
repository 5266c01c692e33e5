"""From stored nodes and what is known of the unknowns to a distribution of beta, and its status."""

import dataclasses

import numpy as np
from scipy.special import ndtr

from rua_jax.execution.chunks import one_blas_thread
from rua_jax.imprecise.distribution import cautions, quadrature
from rua_jax.imprecise.distribution.assessment import SCORES, Assessment, Errors, assess
from rua_jax.imprecise.distribution.atlas import Atlas, Kind
from rua_jax.imprecise.distribution.knowledge import Cloud, Knowledge, Sampler, settings_at
from rua_jax.imprecise.distribution.sparse_grid import SparseGrid
from rua_jax.imprecise.distribution.surface import Surface, fit_surface
from rua_jax.imprecise.faults import NAN_REMEDY, NOTHING_VALID, Halt
from rua_jax.kernels.index_laws import IndexLaw, ShiftedLognormal, Vector, effective_count
from rua_jax.kernels.tempered_importance import fair_picks
from rua_jax.reliability.estimate import NEGLIGIBLE_NAN
from rua_jax.result import Status

_FEWEST_EFFECTIVE = 100
REFINE = "Call .refine(g), which adds nodes there."
_UNSEARCHED = (
    "The unknowns now lie beyond the nodes at which failure was searched for. With this many "
    f"random variables, another way of failing could have taken over unseen. {REFINE}"
)


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """All that a result is computed from. `inherited` is the status of a calibration before it."""

    method: SparseGrid
    atlas: Atlas
    surface: Surface | None
    knowledge: Knowledge
    seed: tuple[int, ...]
    on_nan: str
    inherited: Status | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Verdict:
    """`betas` are the index at the points of the `cloud`, which is empty after a grave fault."""

    status: Status
    problem: str
    law: IndexLaw
    errors: Errors
    cloud: Cloud
    betas: Vector
    warnings: tuple[str, ...] = ()


def _halted(basis: Basis, halt: Halt) -> Verdict:
    nothing = np.zeros(0)
    law, cloud = ShiftedLognormal(np.nan, np.nan, np.nan), Cloud(basis.atlas.nodes.z[:0], nothing)
    return Verdict(halt.status, halt.problem, law, Errors.unknown(), cloud, nothing)


def _nan_fault(basis: Basis) -> Halt:
    rules = ("fail",) if basis.method.inner is None else basis.method.inner._nan_rules
    remedy = f", or pass {NAN_REMEDY}" * ("fail" in rules)
    return Halt(
        Status.NOT_A_NUMBER,
        f"The limit state was NaN, or a conditional parameter out of range, in "
        f"{basis.atlas.nan_count:,} samples, for example at {basis.atlas.nan_example}. Mend the "
        f"model{remedy}.",
    )


def _no_surface(basis: Basis) -> Halt:
    kind = basis.atlas.nodes.kind
    if (kind == Kind.NO_DISTRIBUTION).all():
        return Halt(Status.TOO_FEW_POSSIBLE, NOTHING_VALID)
    if basis.atlas.nan_count and basis.on_nan == "error":
        return _nan_fault(basis)
    reasons = {
        Kind.LOWER_LIMIT: "too few samples failed",
        Kind.UPPER_LIMIT: "nearly every sample failed",
        Kind.DOUBTFUL: "the inner method was not ok",
        Kind.NO_DISTRIBUTION: "the unknowns gave no valid distribution",
    }
    worst = max(reasons, key=lambda own: (kind == own).sum())
    return Halt(
        Status.UNRESOLVED,
        f"Too few nodes have a reliability index: at {(kind == worst).sum():,} of {len(kind):,}, "
        f"{reasons[worst]}. Check g, try another inner method, or use Sampling(), which gives a "
        "limit on pf.",
    )


def _too_rough(basis: Basis, errors: Errors) -> str:
    start = (
        f"The figures may be out by {min(errors.total, 9.99):.1%}, beyond the tolerance of "
        f"{basis.method.tolerance:.1%}"
    )
    causes = (errors.interpolation, errors.sampling, errors.unread, errors.integration)
    # Interpolation cannot be surer than the nodes, so their noise shows in its error too.
    if basis.method.inner is not None and errors.sampling >= 0.6 * max(causes):
        return f"{start}: the inner method's own error is too large. Give it more samples."
    if basis.method.inner is not None and errors.unread == max(causes):
        return f"{start}: where the unknowns lie, the inner method gave no index. Try another."
    if errors.integration == max(causes) and basis.inherited is None:
        return f"{start}: too few points describe the posterior. {_restart(basis)}"
    return f"{start}: the nodes do not fix beta well enough where the unknowns lie. {REFINE}"


def _restart(basis: Basis) -> str:
    if basis.inherited is not None:
        return "Calibrate again with all the data, or with more samples."
    if basis.knowledge.frozen is not None:
        return (
            "A log likelihood was saved only as weighted points. Update an earlier result, with "
            "that function and all the data since."
        )
    return "Check the units of the data. For many modes or a thin ridge, use infer."


def _best_assessment(basis: Basis) -> tuple[Basis, Assessment]:
    """Where the surface is too rough, the stored nodes may still give a better one."""
    if basis.atlas.flaw:
        raise Halt(Status.MISSED_REGION, basis.atlas.flaw)
    if basis.surface is None:
        raise _no_surface(basis)
    sampler, tolerance = Sampler(basis.knowledge, basis.seed), basis.method.tolerance
    found = assess(basis.atlas, basis.surface, sampler, tolerance)
    rough = found.errors.interpolation > tolerance / 2
    if rough and (surface := fit_surface(basis.atlas, found.focus)) is not None:
        again = assess(basis.atlas, surface, sampler, tolerance)
        if again.errors.total < found.errors.total:
            return dataclasses.replace(basis, surface=surface), again
    return basis, found


def _judge(basis: Basis, found: Assessment) -> Verdict:
    knowledge, tolerance = basis.knowledge, basis.method.tolerance
    law, errors = found.law, found.errors
    if basis.on_nan == "error" and found.nan_share > NEGLIGIBLE_NAN:
        raise _nan_fault(basis)
    if (effective := effective_count(found.cloud.weights)) < _FEWEST_EFFECTIVE:
        raise Halt(
            Status.POOR_MIXING,
            f"The posterior rests on {effective:.0f} effective points. {_restart(basis)}",
        )
    # The noise of a calibration's own samples is beyond the grid's reach.
    allowed = tolerance if basis.inherited is None else np.hypot(tolerance, errors.integration)
    sound = errors.total <= allowed
    if basis.method.updating == "quadrature" and knowledge.updates and basis.surface and sound:
        law, apart = quadrature.integrate(basis.atlas, basis.surface, knowledge, found, tolerance)
        gaps = np.abs(law.quantile(ndtr(SCORES)) - found.law.quantile(ndtr(SCORES)))
        errors = errors._replace(
            total=float(np.hypot(errors.total, apart)), shifts=np.hypot(errors.shifts, gaps)
        )
    misfit, warnings = "", []
    if knowledge.updates:
        draws = found.cloud.z[fair_picks(found.cloud.weights, cautions.DRAWS)]
        thetas = settings_at(knowledge.inputs, draws)[0].theta
        misfit = cautions.misfit(knowledge.inputs, knowledge.updates, thetas)
        warnings = cautions.conflict(draws.mean(axis=0))
    if basis.inherited:
        status, problem = basis.inherited, cautions.inherited(basis.inherited)
    elif misfit:
        status, problem = Status.POOR_FIT, misfit
    elif not sound:
        status, problem = Status.POOR_APPROXIMATION, _too_rough(basis, errors)
    elif not found.searched(basis.atlas):
        status, problem = Status.POOR_APPROXIMATION, _UNSEARCHED
    else:
        status, problem = Status.OK, ""
    return Verdict(status, problem, law, errors, found.cloud, found.betas, tuple(warnings))


def characterise(basis: Basis) -> tuple[Basis, Verdict, Assessment | None]:
    """The basis comes back with the surface that was used."""
    found = None
    try:
        with one_blas_thread():
            basis, found = _best_assessment(basis)
            return basis, _judge(basis, found), found
    except Halt as halt:
        return basis, _halted(basis, halt), found
