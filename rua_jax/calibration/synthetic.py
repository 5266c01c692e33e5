"""The default likelihood: summaries of the data, taken as normal."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from rua_jax.calibration import projection
from rua_jax.calibration.likelihood import (
    Context,
    Likelihood,
    checked_simulations,
    require_variability,
)
from rua_jax.calibration.observations import (
    Outputs,
    Real,
    Whitening,
    only_real,
    require_continuous,
    require_full_rank,
    specimen_count,
)
from rua_jax.errors import InputError
from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.special import LOG_SQRT_2PI, inverse_sqrt

# Keeps the summaries' covariance invertible when the outputs are functions of each other.
_RIDGE = 1e-9
# In observed standard deviations.
_WIDE = 5.0
# Up to this many outputs are always summarised as they are.
_FEW_OUTPUTS = 4
_MOST_COMBINATIONS = 10
# Observations that the likelihood gives up, for each output and for each unit of excess kurtosis.
_COST_OF_OUTPUT, _COST_OF_TAILS = 0.5, 8.0


def _shows_shape(outputs: int, count: int) -> bool:
    """With fewer observations the summaries are far from normal, and the intervals too narrow."""
    return count >= 5 + 5 * outputs


def _summary_count(outputs: int, joint_tails: bool) -> int:
    return 4 * outputs + (4 if joint_tails else 1) * outputs * (outputs - 1) // 2


def _shows_joint_tails(outputs: int, count: int, simulations: int) -> bool:
    return min(count, simulations) >= 12 * _summary_count(outputs, True)


def _bounded(y: Outputs, limit: float) -> Outputs:
    return y * inverse_sqrt(1 + (y / limit) ** 2)


def _features(y: Outputs, joint_tails: bool) -> Float[Array, "summaries n"]:
    # Means of unbounded powers are far from normal for skewed outputs. The spread then comes out
    # too small, and with it the failure probability.
    wide, core = _bounded(y, _WIDE), _bounded(y, 1.0)
    a, b = (core[index] for index in np.triu_indices(len(y), 1))
    tails = [a * a * b, a * b * b, a * a * b * b] if joint_tails else []
    return jnp.concatenate([wide, wide**2, core, core**2, a * b, *tails])


def _normal_log_likelihood(
    points: Outputs, simulated: Outputs, variance_factor: Any, real: Real = None
) -> Array:
    """Of the columns of `points`, under the simulated mean and the scaled simulated covariance."""
    mean = simulated.mean(axis=1, keepdims=True)
    covariance = (simulated - mean) @ (simulated - mean).T * (variance_factor / simulated.shape[1])
    root = jnp.linalg.cholesky(covariance + jnp.diag(_RIDGE * (jnp.diag(covariance) + _RIDGE)))
    misfit = solve_triangular(root, points - mean, lower=True)
    return -0.5 * jnp.sum(only_real(misfit**2, real)) - specimen_count(points, real) * jnp.sum(
        jnp.log(jnp.diag(root)) + LOG_SQRT_2PI
    )


class _Target(NamedTuple):
    whitening: Whitening
    white: Outputs
    summary: Float[Array, "summaries 1"]
    power: Float[Array, ""]
    real: Real


class SyntheticLikelihood(Likelihood):
    """Treats summaries of the data's location, spread, shape and dependence as normal.

    Their mean and covariance come from the simulations. There is no width to choose: the posterior
    narrows as the observations grow in number. Too few observations to show a shape are each
    taken as normal. Many outputs are first reduced to the combinations that best tell the inputs.
    """

    combinations: Float[Array, "combinations outputs"] | None

    def __init__(self, *, simulations: int | None = None) -> None:
        self.simulations, self.combinations = checked_simulations(simulations), None

    def _summarised(self, outputs: Outputs) -> Outputs:
        return outputs if self.combinations is None else self.combinations @ outputs

    def _kept(self, context: Context) -> int | None:
        """How many combinations of the outputs are compared, or None if they all are."""
        outputs, count = context.observed.shape
        if self.combinations is not None:
            return len(self.combinations)
        kept = min(max(context.uncertain_inputs, 1), outputs, _MOST_COMBINATIONS)
        return kept if outputs > _FEW_OUTPUTS and (kept < outputs or count <= 2 * outputs) else None

    def _form(self, context: Context) -> tuple:
        (simulations,), kept = super()._form(context), self._kept(context)
        outputs, count = kept or len(context.observed), context.observed.shape[1]
        tails = outputs > 1 and _shows_joint_tails(outputs, count, simulations)
        return simulations, kept, count > 2 * outputs, _shows_shape(outputs, count), tails

    def _check(self, context: Context) -> None:
        require_variability(context.varies, "SyntheticLikelihood")
        (outputs, count), kept = context.observed.shape, self._kept(context)
        if self.combinations is not None:
            if self.combinations.shape[1] != outputs:
                raise InputError("This likelihood was made for other outputs: use a new one.")
        elif kept is None:
            require_full_rank(context.columns, context.observed)
            require_continuous(context.columns, context.observed)
        elif count < 3:
            raise InputError(
                f"Variability needs at least 3 specimens, but there are {count}. For fixed "
                "unknowns and noisy measurements, use likelihood=rua.GaussianError()."
            )
        kept = kept or outputs
        if self._simulation_count(context.observed) < (needed := 4 * _summary_count(kept, False)):
            raise InputError(
                f"The summaries of {kept} outputs need simulations of at least {needed}."
            )

    def _fitted(self, context: Context) -> Self:
        if self.combinations is not None or (kept := self._kept(context)) is None:
            return self
        matrix = projection.best_combinations(
            *context.pilot(), context.observed, kept, context.real
        )
        return eqx.tree_at(lambda s: s.combinations, self, matrix, is_leaf=lambda v: v is None)

    def _target(self, observed: Outputs, real: Real = None) -> _Target:
        simulations, observed = self._simulation_count(observed), self._summarised(observed)
        (outputs, size), count = observed.shape, specimen_count(observed, real)
        whitening = Whitening.of(observed, self.combinations is None or size > 2 * outputs, real)
        white = whitening(observed)
        features = _features(white, _shows_joint_tails(outputs, size, simulations))
        # Few observations with long tails give summaries that are less than normal. A power just
        # below one widens the intervals until they hold.
        second, fourth = ((white**k).mean(axis=1, where=real) for k in (2, 4))
        kurtosis = fourth / jnp.maximum(second**2, 1e-300)
        cost = _COST_OF_OUTPUT * outputs + _COST_OF_TAILS * jnp.maximum(kurtosis - 3, 0).mean()
        summary = features.mean(axis=1, keepdims=True, where=real)
        return _Target(whitening, white, summary, count / (count + cost), real)

    def _score(self, target: _Target, simulated: Outputs) -> tuple[Float[Array, ""], Any]:
        (outputs, count), simulations = target.white.shape, simulated.shape[1]

        def white() -> Outputs:
            return target.whitening(self._summarised(simulated))

        if _shows_shape(outputs, count):
            joint_tails = len(target.summary) > _summary_count(outputs, False)
            features = compute_once(lambda: _features(white(), joint_tails))
            # The second term allows for the error of the simulated mean.
            factor = 1 / specimen_count(target.white, target.real) + 1 / simulations
            value = target.power * _normal_log_likelihood(target.summary, features, factor)
        else:
            value = _normal_log_likelihood(
                _bounded(target.white, _WIDE), _bounded(white(), _WIDE), 1.0, target.real
            )
        # Simulations so far from the data that their squares overflow.
        return jnp.where(
            jnp.isnan(value) & jnp.isfinite(target.summary).all(), -jnp.inf, value
        ), None

    def _remarks(self, observed: Outputs) -> tuple[str, ...]:
        outputs, count = observed.shape
        kept = outputs if self.combinations is None else len(self.combinations)
        reduced = f"The {outputs} outputs are compared through {kept} combinations of them."
        few = f"{count} observations cannot show a shape: it comes from the prior."
        return (reduced,) * (kept < outputs) + (few,) * (not _shows_shape(kept, count))
