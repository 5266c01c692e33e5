"""What is known of the unknowns: their prior, and the updates so far."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from rua_jax.errors import InputError
from rua_jax.execution.chunks import map_padded
from rua_jax.execution.log_likelihood import LogLikelihood
from rua_jax.execution.settings import unknown_count
from rua_jax.imprecise.faults import NOTHING_VALID, Halt
from rua_jax.kernels import tempered_importance
from rua_jax.kernels.hidden_peaks import with_hidden_peaks
from rua_jax.kernels.index_laws import Vector
from rua_jax.kernels.tempered_importance import Points, Proposal, even_scores, normalised
from rua_jax.result import Status
from rua_jax.variables import joint
from rua_jax.variables.distribution import Distribution
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.measurements import Measurements
from rua_jax.variables.parameters import Sample, show_sample
from rua_jax.variables.unknowns import Theta, theta_from_normal

_CHUNK = 128


def log_likelihood_of(function: Callable[[Sample], Any], inputs: Inputs) -> LogLikelihood:
    theta, _ = eqx.filter_eval_shape(_theta, inputs, np.zeros(unknown_count(inputs)))
    shapes = {name: np.shape(value) for name, value in _visible(inputs, theta).items()}
    try:
        return LogLikelihood(function, tuple(shapes.items()))
    except InputError as error:
        if not isinstance(error.__cause__, KeyError):
            raise
        raise InputError(
            f"The log likelihood asks for {error.__cause__}, but it sees only constants and "
            f"the unknowns: {', '.join(inputs.unknowns)}."
        ) from None


# Measurements, a log likelihood, or None for one that a saved result could not keep.
Update = dict[str, np.ndarray] | LogLikelihood | None


def _visible(inputs: Inputs, theta: Theta) -> dict[str, Any]:
    return {name: v for name, v in inputs.items() if not isinstance(v, Distribution)} | theta


def _theta(inputs: Inputs, z: Array) -> tuple[Theta, Array]:
    return theta_from_normal(inputs._blocks(), z)


def _setting(inputs: Inputs, z: Array) -> tuple[joint.Setting, Array]:
    theta, log_weight = _theta(inputs, z)
    setting = joint.prepare(inputs, theta)
    return setting, jnp.where(setting.valid, log_weight, -jnp.inf)


def settings_at(inputs: Inputs, z: Points) -> tuple[joint.Setting, Bool[np.ndarray, " n"]]:
    """Also whether the prior allows each."""
    settings, log_weights = map_padded(eqx.Partial(_setting, inputs), z, 16, brief=True)
    return settings, log_weights > -np.inf


class Likelihood(eqx.Module):
    """Of some updates together."""

    inputs: Inputs
    measurements: Measurements
    functions: tuple[LogLikelihood, ...]

    def __init__(self, inputs: Inputs, updates: Sequence[Update]) -> None:
        self.inputs = inputs
        self.measurements = Measurements(inputs, [u for u in updates if isinstance(u, dict)])
        self.functions = tuple(u for u in updates if isinstance(u, LogLikelihood))
        for function in self.functions:
            function.require_unchanged()

    def _of(self, setting: joint.Setting) -> Array:
        seen = _visible(self.inputs, setting.theta)
        total = self.measurements.log_likelihood(self.inputs, setting)
        return total + sum(function(seen) for function in self.functions)

    def _at_scores(self, z: Array) -> tuple[Array, Array]:
        setting, log_weight = _setting(self.inputs, z)
        return log_weight, jnp.where(log_weight > -jnp.inf, self._of(setting), -jnp.inf)

    def _at_theta(self, theta: Theta) -> Array:
        return self._of(joint.prepare(self.inputs, theta))

    def at_scores(self, z: Points) -> tuple[Vector, Vector]:
        """The log prior weights and the log likelihoods."""
        log_weights, values = map_padded(eqx.Partial(Likelihood._at_scores, self), z, _CHUNK)
        _require_numbers(values, lambda: settings_at(self.inputs, z)[0].theta)
        return log_weights, values

    def at_thetas(self, thetas: Theta) -> Vector:
        values = map_padded(eqx.Partial(Likelihood._at_theta, self), thetas, _CHUNK)
        _require_numbers(values, lambda: thetas)
        return values


def _require_numbers(values: Vector, thetas: Callable[[], Theta]) -> None:
    if (bad := np.flatnonzero(~(values < np.inf))).size:
        example = show_sample({name: own[bad[0]] for name, own in thetas().items()})
        raise Halt(
            Status.NOT_A_NUMBER,
            f"The log likelihood was NaN or plus infinity at {bad.size:,} of {len(values):,} "
            f"points, for example at {example}. Return minus infinity for what cannot be.",
        )


def _impossible() -> Halt:
    return Halt(
        Status.ALL_IMPOSSIBLE,
        "Hardly any value of the unknowns that the prior allows can have given these data. Check "
        "their units, and the ranges of the inputs.",
    )


class Cloud(NamedTuple):
    """Weighted normal scores of the unknowns. The weights add up to one."""

    z: Points
    weights: Vector

    @classmethod
    def of(cls, z: Points, log_weights: Vector) -> "Cloud":
        if not (weights := normalised(log_weights)).any():
            raise _impossible()
        return cls(z, weights)


@dataclasses.dataclass(frozen=True, eq=False)
class Knowledge:
    """Where a `frozen` cloud stands for the prior and the first `absorbed` updates, later ones can
    only reweight it. That is so after a calibration, or once a log likelihood is lost in saving.

    `lost` names the variables whose distributions were lost in saving.
    """

    inputs: Inputs
    updates: tuple[Update, ...] = ()
    frozen: Cloud | None = None
    absorbed: int = 0
    lost: tuple[str, ...] = ()

    def plus(self, update: Update) -> Self:
        return dataclasses.replace(self, updates=(*self.updates, update))

    def likelihood(self) -> Likelihood:
        return Likelihood(self.inputs, self.updates[self.absorbed :])


class Sampler:
    """Clouds from the posterior. It starts from the prior, so the updates' order cannot matter."""

    def __init__(self, knowledge: Knowledge, seed: tuple[int, ...]) -> None:
        self.knowledge, self.seed, self.likelihood = knowledge, seed, knowledge.likelihood()
        self.dimension = unknown_count(knowledge.inputs)
        self.proposal = Proposal.prior(self.dimension)
        if knowledge.frozen is not None:
            return
        adapted = tempered_importance.adapt(self.likelihood.at_scores, self.dimension, (*seed, 0))
        if adapted.possible <= self.dimension + 1:
            raise (
                _impossible() if knowledge.updates else Halt(Status.TOO_FEW_POSSIBLE, NOTHING_VALID)
            )
        if adapted.power < 1:
            raise Halt(
                Status.STAGE_LIMIT,
                "The posterior is too sharp, or too far from the prior, to be reached. Check the "
                "units of the data.",
            )
        self.proposal = adapted.proposal
        # The density of measurements seldom has separate peaks, but a user's function may.
        if self.likelihood.functions:
            self.proposal = with_hidden_peaks(self.likelihood.at_scores, self.proposal, (*seed, 2))

    def weigh(self, first: int, stop: int) -> tuple[Points, Vector]:
        """The points with these numbers, up to a power of two, and their log weights.

        A frozen cloud comes whole.
        """
        if (frozen := self.knowledge.frozen) is not None:
            with np.errstate(divide="ignore"):
                return frozen.z, np.log(frozen.weights) + self.likelihood.at_scores(frozen.z)[1]
        even = even_scores((*self.seed, 1), self.dimension, stop)[first:]
        z, log_ratios = self.proposal.draw(even)
        return z, log_ratios + sum(self.likelihood.at_scores(z))

    def cloud(self, count: int) -> Cloud:
        return Cloud.of(*self.weigh(0, count))
