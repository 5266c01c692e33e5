"""Every kind of object that a saved result holds, and the key of each of its fields.

Files hold the names and keys on the left. None may change without a new format and a migration,
whereas the classes and their attributes may be renamed or moved.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rua_jax.calibration import distances
from rua_jax.calibration.akbus import AKBUS
from rua_jax.calibration.approximate import ABC
from rua_jax.calibration.batch import PosteriorBatch
from rua_jax.calibration.bus import BUS
from rua_jax.calibration.checks import PredictiveCheck
from rua_jax.calibration.comparison import ModelComparison
from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.calibration.nuts import NUTS
from rua_jax.calibration.observations import Columns
from rua_jax.calibration.posterior import Fit, Mode, Posterior
from rua_jax.calibration.sampler import Ledger, Sampled
from rua_jax.calibration.synthetic import SyntheticLikelihood
from rua_jax.calibration.tmcmc import TMCMC
from rua_jax.design.outcome import Course, OptimalDesign, Row
from rua_jax.design.slopes import FailureGradient
from rua_jax.design.space import Space
from rua_jax.execution.digests import digest
from rua_jax.imprecise.double_loop import DoubleLoopBounds
from rua_jax.imprecise.failure_modes import FailureModes
from rua_jax.imprecise.fuzzy import FuzzyBounds
from rua_jax.imprecise.interval_sampling.method import IntervalBounds
from rua_jax.imprecise.moment_lp.outcome import Atoms, MomentBounds
from rua_jax.imprecise.near_failure import NearFailure
from rua_jax.imprecise.niss.components import Expansion
from rua_jax.imprecise.niss.outcome import NISSBounds
from rua_jax.imprecise.output_bounds import Edges, OutputBounds
from rua_jax.imprecise.reported import Words
from rua_jax.imprecise.sensitivity.pinching import Gains, PinchingIndices
from rua_jax.imprecise.sensitivity.sobol import Shares, SobolIndices
from rua_jax.reliability.akmcmc import AKMCMC
from rua_jax.reliability.akmcs import AKMCS
from rua_jax.reliability.automatic import Automatic, Route
from rua_jax.reliability.binomial import Counts
from rua_jax.reliability.cross_entropy import CrossEntropy
from rua_jax.reliability.estimate import Estimate, Kept, NanLog
from rua_jax.reliability.form import FORM, SORM, Design
from rua_jax.reliability.importance_sampling import ImportanceSampling
from rua_jax.reliability.line_sampling import LineSampling
from rua_jax.reliability.monte_carlo import MonteCarlo
from rua_jax.reliability.outcome import FailureProbability
from rua_jax.reliability.subset import SubsetSimulation
from rua_jax.result import Status

# Whose own fields are in `stored_distribution`.
DISTRIBUTION = "failure_distribution"


def attributes_of(fields: str) -> dict[str, str]:
    """By key, from words that are each `key` or `key=attribute`."""
    return {entry.split("=")[0]: entry.split("=")[-1] for entry in fields.split()}


class Kind(NamedTuple):
    """`fields` are as `attributes_of` takes them. Those `left_out` are None once loaded.

    `build` takes the attributes by name, for a class that must work out more from them.
    """

    cls: type
    fields: str
    left_out: str = ""
    build: Callable[..., Any] | None = None

    @property
    def attributes(self) -> dict[str, str]:
        return attributes_of(self.fields)


_RESULT = "status=code calls"
_WORDED = f"{_RESULT} words"
_BOUNDS = f"{_RESULT} lower upper lower_error upper_error enclosing"
_ESTIMATED = f"{_BOUNDS} ends nan_count inner nan_example"
_SAID = "problem warnings=cautions remarks=notes"
_LEARNER = "samples max_calls batch tolerance kernel trend"

RESULTS = {
    "failure_probability": Kind(
        FailureProbability,
        f"{_RESULT} estimate points method names component_names updated on_nan nan_example",
    ),
    "counts": Kind(Counts, "failures samples prior", build=Counts),
    "posterior": Kind(
        Posterior,
        f"{_RESULT} names draws run=sampled inputs method nan_count nan_example fit modes remarks",
        left_out="target",
    ),
    "posterior_batch": Kind(
        PosteriorBatch, "members=_by_name", build=lambda _by_name: PosteriorBatch(_by_name)
    ),
    "model_comparison": Kind(
        ModelComparison,
        f"{_RESULT} log_evidence log_evidence_error probability probability_error misfits",
    ),
    "double_loop_bounds": Kind(
        DoubleLoopBounds,
        f"{_ESTIMATED} at_lower at_upper places doubtful_places resting unknown_names",
    ),
    "interval_bounds": Kind(IntervalBounds, f"{_ESTIMATED} widened"),
    "moment_bounds": Kind(
        MomentBounds,
        f"{_BOUNDS} {_SAID} lower_grid_error upper_grid_error at_lower at_upper support times "
        "assumed",
    ),
    "niss_bounds": Kind(
        NISSBounds,
        f"{_BOUNDS} {_SAID} at_lower at_upper reference failures samples grid expansion "
        "expansion_errors labels",
    ),
    "fuzzy_bounds": Kind(FuzzyBounds, f"{_BOUNDS} alphas lowers uppers cuts"),
    "sobol_indices": Kind(SobolIndices, f"{_WORDED} outputs numbers names"),
    "pinching_indices": Kind(
        PinchingIndices, f"{_WORDED} outputs numbers on names unknowns segments"
    ),
    "output_bounds": Kind(OutputBounds, f"{_WORDED} outputs numbers places"),
    "failure_modes": Kind(
        FailureModes, f"{_WORDED} names failures samples severities modes trials near_failure"
    ),
    "failure_gradient": Kind(
        FailureGradient, f"{_WORDED} probability names values log_gradient=slopes log_error=errors"
    ),
    "optimal_design": Kind(
        OptimalDesign,
        f"{_WORDED} values cost total_cost severity severity_error margins requirements=rows space "
        "steps names constraint_names measures targets stages meaning by_name priced",
    ),
}

_PARTS = {
    "words": Kind(Words, "problem warnings remarks"),
    "estimate": Kind(
        Estimate,
        f"{_RESULT} pf cov freedom failures trials bound_only by_set log_evidence nans nan_share "
        "nan_matters kept details",
    ),
    "nan_log": Kind(NanLog, "total scores=u after_draw"),
    "kept_samples": Kind(Kept, "margins=g size", left_out="u"),
    "design_points": Kind(
        Design, "distances cut_set directions beta check inverted", left_out="planes"
    ),
    "sampler_run": Kind(
        Sampled,
        "status=code scores=z log_likelihood log_evidence log_evidence_error effective_samples "
        "valid_share stages ledger surrogate_error",
    ),
    "ledger": Kind(Ledger, "evaluations invalid invalid_scores=invalid_z"),
    "fit": Kind(Fit, "prior likelihood observed check staircase_widths columns", left_out="model"),
    "columns": Kind(Columns, "names labels"),
    "predictive_check": Kind(PredictiveCheck, "observed least centre most"),
    "mode": Kind(Mode, "weight posterior"),
    "atoms": Kind(Atoms, "points weights"),
    "expansion": Kind(Expansion, "constant singles pairs indices sums"),
    "variance_shares": Kind(Shares, "indices errors"),
    "pinching_gains": Kind(Gains, "indices errors reductions width width_error"),
    "pbox_edges": Kind(Edges, "edges=ranks mean mean_error area area_error"),
    "near_failure": Kind(NearFailure, "x unknowns margins=g log_density"),
    "requirement": Kind(Row, "pf limit target check"),
    "design_space": Kind(Space, "low high shapes"),
    "design_steps": Kind(Course, "designs costs values"),
}

_SETTINGS = {
    "automatic": Kind(Automatic, "target_cov max_calls"),
    "monte_carlo": Kind(MonteCarlo, "samples target_cov target_pf credibility"),
    "form": Kind(FORM, "starts max_steps check"),
    "sorm": Kind(SORM, "starts max_steps check formula"),
    "importance_sampling": Kind(ImportanceSampling, "samples starts"),
    "cross_entropy": Kind(CrossEntropy, "samples components max_levels"),
    "line_sampling": Kind(LineSampling, "samples starts"),
    "subset_simulation": Kind(SubsetSimulation, "samples level_probability max_levels"),
    "akmcs": Kind(AKMCS, f"{_LEARNER} target_cov"),
    "akmcmc": Kind(AKMCMC, _LEARNER),
    "tmcmc": Kind(TMCMC, "samples max_stages max_moves move"),
    "bus": Kind(BUS, "samples level_probability log_multiplier max_stages max_moves"),
    "akbus": Kind(AKBUS, "samples max_calls batch tolerance"),
    "nuts": Kind(NUTS, "samples chains warmup target_acceptance"),
    "synthetic_likelihood": Kind(SyntheticLikelihood, "simulations combinations"),
    "abc": Kind(ABC, "simulations distance width kernel"),
    "gaussian_error": Kind(GaussianError, "std"),
    "bhattacharyya": Kind(distances.Bhattacharyya, "whiten bins joint"),
    "jensen_shannon": Kind(distances.JensenShannon, "whiten bins joint"),
    "euclidean": Kind(distances.Euclidean, "whiten"),
    "mahalanobis": Kind(distances.Mahalanobis, "whiten"),
    "wasserstein": Kind(distances.Wasserstein, "whiten"),
    "own_distance": Kind(distances.LostDistance, "whiten digest"),
}

KINDS = RESULTS | _PARTS | _SETTINGS

_ROUTES = {
    "monte_carlo": Route.MONTE_CARLO,
    "importance_sampling": Route.IMPORTANCE_SAMPLING,
    "subset_simulation": Route.SUBSET_SIMULATION,
}


def _stored_details(details: Any) -> Any:
    """Whatever else a method leaves serves only to find a gradient."""
    if not isinstance(details, Mapping):
        return details if isinstance(details, Design) else None
    names = {int(route): name for name, route in _ROUTES.items()}
    return {key: names[int(v)] if key == "route" else v for key, v in details.items()}


def _loaded_details(details: Any) -> Any:
    if not isinstance(details, Mapping):
        return details
    return {key: int(_ROUTES[v]) if key == "route" else v for key, v in details.items()}


def _stored_distance(distance: Any) -> Any:
    if not isinstance(distance, distances.OwnDistance):
        return distance
    traced = distance.traced
    assert traced is not None
    return distances.LostDistance(distance.whiten, digest((traced.fingerprint, traced.arrays)))


def _loaded_std(std: Any) -> Any:
    return GaussianError(std).std


def _as_it_is(value: Any) -> Any:
    return value


# What a value becomes on its way into a file, and on its way out: by key, or by kind and key.
_CONVERSIONS: dict[Any, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "status": (lambda code: Status(int(code)).name, lambda name: int(Status[name])),
    ("estimate", "details"): (_stored_details, _loaded_details),
    ("abc", "distance"): (_stored_distance, _as_it_is),
    ("abc", "width"): (_as_it_is, np.asarray),
    ("gaussian_error", "std"): (_as_it_is, _loaded_std),
}


def conversion(kind: str, key: str) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """The pair of `_CONVERSIONS` that applies to this field."""
    return _CONVERSIONS.get((kind, key)) or _CONVERSIONS.get(key, (_as_it_is, _as_it_is))
