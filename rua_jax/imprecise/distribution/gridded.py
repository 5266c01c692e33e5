"""The result of `SparseGrid`: building it, updating it and refining it."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike
from scipy.special import ndtr, ndtri

from rua_jax.display import Blocks, Table
from rua_jax.errors import InputError, fraction, warn
from rua_jax.execution.provenance import following
from rua_jax.imprecise.distribution.assessment import quantile_error, range_across_gaps
from rua_jax.imprecise.distribution.atlas import Kind, check_witness
from rua_jax.imprecise.distribution.knowledge import Knowledge, Update, settings_at
from rua_jax.imprecise.distribution.outcome import (
    FROM_PRIOR,
    Data,
    FailureDistribution,
    Limit,
    Stage,
    check_levels,
    read_update,
    require_whole,
)
from rua_jax.imprecise.distribution.quadrature import updating_factors
from rua_jax.imprecise.distribution.readings import seed_of
from rua_jax.imprecise.distribution.sparse_grid import UPDATING, SparseGrid, add_nodes, lay_out
from rua_jax.imprecise.distribution.surface import fit_surface
from rua_jax.imprecise.distribution.verdict import REFINE, Basis, Verdict, characterise
from rua_jax.imprecise.faults import counted_as_failed, nan_rule, refuse_tracing
from rua_jax.kernels.index_laws import IndexLaw, ShiftedLognormal, Vector
from rua_jax.reliability.estimate import Run
from rua_jax.reliability.form import FORM
from rua_jax.reliability.system import LimitState, limit_state
from rua_jax.result import Status, conclude
from rua_jax.variables.inputs import Inputs

_MOST_ROUNDS, _FRUITLESS_ROUNDS = 8, 2
# Refining goes on to this share of the tolerance, so that the next update may not need it again.
_AIM = 0.5


class NodeTable(NamedTuple):
    """The grid's nodes, in physical units. `beta` is NaN where the inner method gave none.

    `weights` are the quadrature's, and `factors` the likelihood over its weighted sum.
    """

    unknowns: dict[str, Any]
    beta: Vector
    error: Vector
    weights: Vector
    factors: Vector


class GridDistribution(FailureDistribution):
    """Also has the grid's `nodes`, and the `interpolation_error` that is part of `error`."""

    basis: Basis
    verdict: Verdict

    def _next(self, basis: Basis, verdict: Verdict, calls: int, earlier: tuple[Stage, ...]) -> Self:
        return type(self)(int(verdict.status), calls, earlier, self.calibrated_on, basis, verdict)

    @property
    def beta(self) -> IndexLaw:
        return self.verdict.law

    @property
    def mean(self) -> float:
        return self.beta._pf_moment(1)

    @property
    def std(self) -> float:
        return float(np.maximum(self.beta._pf_moment(2) - self.mean**2, 0) ** 0.5)

    @property
    def error(self) -> float:
        return self.verdict.errors.total

    @property
    def interpolation_error(self) -> float:
        """The part of `error` that comes from interpolating between the nodes."""
        return self.verdict.errors.interpolation

    @property
    def samples(self) -> Vector:
        """pf at each of the `unknowns`."""
        return ndtr(-self.verdict.betas[self.verdict.cloud.weights > 0])

    @property
    def weights(self) -> Vector:
        """Of `samples` and `unknowns`. They add up to one."""
        return self.verdict.cloud.weights[self.verdict.cloud.weights > 0]

    @property
    def unknowns(self) -> dict[str, Any]:
        """Points from the unknowns' present distribution, by name."""
        z, weights = self.verdict.cloud
        return self._thetas(z[weights > 0]) if len(z) else {}

    @property
    def nodes(self) -> NodeTable:
        """The grid's nodes, with beta and the weights at each."""
        atlas = self.basis.atlas
        z, beta, error, kind, _ = (part[: len(atlas.weights)] for part in atlas.nodes)
        known = self.basis.knowledge.frozen is None and self.status != Status.NOT_A_NUMBER
        factors = updating_factors(atlas, self.basis.knowledge) if known else np.nan * beta
        beta = np.where(kind == Kind.VALUE, beta, np.nan)
        return NodeTable(self._thetas(z), beta, error.copy(), atlas.weights.copy(), factors)

    def _thetas(self, z: Any) -> dict[str, Any]:
        inputs = self.basis.knowledge.inputs
        theta = settings_at(inputs, z)[0].theta
        return {name: theta[name] for name in inputs.unknowns}

    def quantile(self, q: ArrayLike) -> Any:
        check_levels(q)
        self._warn_if_rough(q)
        return ndtr(-self.beta.quantile(1 - np.asarray(q, float)))[()]

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        tail = (1 - fraction("level", level)) / 2
        ends = np.array([tail, 1 - tail])
        widest = np.exp(np.diag(range_across_gaps(self.beta, self.verdict.errors.shifts, ends)))
        low, high = np.where(self._rough(ends), widest, ndtr(-self.beta.quantile(1 - ends)))
        return float(low), float(high)

    def cdf(self, pf: ArrayLike) -> Any:
        return (1 - self.beta.cdf(-ndtri(np.clip(np.asarray(pf, float), 0, 1))))[()]

    def _index_density(self, beta: Any) -> Any:
        return self.beta.pdf(beta)

    def _rough(self, q: ArrayLike) -> Any:
        error = quantile_error(self.beta, self.verdict.errors.shifts, q, range_across_gaps)
        return ~(error <= self.basis.method.tolerance)

    def _warn_if_rough(self, q: ArrayLike) -> None:
        levels = np.asarray(q, float).ravel()
        if self.ok and (rough := levels[self._rough(levels)]).size:
            low, high = np.exp(range_across_gaps(self.beta, self.verdict.errors.shifts, rough[-1]))
            warn(
                f"The {rough[-1]:g} quantile of pf is not within the tolerance: it may lie "
                f"anywhere from {low:.3g} to {high:.3g}."
            )

    def _resolved_quantiles(self, q: Vector) -> Vector:
        return ndtr(-self.beta.quantile(1 - q))

    def update(self, data: Data, *, updating: str | None = None, throw: bool = True) -> Self:
        """A new result that takes in `data` as well. The model is not called.

        `data` maps input variables to their measured values, a row for each specimen and NaN for
        a gap. Or it is a log likelihood: a function of a mapping from names to unknowns.
        `updating` replaces the method's choice from here on.
        """
        refuse_tracing("update")
        basis, method = self.basis, self.basis.method
        if updating is not None:
            method = method._with(updating)
        check_updating(method, basis.knowledge)
        update = read_update(basis.knowledge.inputs, basis.knowledge.lost, data)
        basis = dataclasses.replace(basis, method=method, knowledge=basis.knowledge.plus(update))
        result = self._next(*characterise(basis)[:2], 0, self.history)
        return conclude(following(result, self, "update", update, updating=updating), throw)

    def refine(self, g: Limit, *, throw: bool = True, progress: bool | None = None) -> Self:
        refuse_tracing("refine")
        inputs = self.basis.knowledge.inputs
        require_whole(self.basis.knowledge.lost, inputs, "refine")
        model = limit_state(g, inputs)
        checked = check_witness(model, self.basis.atlas.witness)
        basis, verdict, calls = _refined(self.basis, model, progress, at_least_once=True)
        result = self._next(basis, verdict, calls + checked, self.earlier)
        return conclude(following(result, self, "refine"), throw)

    def _made_by(self, method: Any, on_nan: str) -> bool:
        own = self.basis.method
        return on_nan == self.basis.on_nan and (method or SparseGrid()) in map(own._with, UPDATING)

    def _method(self) -> SparseGrid:
        return self.basis.method

    def _inputs(self) -> Inputs:
        return self.basis.knowledge.inputs

    def _updates(self) -> tuple[Update, ...]:
        return self.basis.knowledge.updates

    def _calibrated(self) -> bool:
        return self.basis.inherited is not None

    def _problem(self) -> str:
        return self.verdict.problem

    def _warnings(self) -> list[str]:
        return [*super()._warnings(), *self.verdict.warnings]

    def _remarks(self) -> list[str]:
        basis = self.basis
        remarks: list[str] = []
        if not self._finished():
            return remarks
        if not basis.knowledge.updates and basis.inherited is None:
            remarks.append(FROM_PRIOR)
        if self.ok and basis.inherited is not None and self.error > basis.method.tolerance:
            remarks.append("The calibration's own samples put the error above the tolerance.")
        if not all(isinstance(update, dict) for update in basis.knowledge.updates):
            remarks.append("A very narrow mode of the log likelihood could go unseen.")
        if isinstance(basis.method.inner, FORM):
            name = type(basis.method.inner).__name__
            remarks.append(f"{name} is an approximation, and the error given leaves its own out.")
        if basis.atlas.nan_count:
            remarks.append(counted_as_failed(basis.atlas.nan_count))
        return remarks

    def _blocks(self) -> Blocks:
        law, atlas = self.beta, self.basis.atlas
        shape = "shifted lognormal" if isinstance(law, ShiftedLognormal) else "from samples"
        scattered = len(atlas.nodes.z) - len(atlas.weights)
        nodes = ("nodes", f"{len(atlas.weights):,} on the grid, {scattered:,} scattered")
        if not self._finished():
            return [Table([nodes])]
        error, part = (min(share, 9.99) for share in (self.error, self.interpolation_error))
        rows = [
            ("mean pf", f"{self.mean:.3g}"),
            ("median", f"{ndtr(-law.quantile(0.5)):.3g}"),
            ("90 % interval", "[{:.3g}, {:.3g}]".format(*self.interval(0.9))),
            (
                "beta",
                f"{law.mean:.3f}, std {law.std:.3g}, skewness {law.skewness:.2f}; {shape}",
            ),
            ("error", f"{error:.1%} of these figures; interpolation alone {part:.1%}"),
            nodes,
        ]
        return [Table(rows)]


def check_updating(method: SparseGrid, knowledge: Knowledge) -> None:
    if method.updating == "quadrature" and knowledge.frozen is not None:
        raise InputError(
            "Quadrature needs the prior and every likelihood at the nodes, and after a calibration "
            'or a saved log likelihood only samples are left. Use updating="interpolation".'
        )


def _refined(
    basis: Basis, g: LimitState, progress: bool | None, at_least_once: bool
) -> tuple[Basis, Verdict, int]:
    """Rounds of new nodes, until the error is well within the tolerance or stops falling."""
    basis, verdict, found = characterise(basis)
    stream: Any = np.array(basis.seed, np.uint32)
    run = Run(stream, basis.on_nan == "error", progress)
    calls, fruitless, least = 0, 0, np.inf
    for rounds in range(_MOST_ROUNDS):
        if found is None or verdict.status in (Status.NOT_A_NUMBER, Status.POOR_MIXING):
            break
        error = math.hypot(found.errors.interpolation, found.errors.sampling, found.errors.unread)
        fruitless, least = fruitless + (error > 0.85 * least), min(least, error)
        enough = error <= _AIM * basis.method.tolerance and found.searched(basis.atlas)
        if enough and (rounds or not at_least_once):
            break
        if fruitless >= _FRUITLESS_ROUNDS:
            advice = "More nodes hardly help, as where pf is zero or jumps. Use Sampling()."
            return (
                basis,
                dataclasses.replace(verdict, problem=verdict.problem.replace(REFINE, advice)),
                calls,
            )
        atlas, spent = add_nodes(basis.method, g, basis.knowledge.inputs, basis.atlas, found, run)
        basis = dataclasses.replace(basis, atlas=atlas, surface=fit_surface(atlas, found.focus))
        calls += spent
        basis, verdict, found = characterise(basis)
    return basis, verdict, calls


def build(
    method: SparseGrid, g: LimitState, knowledge: Knowledge, inherited: Status | None, run: Run
) -> GridDistribution:
    atlas, focus, calls = lay_out(method, g, knowledge, run)
    surface, on_nan = fit_surface(atlas, focus), nan_rule(run)
    basis = Basis(method, atlas, surface, knowledge, seed_of(run.stream), on_nan, inherited)
    if method.level is not None:
        (basis, verdict, _), more = characterise(basis), 0
    else:
        basis, verdict, more = _refined(basis, g, run.progress, at_least_once=False)
    return GridDistribution(int(verdict.status), calls + more, (), {}, basis, verdict)
