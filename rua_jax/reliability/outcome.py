"""The result of `failure_probability`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.special
import jax.scipy.stats
import numpy as np
from scipy import special

from rua_jax.display import Blocks, Plots, Table
from rua_jax.errors import InputError, fraction
from rua_jax.reliability.binomial import FLAT, Counts, Prior, count_interval
from rua_jax.reliability.counting import invalid_samples_problem
from rua_jax.reliability.estimate import Estimate, Method
from rua_jax.reliability.form import Design
from rua_jax.result import Result, Status
from rua_jax.tracing import concrete

FEW_FAILURES = 10
_ROUGH_COV = 0.5
_MOST_ROWS = 12


class DesignPoint(NamedTuple):
    """`x` is in physical units, and `beta` is its distance from the origin in normal scores.

    `direction` is the unit vector towards failure, positive for a load. Its squares are the
    `importance` factors, which add up to one.
    """

    x: dict[str, Any]
    beta: Any
    direction: dict[str, Any]
    importance: dict[str, Any]
    component: Any


def _plain(value: Any) -> Any:
    return float(value) if concrete(value) and np.ndim(value) == 0 else value


def estimate_interval(estimate: Estimate, level: float, on_nan: str) -> tuple[Any, Any]:
    found = jax.tree.map(np.asarray, estimate)
    known = 1 - found.nan_share * (on_nan != "fail")
    with np.errstate(all="ignore"):
        factor = np.exp(special.stdtrit(found.freedom, (1 + level) / 2) * found.cov)
        # The share of the failures that have a value is itself estimated.
        effective = np.minimum(found.cov**-2.0, 1e15)
        surely = np.where(known < 1, count_interval(known * effective, effective, level)[0], 1)
        low = np.where(found.bound_only, 0.0, surely * found.pf / factor)
        high = np.minimum(found.pf * factor, 1.0)
    if (counted := found.trials > 0).any():
        low = np.where(
            counted,
            count_interval(np.round(known * found.failures), found.trials, level)[0],
            low,
        )
        high = np.where(counted, count_interval(found.failures, found.trials, level)[1], high)
    return _plain(low), _plain(high)


class FailureProbability(Result):
    """A sample without a value is never counted as safe: `pf` takes it as failed."""

    estimate: Estimate
    points: dict[str, Any]
    method: Method = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    component_names: tuple[str, ...] = eqx.field(static=True)
    updated: bool = eqx.field(static=True)
    on_nan: str = eqx.field(static=True)
    nan_example: str = eqx.field(static=True)

    @property
    def pf(self) -> Any:
        """The estimate of the failure probability."""
        return self.estimate.pf

    @property
    def log_pf(self) -> Any:
        """The natural logarithm of `pf`: the better one to optimise."""
        with np.errstate(divide="ignore"):
            return _plain((np if concrete(self.pf) else jnp).log(self.pf))

    @property
    def beta(self) -> Any:
        """The reliability index, -Phi^-1(pf)."""
        details = self.estimate.details
        if concrete(self.pf):
            return details.beta if isinstance(details, Design) else _plain(-special.ndtri(self.pf))
        if not isinstance(details, Design):
            return -jax.scipy.special.ndtri(self.pf)
        # FORM's own index keeps its digits where pf has none left.
        beta, pf = jax.lax.stop_gradient((details.beta, self.pf))
        return beta - (self.pf - pf) / jnp.maximum(jax.scipy.stats.norm.pdf(beta), 1e-300)

    @property
    def cov(self) -> Any:
        """The coefficient of variation of `pf`. FORM and SORM have none, and give NaN."""
        return self.estimate.cov

    @property
    def nan_count(self) -> Any:
        """How many samples gave no value."""
        return self.estimate.nans.total

    @property
    def bounds(self) -> tuple[Any, Any]:
        """pf if every sample without a value was safe, and if every one failed."""
        return self.pf * (1 - self.estimate.nan_share), self.pf

    @property
    def components(self) -> dict[str, Any]:
        """The failure probability of each component of a series system, or of each cut set."""
        by_set = self.estimate.by_set
        return {name: _plain(by_set[..., k]) for k, name in enumerate(self.component_names)}

    @property
    def log_evidence(self) -> Any:
        """The log of the probability of the events that are given, times any likelihood."""
        return self.estimate.log_evidence

    @property
    def samples(self) -> dict[str, Any]:
        """In physical units: likely failures, design points or training points, by the method."""
        return {name: self._real(self.points[name]) for name in self.names}

    @property
    def sample_margins(self) -> Any:
        """g at each of `samples`."""
        return self._real(self.estimate.kept.g)

    @property
    def design_point(self) -> DesignPoint:
        """The nearest one. It can be read under `jit` and `vmap` too."""
        return self._design_point(0)

    @property
    def design_points(self) -> list[DesignPoint]:
        """All that were found, nearest first."""
        self._require_single("design_points")
        return [
            self._design_point(k) for k in range(self.estimate.kept.size if self._design() else 0)
        ]

    def counts(self, prior: Prior = FLAT) -> Counts:
        """Monte Carlo's failures and samples, with their Beta posterior."""
        self._require_single("counts")
        if not self.estimate.trials:
            raise InputError("This pf is not a count of independent samples: use MonteCarlo().")
        counts = Counts(int(self.estimate.failures), int(self.estimate.trials), prior)
        return counts._remember(self._record())

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The interval of pf; NaN for FORM and SORM. It needs the host: call it outside `jit`."""
        level = fraction("level", level)
        if not concrete(self.pf):
            raise InputError("interval cannot be traced: return the result, and call it outside.")
        return estimate_interval(self.estimate, level, self.on_nan)

    def _require_single(self, what: str) -> None:
        if not self._single():
            raise InputError(f"{what} needs a single result, outside jit and vmap.")

    def _real(self, values: Any) -> Any:
        """A batch keeps its rows, and has NaN in those that are padding."""
        size = self.estimate.kept.size
        if self._single():
            return values[: int(size)]
        real = jnp.arange(values.shape[jnp.ndim(size)]) < jnp.asarray(size)[..., None]
        return jnp.where(
            real.reshape(real.shape + (1,) * (values.ndim - real.ndim)), values, jnp.nan
        )

    def _design(self) -> Design:
        if not isinstance(self.estimate.details, Design):
            raise InputError("Design points come from FORM() and SORM().")
        return self.estimate.details

    def _design_point(self, k: int) -> DesignPoint:
        design, place = self._design(), (slice(None),) * np.ndim(self.code) + (k,)
        xp: Any = np if concrete(self.code) else jnp

        def take(values: Any) -> Any:
            return _plain(
                xp.where(xp.transpose(self.estimate.kept.size > k), values[place].T, np.nan).T
            )

        direction = {n: take(design.directions[n]) for n in self.names if n in design.directions}
        cut_set = design.cut_set[place]
        return DesignPoint(
            x={name: take(self.points[name]) for name in self.names},
            beta=take(design.distances),
            direction=direction,
            importance={name: value**2 for name, value in direction.items()},
            component=self.component_names[cut_set] if self._single() else cut_set,
        )

    def _problem(self) -> str:
        if self.status == Status.BAD_PARAMETERS:
            return (
                "A parameter or correlation is out of range: state the Inputs outside jit to see."
            )
        if self.status == Status.NOT_A_NUMBER:
            what = "The limit state or what is given" if self.updated else "The limit state"
            rules = ("error",) if self.updated else self.method._nan_rules
            offers = {
                "fail": 'on_nan="fail" to count them as failed',
                "bound": 'on_nan="bound" for both bounds',
            }
            remedies = " or ".join(text for rule, text in offers.items() if rule in rules)
            return invalid_samples_problem(
                self.nan_count, self.calls, self.nan_example, remedies, what
            )
        bound = (
            f" From what was seen, pf < {self.interval(0.95)[1]:.2g}."
            if self.estimate.bound_only
            else ""
        )
        return self.method._advice[self.status] + bound

    def _warnings(self) -> list[str]:
        return self.method._warnings(self.estimate) if self.ok else []

    def _remarks(self) -> list[str]:
        if not self._finished():
            return []
        remarks, found = self.method._remarks(self.estimate), self.estimate
        if self.nan_count:
            treated = {
                "error": "lie too far out to matter",
                "fail": "count as failed",
                "bound": "widen the interval",
            }
            remarks.append(f"{int(self.nan_count):,} samples were NaN, and {treated[self.on_nan]}.")
        if len(self.component_names) > 1 and found.by_set.min() < (floor := self.cov * self.pf):
            remarks.append(f"A component's pf below about {floor:.1g} is not resolved.")
        if found.trials and (count := found.failures) < FEW_FAILURES:
            seen = f"Only {count} of the samples failed" if count else "No sample failed"
            bound = self.interval(0.95)[1]
            remarks.append(f"{seen}, so use the bound, not the estimate: pf < {bound:.3g} (95 %).")
        elif self.cov > _ROUGH_COV:
            remarks.append("The error is large, so use the interval, not the estimate.")
        return remarks

    def _plots(self) -> Plots:
        from rua_jax.reliability import plots

        if isinstance(self.estimate.details, Design):
            return {"importance": lambda: plots.plot_importance(self)}
        return {"pf": lambda: plots.plot_failure_probability(self)}

    def _blocks(self) -> Blocks:
        if self.estimate.bound_only:
            return [Table([("pf", f"under {self.interval(0.95)[1]:.2g}")])]
        rows = [("pf", f"{self.pf:.4g}"), ("beta", f"{self.beta:.4g}")]
        if not np.isnan(self.cov):
            rows.insert(1, ("95 % interval", "[{:.4g}, {:.4g}]".format(*self.interval(0.95))))
            rows.append(("cov", f"{self.cov:.2g}"))
        if self.nan_count and self.on_nan == "bound":
            rows.append(("bounds", "[{:.4g}, {:.4g}]".format(*self.bounds)))
        if self.updated:
            rows.append(("evidence", f"{np.exp(self.log_evidence):.5g}"))
        if len(self.component_names) > 1:
            largest = sorted(self.components.items(), key=lambda item: -item[1])[:_MOST_ROWS]
            rows += [(f"pf of {name}", f"{pf:.4g}") for name, pf in largest if not np.isnan(pf)]
        designed = isinstance(self.estimate.details, Design) and self._finished()
        return [Table(rows), "", self._design_table(), ""] if designed else [Table(rows)]

    def _design_table(self) -> Table:
        points = self.design_points[:4]
        factors = {name: float(np.sum(value)) for name, value in points[0].importance.items()}
        rows = [["design point", *(str(k + 1) for k in range(len(points))), "importance in 1"]]
        rows.append(["beta", *(f"{point.beta:.4g}" for point in points), ""])
        if len(self.component_names) > 1:
            rows.append(["component", *(point.component for point in points), ""])
        for name in sorted(factors, key=lambda name: -factors[name])[:_MOST_ROWS]:
            values = (f"{p.x[name]:.5g}" if np.ndim(p.x[name]) == 0 else "..." for p in points)
            rows.append([name, *values, f"{factors[name]:.1%}"])
        return Table(rows, headed=True)
