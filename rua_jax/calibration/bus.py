"""Bayesian updating by subset simulation (Straub and Papaioannou 2015; Kitahara 2022, 2.3.1).

The posterior is the prior given the event u <= c L, for a uniform u. Level t is the wider event
u <= L exp(-t). Here u is integrated out, which leaves the prior times min(L, exp(t)) and spares
the noise of drawing it. The pure `init` and `step` are those of `population`, on this path.
"""

import math
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rua_jax.calibration import population
from rua_jax.calibration.particles import Path, Plan, largest
from rua_jax.calibration.sampler import Run, Sampled, Sampler, Scalar, Target, Vector
from rua_jax.errors import InputError, fraction, whole_number
from rua_jax.result import Status, first_fault

_ROUNDING = 1e-6


class Rejection(Path):
    """Each level keeps `share` of the one before. `ceiling` is -log c, or NaN if c is not known."""

    share: Any
    ceiling: Any

    first: ClassVar[float] = -math.inf
    last: ClassVar[float] = math.inf
    climbs_tails: ClassVar[bool] = True

    def tilt(self, level: Scalar, log_likelihood: Vector) -> Vector:
        return jnp.minimum(log_likelihood, level)

    def following(self, level: Scalar, log_weights: Vector, log_likelihood: Vector) -> Scalar:
        best, weights = log_likelihood.max(), jax.nn.softmax(log_weights)
        top = jnp.fmax(self.ceiling, best)

        def kept(candidate: Scalar) -> Scalar:
            log_shares = jnp.minimum(log_likelihood - candidate, 0.0)
            return weights @ jnp.exp(log_shares - jnp.minimum(log_likelihood - level, 0.0))

        lowest = jnp.maximum(level, log_likelihood.min())
        gap = largest(lambda gap: kept(top - gap) <= self.share, jnp.maximum(top - lowest, 1e-300))
        # The last step is to the posterior itself, so a likelihood above any seen is not cut off.
        return jnp.where((kept(top) >= self.share) | (top - gap >= best), self.last, top - gap)

    def describe(self, stage: int, level: float) -> str:
        return f"BUS: level {stage}, at a log likelihood of {level:.4g}"


class BUS(Sampler):
    """`samples` a level, of which each keeps `level_probability`.

    `log_multiplier` is log c, where c times the likelihood is at most one. By default c follows the
    greatest likelihood met.
    """

    level_probability: float = eqx.field(static=True)
    log_multiplier: float | None = eqx.field(static=True)
    max_stages: int = eqx.field(static=True)
    max_moves: int = eqx.field(static=True)

    _advice: ClassVar[dict[Status, str]] = {
        Status.POOR_MIXING: "Give BUS more samples or max_moves, or a larger level_probability.",
        Status.NOT_CONVERGED: "The likelihood times the multiplier rose above one. Lower "
        "log_multiplier, or leave it out.",
    }

    def __init__(
        self,
        samples: int = 2000,
        *,
        level_probability: float = 0.1,
        log_multiplier: float | None = None,
        max_stages: int = 200,
        max_moves: int = 100,
    ) -> None:
        self.level_probability = fraction("level_probability", level_probability)
        self.samples = whole_number("samples", samples, math.ceil(10 / self.level_probability))
        number = isinstance(log_multiplier, numbers.Real) and math.isfinite(log_multiplier)
        if log_multiplier is not None and (not number or isinstance(log_multiplier, bool)):
            raise InputError(f"log_multiplier must be a finite number, not {log_multiplier!r}.")
        self.log_multiplier = None if log_multiplier is None else float(log_multiplier)
        self.max_stages = whole_number("max_stages", max_stages, 1)
        self.max_moves = whole_number("max_moves", max_moves, 1)

    @property
    def _ceiling(self) -> float:
        return math.nan if self.log_multiplier is None else -self.log_multiplier

    @property
    def _plan(self) -> Plan:
        path = Rejection(np.float64(self.level_probability), np.float64(self._ceiling))
        return Plan(path, self.samples, self.max_stages, self.max_moves)

    def _run(self, target: Target, run: Run) -> Sampled:
        state = population.simulate(self._plan, target, run)
        found = population.sampled(self._plan, state, run.strict)
        return found._replace(
            code=first_fault(
                (found.code != int(Status.OK), found.code),
                (state.highest > self._ceiling + _ROUNDING, Status.NOT_CONVERGED),
            )
        )
