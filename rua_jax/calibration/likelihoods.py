"""Likelihoods that compare the observations with a simulated sample."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from rua_jax.calibration.distances import Bhattacharyya, Distance, Euclidean
from rua_jax.calibration.observations import (
    Columns,
    Outputs,
    Whitening,
    require_continuous,
    require_full_rank,
)
from rua_jax.errors import InputError, whole_number
from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.special import LOG_SQRT_2PI, inverse_sqrt
from rua_jax.tracing import concrete
from rua_jax.variables.parameters import as_numbers

_FEWEST_SIMULATIONS = 1024
_MOST_DEFAULT_SIMULATIONS = 16384
# Keeps the summaries' covariance invertible when the outputs are functions of each other.
_RIDGE = 1e-9
# In observed standard deviations.
_WIDE = 5.0


class Likelihood(eqx.Module):
    """`simulations` model runs are made for each value of the unknowns, on the same points."""

    simulations: int | None = eqx.field(static=True)

    def _simulation_count(self, observed: Outputs) -> int:
        wanted = max(_FEWEST_SIMULATIONS, 1 << (4 * observed.shape[1] - 1).bit_length())
        return self.simulations or min(wanted, _MOST_DEFAULT_SIMULATIONS)

    def _bins(self) -> int | None:
        """The bins an output, if it compares histograms."""
        return None

    @abc.abstractmethod
    def _check(self, columns: Columns, observed: Outputs, varies: bool) -> None:
        """Refuse data, or a model without variability, for which this likelihood has no meaning."""

    @abc.abstractmethod
    def _target(self, observed: Outputs) -> PyTree:
        """What `_score` needs of the observations."""

    @abc.abstractmethod
    def _score(self, target: PyTree, simulated: Outputs) -> Float[Array, ""]:
        """The log likelihood."""

    @abc.abstractmethod
    def _remarks(self, observed: Outputs) -> tuple[str, ...]:
        """Remarks for the posterior's message."""


def _checked_simulations(simulations: int | None) -> int | None:
    return None if simulations is None else whole_number("simulations", simulations, 1)


def _require_variability(varies: bool, name: str) -> None:
    if not varies:
        raise InputError(
            f"{name} compares variability, but no input is a random variable. Add one, such as a "
            "measurement error, or use infer with a likelihood of your own."
        )


def _shows_shape(observed: Outputs) -> bool:
    """With fewer observations the summaries are far from normal, and the intervals too narrow."""
    outputs, count = observed.shape
    return count >= 5 + 5 * outputs


def _bounded(y: Outputs, limit: float) -> Outputs:
    return y * inverse_sqrt(1 + (y / limit) ** 2)


def _features(y: Outputs) -> Float[Array, "summaries n"]:
    # Means of unbounded powers are far from normal for skewed outputs. The spread then comes out
    # too small, and with it the failure probability.
    wide, core = _bounded(y, _WIDE), _bounded(y, 1.0)
    first, second = np.triu_indices(len(y), 1)
    return jnp.concatenate([wide, wide**2, core, core**2, core[first] * core[second]])


def _normal_log_likelihood(points: Outputs, simulated: Outputs, variance_factor: float) -> Array:
    """Of the columns of `points`, under the simulated mean and the scaled simulated covariance."""
    mean = simulated.mean(axis=1, keepdims=True)
    covariance = (simulated - mean) @ (simulated - mean).T * (variance_factor / simulated.shape[1])
    root = jnp.linalg.cholesky(covariance + jnp.diag(_RIDGE * (jnp.diag(covariance) + _RIDGE)))
    misfit = solve_triangular(root, points - mean, lower=True)
    return -0.5 * jnp.sum(misfit**2) - points.shape[1] * jnp.sum(
        jnp.log(jnp.diag(root)) + LOG_SQRT_2PI
    )


class SyntheticLikelihood(Likelihood):
    """Treats summaries of the data's location, spread, shape and dependence as normal.

    Their mean and covariance come from the simulations. There is no width to choose: the posterior
    narrows as the observations grow in number. Too few observations to show a shape are each
    taken as normal, with the simulated mean and covariance.
    """

    def __init__(self, *, simulations: int | None = None) -> None:
        self.simulations = _checked_simulations(simulations)

    def _check(self, columns: Columns, observed: Outputs, varies: bool) -> None:
        _require_variability(varies, "SyntheticLikelihood")
        require_full_rank(columns, observed)
        require_continuous(columns, observed)
        summaries = len(observed) * (len(observed) + 7) // 2
        if self._simulation_count(observed) < (needed := 4 * summaries):
            raise InputError(
                f"The summaries of {len(observed)} outputs need simulations of at least {needed}."
            )

    def _target(self, observed: Outputs) -> PyTree:
        whitening = Whitening.of(observed)
        white = whitening(observed)
        return whitening, white, _features(white).mean(axis=1, keepdims=True)

    def _score(self, target: PyTree, simulated: Outputs) -> Float[Array, ""]:
        whitening, observed, summary = target
        if _shows_shape(observed):
            features = compute_once(lambda: _features(whitening(simulated)))
            # The second term allows for the error of the simulated mean.
            factor = 1 / observed.shape[1] + 1 / simulated.shape[1]
            value = _normal_log_likelihood(summary, features, factor)
        else:
            value = _normal_log_likelihood(
                _bounded(observed, _WIDE), _bounded(whitening(simulated), _WIDE), 1.0
            )
        # Simulations so far from the data that their squares overflow.
        return jnp.where(jnp.isnan(value) & jnp.isfinite(summary).all(), -jnp.inf, value)

    def _remarks(self, observed: Outputs) -> tuple[str, ...]:
        few = f"{observed.shape[1]} observations cannot show a shape: it comes from the prior."
        return () if _shows_shape(observed) else (few,)


class ABC(Likelihood):
    """exp(-(distance / width)^2). The width, and not the amount of data, sets the spread."""

    distance: Distance
    width: Any

    def __init__(self, distance: Distance, *, width: float, simulations: int | None = None) -> None:
        if not isinstance(distance, Distance):
            raise InputError(f"ABC takes rua.Bhattacharyya() or rua.Euclidean(), not {distance!r}.")
        self.distance, self.width = distance, as_numbers("width", width)
        if self.width.ndim or (concrete(self.width) and not 0 < self.width < np.inf):
            raise InputError(f"width must be a single number above 0, not {width!r}.")
        self.simulations = _checked_simulations(simulations)

    def _bins(self) -> int | None:
        return self.distance.bins if isinstance(self.distance, Bhattacharyya) else None

    def _check(self, columns: Columns, observed: Outputs, varies: bool) -> None:
        if not isinstance(self.distance, Euclidean):
            _require_variability(varies, type(self.distance).__name__)
        if self.distance.whiten:
            require_full_rank(columns, observed)

    def _target(self, observed: Outputs) -> PyTree:
        whitening = Whitening.of(observed) if self.distance.whiten else None
        return whitening, observed if whitening is None else whitening(observed)

    def _score(self, target: PyTree, simulated: Outputs) -> Float[Array, ""]:
        whitening, observed = target
        simulated = simulated if whitening is None else whitening(simulated)
        return -((self.distance._between(observed, simulated) / self.width) ** 2)

    def _remarks(self, observed: Outputs) -> tuple[str, ...]:
        return ("The ABC width sets this posterior's spread, so its intervals have no coverage.",)
