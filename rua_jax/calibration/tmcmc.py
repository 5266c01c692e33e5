"""Transitional Markov chain Monte Carlo (Ching and Chen 2007; Kitahara 2022, 1.1.2).

Its pure `init` and `step` are those of `population`, on a path that tempers the likelihood.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from rua_jax.calibration import population
from rua_jax.calibration.particles import Path, Plan, largest
from rua_jax.calibration.sampler import Run, Sampled, Sampler, Scalar, Target, Vector
from rua_jax.errors import one_of, whole_number
from rua_jax.kernels.resampling import effective_size
from rua_jax.result import Status


class Tempering(Path):
    """The level is the likelihood's exponent."""

    first: ClassVar[float] = 0.0
    last: ClassVar[float] = 1.0

    def tilt(self, level: Scalar, log_likelihood: Vector) -> Vector:
        return level * log_likelihood

    def following(self, level: Scalar, log_weights: Vector, log_likelihood: Vector) -> Scalar:
        """Where the effective size halves: weights with a cov of one."""
        wanted, relative = effective_size(log_weights) / 2, log_likelihood - log_likelihood.max()
        rise = largest(
            lambda rise: effective_size(log_weights + rise * relative) >= wanted, 1 - level
        )
        return jnp.where(rise == 1 - level, 1.0, level + rise)

    def describe(self, stage: int, level: float) -> str:
        return f"TMCMC: stage {stage}, likelihood exponent {level:.2g} of 1"


class TMCMC(Sampler):
    """`samples` particles, at most `max_stages` stages, and at most `max_moves` moves in each.

    With `move="hmc"` each move starts with a Hamiltonian one, which follows the gradient.
    """

    max_stages: int = eqx.field(static=True)
    max_moves: int = eqx.field(static=True)
    move: str = eqx.field(static=True)

    _resumes: ClassVar[bool] = True
    _advice: ClassVar[dict[Status, str]] = {
        Status.POOR_MIXING: "Give TMCMC more samples or max_moves, or give ABC a larger width."
    }

    def __init__(
        self,
        samples: int = 1000,
        *,
        max_stages: int = 200,
        max_moves: int = 60,
        move: str = "mixture",
    ) -> None:
        self.samples = whole_number("samples", samples, 20)
        self.max_stages = whole_number("max_stages", max_stages, 1)
        self.max_moves = whole_number("max_moves", max_moves, 1)
        self.move = one_of("move", move, ("mixture", "hmc"))

    @property
    def _needs_gradient(self) -> bool:
        return self.move == "hmc"

    @property
    def _plan(self) -> Plan:
        limits = self.max_stages, self.max_moves
        return Plan(Tempering(), self.samples, *limits, self._needs_gradient)

    def _run(self, target: Target, run: Run) -> Sampled:
        state = population.simulate(self._plan, target, run)
        return population.sampled(self._plan, state, run.strict)
