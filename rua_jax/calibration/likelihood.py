"""What likelihoods that compare the observations with a simulated sample have in common."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from rua_jax.calibration.observations import Columns, Outputs, Real
from rua_jax.errors import InputError, whole_number

_FEWEST_SIMULATIONS = 1024
_MOST_DEFAULT_SIMULATIONS = 16384


class Context(NamedTuple):
    """`pilot()` gives specimens from the prior: their uncertain inputs, and their outputs."""

    columns: Columns
    observed: Outputs
    varies: bool
    uncertain_inputs: int
    pilot: Callable[[], tuple[Float[Array, "inputs n"], Outputs]]
    real: Real = None


class Likelihood(eqx.Module):
    """`simulations` model runs are made for each value of the unknowns, on the same points."""

    simulations: int | None = eqx.field(static=True)

    def _simulation_count(self, observed: Outputs) -> int:
        wanted = max(_FEWEST_SIMULATIONS, 1 << (4 * observed.shape[1] - 1).bit_length())
        return self.simulations or min(wanted, _MOST_DEFAULT_SIMULATIONS)

    def _bins(self) -> int | None:
        """The bins an output, if it compares histograms."""
        return None

    def _smooth(self) -> bool:
        return True

    def _summarised(self, outputs: Outputs) -> Outputs:
        """The outputs, or the few combinations of them that are compared."""
        return outputs

    def _form(self, context: Context) -> tuple:
        """Each choice that the number of specimens decides. Data that agree share a program."""
        return (self._simulation_count(context.observed),)

    @abc.abstractmethod
    def _check(self, context: Context) -> None:
        """Refuses data for which it has no meaning, without running the model."""

    @abc.abstractmethod
    def _fitted(self, context: Context) -> Self:
        """Ready for checked data. Refuses a model for which it has no meaning."""

    @abc.abstractmethod
    def _target(self, observed: Outputs, real: Real = None) -> PyTree:
        """What `_score` needs of the observations."""

    @abc.abstractmethod
    def _score(self, target: PyTree, simulated: Outputs) -> tuple[Float[Array, ""], Any]:
        """The log likelihood, and a `Scores.miss` or None."""

    @abc.abstractmethod
    def _remarks(self, observed: Outputs) -> tuple[str, ...]:
        """Remarks for the posterior's message."""


def checked_simulations(simulations: int | None) -> int | None:
    return None if simulations is None else whole_number("simulations", simulations, 1)


def require_variability(varies: bool, name: str) -> None:
    if not varies:
        raise InputError(
            f"{name} compares variability, but the measured outputs depend on no random variable. "
            "For fixed unknowns and noisy measurements, use likelihood=rua.GaussianError()."
        )
