"""Bounds from moments by linear programming (Wang, Zhang and Beer 2018)."""

from rua_jax.imprecise.moment_lp.conditional import ConditionalFailure, Fragility, PoissonLoads
from rua_jax.imprecise.moment_lp.method import MomentLP
from rua_jax.imprecise.moment_lp.outcome import MomentBounds

__all__ = ["ConditionalFailure", "Fragility", "MomentBounds", "MomentLP", "PoissonLoads"]
