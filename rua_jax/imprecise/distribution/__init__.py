"""The failure probability as a distribution over what is not known, and updating it with data."""

from rua_jax.imprecise.distribution.outcome import FailureDistribution
from rua_jax.imprecise.distribution.sampling import Sampling
from rua_jax.imprecise.distribution.sparse_grid import SparseGrid
from rua_jax.imprecise.distribution.verb import failure_distribution

__all__ = ["FailureDistribution", "Sampling", "SparseGrid", "failure_distribution"]
