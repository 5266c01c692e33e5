"""Local models with no gradient: first-order NISS (Kitahara 2022, 4.5.1).

The design is made random within a small box, and one simulation serves the whole of it. How the
failed designs crowd along each variable gives that variable's component function of pf.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp, ndtri

from rua_jax.design.lines import hazard, log_tail, worst_of
from rua_jax.design.modelling import Fit, Modeller, stacked
from rua_jax.design.severity import deepest_components, failed_margins
from rua_jax.design.space import Place, Space
from rua_jax.design.task import Requirement
from rua_jax.design.uncertainty import Belief, Uncertainty
from rua_jax.errors import InputError
from rua_jax.imprecise.box import random_sets
from rua_jax.imprecise.faults import Halt
from rua_jax.imprecise.niss import NISS
from rua_jax.imprecise.survey import problem_at, setting_at
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.boundary import row_count
from rua_jax.reliability.estimate import Run, standard_points
from rua_jax.reliability.probability import physical_samples
from rua_jax.reliability.problem import Points, Problem, component_scales, evaluate
from rua_jax.result import Status
from rua_jax.variables import joint
from rua_jax.variables.elementary import Uniform

# Half-widths of the box, in the unit cube. The model is followed to `_REACH` times as far.
_FIRST_WIDTH, _NARROWEST, _WIDEST, _REACH = 0.05, 1e-4, 0.15, 2.0
# The box is sized for log pf to have about this standard deviation over it.
_VARIATION = 0.8
_ROUGH_SAMPLES, _COMMON = 4000, 0.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class _Components(NamedTuple):
    """A constant plus a parabola in each variable, scaled to [-1, 1] over the box.

    The sum is a reliability index if it is `rough`, and otherwise the log of pf.
    """

    middle: Place
    half: Place
    constant: Any
    coefficients: Float[Any, "size 2"]
    rough: Any

    def __call__(self, values: Place) -> Any:
        total = (
            self.constant + (_powers((values - self.middle) / self.half) * self.coefficients).sum()
        )
        return (jnp if isinstance(total, jax.Array) else np).where(
            self.rough, log_tail(total), total
        )


def _powers(t: Any) -> Any:
    return t[..., None] ** np.array([1, 2]) - np.array([0, 1 / 3])


class _FirstOrderModel(eqx.Module):
    space: Space
    components: _Components
    used: Any

    def __call__(self, place: Place) -> Float[Array, " requirements"]:
        values = self.space.values(place)
        logs = jax.vmap(jax.vmap(lambda own: own(values)))(self.components)
        return worst_of(logs, self.used)


def _tilts(moments: Float[np.ndarray, "size 2"]) -> tuple[np.ndarray, float]:
    """The parabolas whose exponentials have these means of `_powers`; and the log of their mass."""
    powers, coefficients = _powers(_NODES), np.zeros_like(moments)
    for _ in range(30):
        logs = coefficients @ powers.T + np.log(_WEIGHTS / 2)
        shares = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
        means = shares @ powers
        spread = np.einsum("sn,ni,nj->sij", shares, powers, powers)
        spread += 1e-6 * np.eye(2) - means[:, :, None] * means[:, None]
        coefficients += np.linalg.solve(spread, (moments - means)[..., None])[..., 0].clip(-1, 1)
    return coefficients, logsumexp(coefficients @ powers.T, b=_WEIGHTS / 2, axis=1).sum()


def check_niss(method: NISS, uncertainty: Uncertainty) -> None:
    plain = NISS()
    for option in ("form", "tolerance", "defensive"):
        if getattr(method, option) != getattr(plain, option):
            raise InputError(f"{option} applies to bounds by NISS, not to its search for a design.")
    if isinstance(uncertainty, Belief) or random_sets(uncertainty.inputs):
        raise InputError(
            "NISS designs for known inputs, intervals and parametric p-boxes. Use the default "
            "method, or pass posterior.reduced(alpha)."
        )


class ByNISS(Modeller):
    def __init__(
        self,
        method: NISS,
        space: Space,
        needs: list[Requirement],
        uncertainty: Uncertainty,
        run: Run,
    ) -> None:
        super().__init__(space, needs, uncertainty, run)
        most = max(method.max_samples, 200_000)
        self.method = Automatic(target_cov=method.target_cov, max_calls=most)
        self.rows = row_count(method.samples / 10)
        self.widths = np.full((len(needs), len(space.low)), _FIRST_WIDTH)

    def fit(self, place: Place, rough: bool) -> Fit:
        rows, reach = [], np.ones(len(place))
        for number, need in enumerate(self.needs):
            width = self.widths[number]
            row = [self._expand(need, s, place, width, rough) for s in self.scenarios[number]]
            logs = self.logs[number] = [float(own(self.space.values(place))) for own in row]
            worst = row[int(np.argmax(logs))]
            if need.target is None or max(logs) > np.log(need.target) - 10:
                reach = np.minimum(reach, _REACH * (_WIDEST if rough else width))
            self.widths[number] = _resized(width, worst, need.target or np.exp(max(logs)))
            rows.append(row)
        components, used = stacked(rows, self.uncertainty.slots)
        sampled = np.array(
            [not row[np.argmax(logs)].rough for row, logs in zip(rows, self.logs, strict=True)]
        )
        model = _FirstOrderModel(self.space, components, used)
        return Fit(model, sampled, np.minimum(reach, _REACH * _WIDEST), 0)

    def _expand(
        self, need: Requirement, setting: joint.Setting, place: Place, width: Place, rough: bool
    ) -> _Components:
        space, width = self.space, np.maximum(width, _FIRST_WIDTH) if rough else width
        low, high = (space.values(np.clip(place + side * width, 0, 1)) for side in (-1, 1))
        high = np.maximum(high, low + 1e-9 * np.abs(low) + 1e-30)
        ends = zip(space.named(low).items(), space.named(high).values(), strict=True)
        box = {name: Uniform(low=start, high=stop) for (name, start), stop in ends}
        inputs = self.uncertainty.inputs._fix(box)
        problem = problem_at(need.g, inputs, setting_at(inputs, setting.theta))
        blank = _Components((low + high) / 2, (high - low) / 2, 0.0, None, np.False_)
        run = self.fresh_run()
        found = None if rough else self.estimate(problem, self.method, run, place)
        if found is None or found.bound_only or not 0 < found.pf < _COMMON + need.severity:
            return self._by_margins(problem, run, blank, place)
        sample, margins = failed_margins(problem, run, found, self.rows)
        self.calls += int(sample.calls)
        weights = -deepest_components(problem, margins)[1] if need.severity else np.ones(self.rows)
        if not 0 < weights.mean() < np.inf:
            return self._by_margins(problem, run, blank, place)
        powers = self._features(problem, sample.points, blank)
        coefficients, log_mass = _tilts(np.average(powers, axis=0, weights=weights))
        constant = np.log(found.pf * weights.mean()) - log_mass
        return blank._replace(constant=constant, coefficients=coefficients)

    def _features(self, problem: Problem, points: Points, box: _Components) -> np.ndarray:
        x = physical_samples(problem.inputs, problem.setting, points)
        columns = [np.reshape(x[name], (len(points), -1)) for name, _ in self.space.shapes]
        return _powers((np.concatenate(columns, axis=1) - box.middle) / box.half)

    def _by_margins(
        self, problem: Problem, run: Run, box: _Components, place: Place
    ) -> _Components:
        """Where failure is nil or the rule: the components of the mean of g, over its spread."""
        points = standard_points(problem, run.part(-12).stream, _ROUGH_SAMPLES)
        margins = evaluate(problem, points).margins
        self.calls += _ROUGH_SAMPLES
        margin = np.asarray(problem.cut_sets.margin(margins / component_scales(margins)))
        if not (known := np.isfinite(margin)).mean() > 0.5:
            raise Halt(
                Status.NOT_A_NUMBER,
                f"Near the design {self.space.show(place)}, the limit state is mostly NaN or "
                "infinite. Mend the model, or give another start.",
            )
        # Poles and heavy tails must not decide the fit.
        margin = np.clip(margin[known], *np.quantile(margin[known], [0.005, 0.995]))
        slopes = self._features(problem, points, box)[known, :, 0]
        table = np.column_stack([np.ones(len(margin)), slopes])
        fitted = np.linalg.lstsq(table, margin)[0]
        spread = (margin - table @ fitted).std() + 1e-3 * np.abs(margin).max() + 1e-300
        coefficients = np.column_stack([fitted[1:] / spread, 0 * fitted[1:]])
        return box._replace(constant=fitted[0] / spread, coefficients=coefficients, rough=np.True_)


def _resized(width: Place, fitted: _Components, pf: float) -> Place:
    swings = np.abs(fitted.coefficients).sum(axis=1)
    if fitted.rough:
        width = np.maximum(width, _FIRST_WIDTH)
        swings = swings * hazard(-ndtri(np.clip(pf, 1e-12, 0.3)))
    wanted = _VARIATION * np.sqrt(3 / len(width))
    return np.clip(width * np.minimum(wanted / (swings + 1e-300), 2.0), _NARROWEST, _WIDEST)
