"""Likelihoods that compare the observations with a simulated sample."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from rua_jax.calibration.distances import Distance, Euclidean
from rua_jax.calibration.observations import Columns, Outputs, Whitening, require_full_rank
from rua_jax.errors import InputError, whole_number
from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.special import LOG_SQRT_2PI
from rua_jax.tracing import concrete
from rua_jax.variables.parameters import as_numbers

_FEWEST_SIMULATIONS = 1024
_MOST_DEFAULT_SIMULATIONS = 16384
# Keeps the summaries' covariance invertible when the outputs are functions of each other.
_RIDGE = 1e-9


class Likelihood(eqx.Module):
    """`simulations` model runs are made for each value of the unknowns, on the same points."""

    simulations: int | None = eqx.field(static=True)

    def _simulation_count(self, observed: Outputs) -> int:
        wanted = max(_FEWEST_SIMULATIONS, 1 << (4 * observed.shape[1] - 1).bit_length())
        return self.simulations or min(wanted, _MOST_DEFAULT_SIMULATIONS)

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
    """With fewer observations, summaries of shape make the intervals too narrow."""
    outputs, count = observed.shape
    return count >= 5 + 5 * outputs


def _features(y: Outputs, with_shape: bool) -> Float[Array, "summaries n"]:
    # Third and fourth powers would show the shape too, but their means are so far from normal that
    # the spread comes out too small, and a faint far lobe inflates their variance until all fits.
    bounded = y * lax.rsqrt(1 + y * y) if with_shape else y
    first, second = np.triu_indices(len(y), 1)
    shape = [bounded, bounded**2] if with_shape else []
    return jnp.concatenate([y, y**2, *shape, bounded[first] * bounded[second]])


class _Summary(eqx.Module):
    whitening: Whitening
    means: Float[Array, " summaries"]
    count: int = eqx.field(static=True)
    with_shape: bool = eqx.field(static=True)


class SyntheticLikelihood(Likelihood):
    """Treats summaries of the data's location, spread, shape and dependence as normal.

    Their mean and covariance come from the simulations. There is no width to choose: the posterior
    narrows as the observations grow in number.
    """

    def __init__(self, *, simulations: int | None = None) -> None:
        self.simulations = _checked_simulations(simulations)

    def _check(self, columns: Columns, observed: Outputs, varies: bool) -> None:
        _require_variability(varies, "SyntheticLikelihood")
        require_full_rank(columns, observed)
        summaries = len(observed) * (len(observed) + 7) // 2
        if self._simulation_count(observed) < (needed := 4 * summaries):
            raise InputError(
                f"The summaries of {len(observed)} outputs need simulations of at least {needed}."
            )

    def _target(self, observed: Outputs) -> PyTree:
        whitening, with_shape = Whitening.of(observed), _shows_shape(observed)
        means = _features(whitening(observed), with_shape).mean(axis=1)
        return _Summary(whitening, means, observed.shape[1], with_shape)

    def _score(self, target: PyTree, simulated: Outputs) -> Float[Array, ""]:
        count = simulated.shape[1]
        features = compute_once(lambda: _features(target.whitening(simulated), target.with_shape))
        mean = features.mean(axis=1)
        centred = features - mean[:, None]
        # The second term allows for the error of the simulated mean.
        covariance = centred @ centred.T * ((1 / target.count + 1 / count) / count)
        root = jnp.linalg.cholesky(covariance + jnp.diag(_RIDGE * (jnp.diag(covariance) + _RIDGE)))
        misfit = solve_triangular(root, target.means - mean, lower=True)
        value = -0.5 * misfit @ misfit - jnp.sum(jnp.log(jnp.diag(root)) + LOG_SQRT_2PI)
        # Simulations so far from the data that their powers overflow.
        return jnp.where(jnp.isnan(value) & jnp.isfinite(target.means).all(), -jnp.inf, value)

    def _remarks(self, observed: Outputs) -> tuple[str, ...]:
        few = f"{observed.shape[1]} observations cannot show a shape, so it comes from the prior."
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
