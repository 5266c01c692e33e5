"""Non-intrusive imprecise stochastic simulation (Kitahara 2022, chapter 6)."""

from rua_jax.imprecise.niss.method import NISS
from rua_jax.imprecise.niss.outcome import NISSBounds

__all__ = ["NISS", "NISSBounds"]
