"""Checks of a calibrated model: can it reproduce the data, and are its staircases fine enough?"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rua_jax.calibration.observations import Columns, Outputs, Real
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.settings import spread_indices
from rua_jax.kernels.compiling import jit
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.staircase import Staircase

# From a posterior draw and a number, a new data set and whether it holds a NaN.
Replicate = Callable[[Any], tuple[Outputs, Array]]

REPLICATES = 500
# How far past the most extreme replicate a statistic may lie, as a share of that replicate's
# distance from their centre. For a normal statistic the limit is about 3.8 standard deviations.
_ALLOWANCE = 0.25
# With more statistics than this, the allowance grows, or chance alone would often exceed it.
_FEW_STATISTICS, _ALLOWANCE_PER_LOG = 50, 0.2
_MOST_OUTPUTS_FOR_ALL_PAIRS = 8
# Residuals' correlation counts from this many standard errors, and once it would widen intervals.
_RUN_SIGMAS, _HARMLESS_RUN = 3.5, 0.2
# A model's spread, against the observed one, above which the reader is told.
_WIDE = 1.15
# A staircase's width, in bins, below which the bins restrict its shape, and below which they
# force its mean and variance: two bins astride the mean already give 0.56.
BINS_RESTRICT, BINS_FORCE = 1.25, 0.8

_PER_OUTPUT = (
    "mean",
    "standard deviation",
    "least value",
    "greatest value",
    "share below the mean",
)


def _pairs(outputs: int) -> tuple[np.ndarray, ...]:
    """Every pair of a few outputs, or each neighbouring pair of many."""
    if outputs <= _MOST_OUTPUTS_FOR_ALL_PAIRS:
        return np.triu_indices(outputs, 1)
    return np.arange(outputs - 1), np.arange(1, outputs)


class PredictiveCheck(NamedTuple):
    """Statistics of the data, and their range over data sets simulated from the posterior."""

    observed: Float[Array, " statistics"]
    least: Float[Array, " statistics"]
    centre: Float[Array, " statistics"]
    most: Float[Array, " statistics"]

    def misfits(self) -> Any:
        rounding = 1e-9 * abs(self.centre)
        many = max(self.observed.shape[-1] / _FEW_STATISTICS, 1.0)
        allowance = _ALLOWANCE + _ALLOWANCE_PER_LOG * np.log(many)
        low = self.least - allowance * (self.centre - self.least) - rounding
        high = self.most + allowance * (self.most - self.centre) + rounding
        return ~((self.observed >= low) & (self.observed <= high))

    def _per_output(self, columns: Columns) -> tuple[Any, Any]:
        """The observed and the median simulated `_PER_OUTPUT` statistics, a row for each."""
        shape = len(_PER_OUTPUT), len(columns.labels)
        seen, made = (v[: shape[0] * shape[1]].reshape(shape) for v in (self.observed, self.centre))
        return seen, made

    def within_one_bin(self, columns: Columns, bins: int) -> Any:
        seen, made = self._per_output(columns)
        return (made[3] - made[2] > bins * (seen[3] - seen[2])).any()

    def residuals_run_together(self, columns: Columns) -> Any:
        """Whether neighbouring outputs' residuals are alike, as independent errors' are not."""
        count = len(columns.labels)
        ranges = (self.most - self.least)[:count]
        residuals = (self.observed - self.centre)[:count] / arrays().maximum(ranges, 1e-300)
        limit = max(_RUN_SIGMAS / count**0.5, _HARMLESS_RUN)
        return residuals[1:] @ residuals[:-1] > limit * (residuals @ residuals)

    def too_wide(self, columns: Columns) -> list[str]:
        seen, made = self._per_output(columns)
        wide = [
            label
            for label, observed, simulated in zip(columns.labels, seen[1], made[1], strict=True)
            if simulated > _WIDE * observed > 0
        ]
        text = (
            f"The model's spread of {', '.join(wide[:3])} is over {_WIDE:g} times the data's: "
            "they are too few to overrule the prior, so variances lean high. Narrower ranges help."
        )
        return [text] if wide else []

    def describe(self, columns: Columns) -> str:
        labels = columns.labels
        names = [f"{statistic} of {label}" for statistic in _PER_OUTPUT for label in labels]
        pairs = zip(*_pairs(len(labels)), strict=True)
        names += [f"correlation of {labels[i]} and {labels[j]}" for i, j in pairs]
        return "; ".join(
            f"the {names[k]} is {self.observed[k]:.4g}, but the model gives "
            f"{self.least[k]:.4g} to {self.most[k]:.4g}"
            for k in np.flatnonzero(self.misfits())[:3]
        )


@jit
def _statistics(outputs: Outputs, real: Real) -> Float[Array, " statistics"]:
    def mean(values: Array) -> Array:
        return values.mean(axis=1, where=real, dtype=float)

    if real is not None:
        outputs = jnp.where(real, outputs, outputs[:, :1])
    # Measured from the first value, a constant output has no spread at all, not even rounding.
    shifted = outputs - outputs[:, :1]
    centred = shifted - mean(shifted)[:, None]
    std = jnp.sqrt(mean(centred**2))
    unit = centred / jnp.where(std > 0, std, 1.0)[:, None]
    first, second = _pairs(len(outputs))
    below, correlations = mean(centred < 0), mean(unit[first] * unit[second])
    return jnp.concatenate(
        [mean(outputs), std, outputs.min(1), outputs.max(1), below, correlations]
    )


def _replicate_statistics(replicate: Replicate, real: Real, row: Any) -> tuple[Array, Array]:
    outputs, invalid = replicate(row)
    return _statistics(outputs, real), invalid


def predictive_check(
    replicate: Replicate, draws: PyTree, observed: Outputs, real: Real, chunk: int
) -> tuple[PredictiveCheck, Any]:
    """The check, and how many of the simulated data sets had to be left out for holding a NaN."""
    xp, chosen = arrays(), spread_indices(len(jax.tree.leaves(draws)[0]), REPLICATES)
    rows = jax.tree.map(lambda values: values[chosen], draws), np.arange(REPLICATES)
    values, invalid = map_rows(
        eqx.Partial(_replicate_statistics, replicate, real), rows, chunk, brief=True
    )
    values = xp.where(invalid[:, None], values[xp.argmin(invalid)], values)
    summary = values.min(axis=0), xp.median(values, axis=0), values.max(axis=0)
    return PredictiveCheck(xp.asarray(_statistics(observed, real)), *summary), invalid.sum()


def staircase_widths(inputs: Inputs, settings: joint.Setting) -> dict[str, Any]:
    """The posterior median width, in bins, of each staircase whose variance was unknown."""
    return {
        name: arrays().median(variable._width_in_bins(settings.natives[name]))
        for name, variable in inputs.items()
        if isinstance(variable, Staircase) and f"{name}.variance" in settings.theta
    }
