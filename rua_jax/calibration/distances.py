"""Distances between an observed and a simulated sample, for `ABC`."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from rua_jax.calibration.observations import Outputs
from rua_jax.errors import true_or_false, whole_number
from rua_jax.kernels.binning import bhattacharyya


class Distance(eqx.Module):
    """With `whiten`, both samples are first mapped to give the observations unit covariance."""

    whiten: bool = eqx.field(static=True)

    @abc.abstractmethod
    def _between(self, observed: Outputs, simulated: Outputs) -> Float[Array, ""]: ...


class Euclidean(Distance):
    """The distance between the samples' means, in the outputs' own units unless whitened."""

    def __init__(self, *, whiten: bool = False) -> None:
        self.whiten = true_or_false("whiten", whiten)

    def _between(self, observed: Outputs, simulated: Outputs) -> Float[Array, ""]:
        return jnp.linalg.norm(observed.mean(axis=1) - simulated.mean(axis=1))


class Bhattacharyya(Distance):
    """Minus the log overlap of the samples' histograms, with `bins` bins for each output."""

    bins: int = eqx.field(static=True)

    def __init__(self, bins: int = 5, *, whiten: bool = False) -> None:
        self.bins = whole_number("bins", bins, 2)
        self.whiten = true_or_false("whiten", whiten)

    def _between(self, observed: Outputs, simulated: Outputs) -> Float[Array, ""]:
        return bhattacharyya(observed, simulated, self.bins)
