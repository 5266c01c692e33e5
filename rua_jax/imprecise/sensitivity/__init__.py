"""Which input matters: Sobol indices for variability, and pinching for what is not known."""

from rua_jax.imprecise.sensitivity.analysis import sensitivity
from rua_jax.imprecise.sensitivity.pinching import Pinching, PinchingIndices
from rua_jax.imprecise.sensitivity.sobol import Sobol, SobolIndices

__all__ = ["Pinching", "PinchingIndices", "Sobol", "SobolIndices", "sensitivity"]
