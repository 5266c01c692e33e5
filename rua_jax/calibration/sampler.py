"""What every sampler of a posterior takes and gives. They all work on the prior's normal scores."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from rua_jax.kernels.random import Stream
from rua_jax.result import Status
from rua_jax.variables.parameters import show_sample

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Points = Float[Array, "n d"]


class Scores(NamedTuple):
    """What a target says of some points.

    `miss` is zero where the likelihood is not, and grows with the distance from there. In an
    update, `earlier` is the earlier log likelihood, and `log_likelihood` the change from it.
    """

    log_likelihood: Any
    log_prior_weight: Any
    miss: Any = None
    earlier: Any = None


class Target(eqx.Module):
    """The standard normal density, times a prior weight, times a likelihood."""

    dimension: int = eqx.field(static=True)

    @abc.abstractmethod
    def __call__(self, z: Points) -> Scores:
        """On every core."""

    def one(self, z: Float[Array, " d"]) -> Scores:
        """At a single point, for gradients."""
        return Scores(*(None if part is None else part[0] for part in self(z[None])))

    @abc.abstractmethod
    def log_prior_weights(self, z: Points) -> Vector:
        """Without running the model."""


class Problem(Target):
    """A target as the user stated it, with names and units."""

    @property
    def calls_each(self) -> int:
        """Runs of the model for one likelihood."""
        return 1

    @abc.abstractmethod
    def values(self, z: Points) -> dict[str, Any]:
        """The unknowns, by name."""

    def offending_sample(self, z: Float[Array, " d"]) -> str:
        return show_sample({name: values[0] for name, values in self.values(z[None]).items()})


class Ledger(NamedTuple):
    """Likelihood evaluations, how many were NaN or plus infinity, and where one of those was."""

    evaluations: Any
    invalid: Any
    invalid_z: Float[Array, " d"]

    @classmethod
    def empty(cls, dimension: int) -> "Ledger":
        return cls(jnp.zeros((), int), jnp.zeros((), int), jnp.zeros(dimension))

    def record(self, z: Points, scores: Scores) -> tuple["Ledger", Scores]:
        """Count the evaluations, and make the invalid ones impossible."""
        allowed = scores.log_prior_weight > -jnp.inf
        valued = scores.log_likelihood < jnp.inf
        if scores.earlier is not None:
            allowed &= scores.earlier != -jnp.inf
            valued &= scores.earlier < jnp.inf
        invalid = allowed & ~valued
        sound = allowed & ~invalid
        example = jnp.where(
            invalid.any() & (self.invalid == 0), z[invalid.argmax()], self.invalid_z
        )
        return Ledger(self.evaluations + len(z), self.invalid + invalid.sum(), example), Scores(
            jnp.where(sound, scores.log_likelihood, -jnp.inf),
            jnp.where(allowed, scores.log_prior_weight, -jnp.inf),
            None if scores.miss is None else jnp.where(sound, scores.miss, jnp.inf),
            None if scores.earlier is None else jnp.where(sound, scores.earlier, -jnp.inf),
        )


class Sampled(NamedTuple):
    """Equally weighted draws `z`. `surrogate_error` is the scatter of a surrogate's errors."""

    code: Any
    z: Points
    log_likelihood: Vector
    log_evidence: Any
    log_evidence_error: Any
    effective_samples: Any
    valid_share: Any
    stages: Any
    ledger: Ledger
    surrogate_error: Any = 0.0


class Run(NamedTuple):
    """A `strict` run stops at the first NaN. `start` is the posterior that an update leaves."""

    stream: Stream
    strict: bool
    progress: bool | None
    start: Sampled | None = None


class Sampler(eqx.Module):
    """A method of `infer` and `calibrate`."""

    samples: int = eqx.field(static=True)

    # Whether it can start from an earlier posterior.
    _resumes: ClassVar[bool] = False
    _advice: ClassVar[dict[Status, str]] = {}

    @property
    def _needs_gradient(self) -> bool:
        return False

    @abc.abstractmethod
    def _run(self, target: Target, run: Run) -> Sampled: ...

    def _remarks(self, sampled: Sampled) -> list[str]:
        return []
